"""Writing files so that a failure leaves the old file whole and no half-written one.

A run writes to hidden ``.part`` files, and holds a lock on a ``.lock`` file beside them. The system
lets go of a lock however its holder ends, so the next run can tell leftovers from live work.
"""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from momos.errors import MomosError

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]

_NAME_LENGTH = 48
_HIDDEN = re.compile(r"\.(?P<name>.*)\.(?P<run>[0-9a-f]{8})(-\d+)?\.(?P<kind>part|lock)", re.DOTALL)


def check_output(path: PathLike, *, overwrite: bool, inputs: Iterable[object] = ()) -> Path:
    """Refuse an output that cannot or must not be written; call this before the long work.

    Parameters
    ----------
    path : path-like
        The file to be written.
    overwrite : bool
        Whether an existing file may be replaced.
    inputs : iterable
        What the work reads. Those that are paths are never replaced, even with `overwrite`.
    """
    path = _checked(path, overwrite, inputs)
    _clear_leftovers([path.resolve()])
    return path


def _checked(path: PathLike, overwrite: bool, inputs: Iterable[object] = ()) -> Path:
    path = Path(path).expanduser()
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # Unlike exists(), this reports a loop of links.
            _check_replaceable(path, overwrite, inputs)
        if not path.resolve().parent.is_dir():
            raise MomosError(f"Cannot write {path}: there is no folder {path.parent}. Create it.")
        # Permissions alone miss read-only mounts and quotas, so try for real.
        probe = _hidden(path.resolve(), f"{secrets.token_hex(4)}.part")
        probe.touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise _write_error(path, error) from error
    return path


@contextmanager
def atomic_output(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name to write to, which becomes `path` if the block succeeds."""
    with atomic_outputs([path], overwrite=overwrite) as (temporary,):
        yield temporary


@contextmanager
def atomic_outputs(paths: Sequence[PathLike], *, overwrite: bool) -> Iterator[list[Path]]:
    """Yield temporary names for a set of files, none of which appears before all are whole."""
    checked = [_checked(path, overwrite) for path in paths]
    targets, run = [path.resolve() for path in checked], secrets.token_hex(4)
    _clear_leftovers(targets)
    temporaries = [_hidden(target, f"{run}-{n}.part") for n, target in enumerate(targets)]
    try:
        with ExitStack() as stack:
            for target in {target.parent: target for target in targets}.values():
                stack.enter_context(_locked(_hidden(target, f"{run}.lock")))
            for temporary in temporaries:
                stack.callback(temporary.unlink, missing_ok=True)
            yield temporaries
            for path in checked:
                if not overwrite and path.exists():
                    raise MomosError(
                        f"{path} appeared while it was being made; it is left as it is."
                    )
            for temporary, target in zip(temporaries, targets, strict=True):
                if target.exists():
                    # Some file systems have no modes to keep.
                    with suppress(OSError):
                        shutil.copymode(target, temporary)
                os.replace(temporary, target)
    except OSError as error:
        raise _write_error(checked[0], error) from error


def _check_replaceable(path: Path, overwrite: bool, inputs: Iterable[object]) -> None:
    if not path.is_file():
        raise MomosError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    for source in inputs:
        if isinstance(source, str | os.PathLike):
            source_path = os.path.expanduser(source)
            if os.path.exists(source_path) and path.samefile(source_path):
                raise MomosError(f"{path} is also an input. Choose another name for the output.")
    if not overwrite:
        raise MomosError(
            f"{path} exists. Choose another name, or replace it with `overwrite=True`."
        )
    if not os.access(path, os.W_OK):
        raise MomosError(f"Cannot replace {path}: it is write-protected. Choose another name.")


def _hidden(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name[:_NAME_LENGTH]}.{ending}")


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    try:
        while True:
            with path.open("wb") as file:
                # Where the file system has no locks, no run can take this one either.
                with suppress(OSError):
                    _lock(file, wait=True)
                # Until it was locked, another run may have cleared it away.
                if path.exists():
                    yield
                    return
    finally:
        path.unlink(missing_ok=True)


def _lock(file: BinaryIO, *, wait: bool) -> None:
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    elif not wait:
        # On Windows an open file cannot be removed, which serves as well.
        file.close()
        os.unlink(file.name)


def _clear_leftovers(targets: Sequence[Path]) -> None:
    """Remove the hidden files of every run that set out to write one of these, and has died."""
    names = {target.name[:_NAME_LENGTH] for target in targets}
    for folder in {target.parent for target in targets}:
        with suppress(OSError):
            # A run locks before it writes, so a second look cannot miss a live run's lock.
            runs = {found["run"] for found in _hidden_in(folder) if found["name"] in names}
            for run in runs:
                files = [found for found in _hidden_in(folder) if found["run"] == run]
                with suppress(OSError), ExitStack() as stack:
                    for found in files:
                        if found["kind"] == "lock":
                            _lock(stack.enter_context((folder / found[0]).open("r+b")), wait=False)
                    for found in files:
                        (folder / found[0]).unlink(missing_ok=True)


def _hidden_in(folder: Path) -> list[re.Match[str]]:
    return [found for name in os.listdir(folder) if (found := _HIDDEN.fullmatch(name))]


def _write_error(path: Path, error: OSError) -> MomosError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return MomosError(f"Cannot write {path}: {cause}. Check the folder's space and permissions.")
