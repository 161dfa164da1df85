"""Pieces of a night's work, which run side by side, fail alone, and are not done twice."""

import hashlib
import importlib
import json
import re
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from momos._version import __version__
from momos.errors import CalibrationError, MomosError, MomosWarning
from momos.parallel.workers import SLOW_IMPORTS, Workers
from momos.storage.atomic import atomic_output

#: What a piece of work learnt, as values that JSON can hold.
Facts = dict[str, Any]

#: Two threads that import these at once can deadlock.
_SLOW_MODULES = ("scipy.ndimage", "scipy.optimize", "scipy.special")


@dataclass(frozen=True)
class Outcome:
    """What came of a job: the files it made with their stamps, or else its failure."""

    key: str
    files: dict[str, list[int]] = field(default_factory=dict)
    facts: Facts = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failure: str = ""
    #: Whether it was worked out in this run, and not read from an earlier one's record.
    fresh: bool = False

    @property
    def paths(self) -> list[Path]:
        """The files it made."""
        return [Path(name) for name in self.files]


@dataclass(frozen=True)
class Job:
    """One piece of work.

    Attributes
    ----------
    record : Path
        The file that says what came of it, which is written last.
    key : str
        The `digest` of all that its result depends on.
    work : callable
        Given the workers that it may use, it returns the files it wrote and its facts. It must be
        picklable.
    """

    record: Path
    key: str
    work: Callable[[Workers], tuple[Sequence[Path], Facts]]

    def earlier(self) -> Outcome | None:
        """Return the outcome of an earlier run, if neither its inputs nor its files changed."""
        with suppress(OSError, ValueError, TypeError, AttributeError):
            outcome = Outcome(**json.loads(self.record.read_text(encoding="ascii")))
            if outcome.key == self.key and stamps(outcome.paths) == outcome.files:
                return outcome
        return None


def stamps(paths: Iterable[Path]) -> dict[str, list[int]]:
    """Return the size and the time of change of each file."""
    return {str(path): [(status := path.stat()).st_size, status.st_mtime_ns] for path in paths}


def digest(*parts: object) -> str:
    """Return a fingerprint of some values and of this version of momos."""
    return hashlib.sha256(ascii([__version__, *parts]).encode()).hexdigest()


def safe_name(text: str, longest: int = 120) -> str:
    """Return text as the name of a file that any system can hold, and that stays in its folder."""
    name = "".join(c if c.isprintable() else "_" for c in re.sub(r'[\s/\\:*?"<>|]', "_", text))
    name = name.encode()[:longest].decode(errors="ignore")
    name = re.sub(r"^[.~-]+|\.+$", lambda marks: "_" * len(marks[0]), name)
    is_device = re.match(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\.|$)", name)
    return f"_{name}" if is_device or not name else name


def run_jobs(step: str, jobs: Sequence[Job], workers: Workers) -> list[Outcome]:
    """Return the outcome of each job, running those that an earlier run did not finish."""
    outcomes = {index: done for index, job in enumerate(jobs) if (done := job.earlier())}
    if waiting := [index for index in range(len(jobs)) if index not in outcomes]:
        workers.report(step, 0, len(waiting))
        with closing(_side_by_side([jobs[index] for index in waiting], workers)) as results:
            for count, (index, outcome) in enumerate(zip(waiting, results, strict=True), start=1):
                outcomes[index] = outcome
                workers.report(step, count, len(waiting))
    return [outcomes[index] for index in range(len(jobs))]


def _side_by_side(jobs: Sequence[Job], workers: Workers) -> Generator[Outcome, None, None]:
    if workers.scheduler is not None:
        yield from workers.map_tasks(partial(_run, Workers(1)), jobs)
        return
    # Work reports its progress often, which is the chance to end it after Ctrl-C.
    stop = threading.Event()
    each = Workers(max(workers.thread_count // len(jobs), 1), progress=partial(_stop_if, stop))
    pool = ThreadPoolExecutor(workers.thread_count)
    try:
        yield from pool.map(partial(_run, each), jobs)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


class _Abandoned(BaseException):
    """Ends a job whose night was stopped."""


def _stop_if(stop: threading.Event, *progress: object) -> None:
    if stop.is_set():
        raise _Abandoned


def _run(workers: Workers, job: Job) -> Outcome:
    """Do a job. Whatever goes wrong is its own failure, and not the night's."""
    with SLOW_IMPORTS:
        for name in _SLOW_MODULES:
            importlib.import_module(name)
    with collected_warnings() as said:
        try:
            paths, facts = job.work(workers)
            outcome = Outcome(job.key, stamps(paths), facts, list(dict.fromkeys(said)))
        except CalibrationError as error:
            # This is the data's fault, so it would only happen again.
            outcome = Outcome(job.key, warnings=said, failure=str(error))
        except Exception as error:
            cause = str(error) if isinstance(error, MomosError) else f"Unexpected {error!r}."
            return Outcome(job.key, warnings=said, failure=cause, fresh=True)
    with atomic_output(job.record, overwrite=True) as temporary:
        temporary.write_text(json.dumps(asdict(outcome), indent=1), encoding="ascii")
    return replace(outcome, fresh=True)


class _Listeners:
    """Gives each warning to the thread that it came from, which `warnings` itself cannot do."""

    def __init__(self) -> None:
        self.lock, self.hook = threading.Lock(), ExitStack()
        self.active: list[tuple[int, list[str]]] = []
        self.show_as_usual = warnings.showwarning

    def show(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        active = list(self.active)
        if not (active and issubclass(category, MomosWarning)):
            return self.show_as_usual(message, category, filename, lineno, file, line)
        own = [said for thread, said in active if thread == threading.get_ident()]
        # That of a job's own helper thread goes to the first listener, which is the night.
        (own[-1] if own else active[0][1]).append(str(message))


_LISTENERS = _Listeners()


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that gathers this thread's `MomosWarning` messages, which are not shown."""
    listeners, said = _LISTENERS, list[str]()
    with listeners.lock:
        if not listeners.active:
            listeners.hook.enter_context(warnings.catch_warnings())
            listeners.show_as_usual, warnings.showwarning = warnings.showwarning, listeners.show
            warnings.simplefilter("always", MomosWarning)
        listeners.active.append((threading.get_ident(), said))
    try:
        yield said
    finally:
        with listeners.lock:
            listeners.active = [each for each in listeners.active if each[1] is not said]
            if not listeners.active:
                listeners.hook.close()
