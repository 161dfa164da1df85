"""Writing files so that a failure leaves the old file whole and no half-written one."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from momos.errors import MomosError

PathLike = str | os.PathLike[str]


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
    path = Path(path).expanduser()
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # Unlike exists(), this reports a loop of links.
            _check_replaceable(path, overwrite, inputs)
        if not path.resolve().parent.is_dir():
            raise MomosError(f"Cannot write {path}: there is no folder {path.parent}. Create it.")
        # Permissions alone miss read-only mounts and quotas, so try for real.
        probe = _temporary_name(path.resolve())
        probe.touch(exist_ok=False)
        probe.unlink()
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
    checked = [check_output(path, overwrite=overwrite) for path in paths]
    targets = [path.resolve() for path in checked]
    temporaries = [_temporary_name(target) for target in targets]
    try:
        yield temporaries
        for path in checked:
            if not overwrite and path.exists():
                raise MomosError(f"{path} appeared while it was being made; it is left as it is.")
        for temporary, target in zip(temporaries, targets, strict=True):
            if target.exists():
                # Some file systems have no modes to keep.
                with suppress(OSError):
                    shutil.copymode(target, temporary)
            os.replace(temporary, target)
    except OSError as error:
        raise _write_error(checked[0], error) from error
    finally:
        for temporary in temporaries:
            temporary.unlink(missing_ok=True)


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


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:48]}.{secrets.token_hex(4)}.part")


def _write_error(path: Path, error: OSError) -> MomosError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return MomosError(f"Cannot write {path}: {cause}. Check the folder's space and permissions.")
