"""Where long work runs, on threads or on a Dask cluster, and how it reports progress."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING

from momos.errors import MomosError
from momos.parallel.cluster import Result, Task, map_on_cluster

if TYPE_CHECKING:
    from distributed import Client

#: Called with the name of a step, the work done so far, and the work in all.
Progress = Callable[[str, float, float], None]

MAX_THREADS = 1024

#: Held while a large library loads: two threads that import parts of SciPy at once can deadlock.
SLOW_IMPORTS = threading.Lock()


@dataclass(frozen=True)
class Workers:
    """The means to run long work.

    Attributes
    ----------
    threads : int, optional
        Threads to use; by default one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster for the work on photons.
    progress : callable, optional
        Called as ``progress(step, done, total)``.
    """

    threads: int | None = None
    scheduler: "str | Client | None" = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        if self.threads is not None and not 1 <= self.threads <= MAX_THREADS:
            raise MomosError(f"threads must be from 1 to {MAX_THREADS}, not {self.threads}.")

    @property
    def thread_count(self) -> int:
        """The number of threads that will run."""
        if self.threads is not None:
            return self.threads
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1

    def report(self, step: str, done: float, total: float) -> None:
        """Pass on the progress of a step, if anyone listens."""
        if self.progress is not None:
            self.progress(step, done, total)

    def map_tasks(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Generator[Result, None, None]:
        """Yield ``function(task)`` in the order of the tasks, on the cluster if there is one.

        The function and the tasks must be picklable, and a task must be safe to run twice, as it
        is when its worker dies. What all tasks share is best bound to the function with
        `functools.partial`, which is sent only once.
        """
        if self.scheduler is None:
            return self.map_threads(function, tasks)
        return map_on_cluster(self.scheduler, function, tasks)

    def map_threads(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Generator[Result, None, None]:
        """Yield ``function(task)`` in the order of the tasks, computed on threads.

        Only a few tasks run ahead of the consumer, so memory stays flat and Ctrl-C is prompt.
        """
        pending: deque[Future[Result]] = deque()
        pool = ThreadPoolExecutor(self.thread_count)
        try:
            for task in tasks:
                pending.append(pool.submit(function, task))
                if len(pending) > self.thread_count + 1:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
