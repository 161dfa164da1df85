"""Running tasks on a Dask cluster."""

from __future__ import annotations

import logging
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import TYPE_CHECKING, Generic, TypeVar

from momos._version import __version__
from momos.errors import MomosError, MomosWarning

if TYPE_CHECKING:
    from distributed import Client, Future

Task = TypeVar("Task")
Result = TypeVar("Result")

#: Seconds to wait for a scheduler to answer, and for a worker before saying that none has come.
CONNECT_TIMEOUT = 10
WORKER_PATIENCE = 30
#: Tasks kept on the cluster for each of its threads; their results wait there, not here.
TASKS_AHEAD = 2

_INSTALL_REMEDY = "Install the same version of momos here, on the scheduler and on every worker."


def map_on_cluster(
    scheduler: str | Client, function: Callable[[Task], Result], tasks: Iterable[Task]
) -> Generator[Result, None, None]:
    """Yield ``function(task)`` in the order of the tasks, computed by a Dask cluster.

    Parameters
    ----------
    scheduler : str or distributed.Client
        The scheduler's address, or a client, which is left open.
    function : callable
        It is sent once, and kept by the scheduler so that it outlives any worker.
    tasks : iterable
        Only a few for each worker are taken ahead of the consumer.
    """
    distributed = _import_distributed()
    with _connect(distributed, scheduler) as client:
        try:
            yield from _map_in_order(client, function, tasks)
        except distributed.KilledWorker as error:
            raise MomosError(
                "Several Dask workers died on the same task; they may have too little memory. "
                "Give each worker thread 1 GB, and see the workers' logs."
            ) from error
        except (ImportError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "deserialization" not in str(error):
                raise
            raise MomosError(f"The Dask cluster cannot load momos. {_INSTALL_REMEDY}") from error
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise MomosError(
                "The Dask scheduler went away, or cancelled the work. Check it, and run again."
            ) from error


def _import_distributed() -> ModuleType:
    try:
        import distributed
    except ImportError as error:
        raise MomosError(
            "A scheduler needs Dask, which is not installed. In the folder of momos, run pip "
            'install ".[dask]". Or leave the scheduler out, to use threads.'
        ) from error
    return distributed


@contextmanager
def _connect(distributed: ModuleType, scheduler: str | Client) -> Iterator[Client]:
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise MomosError(f"The Dask client is {scheduler.status}. Give one that is running.")
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or not address.strip():
        raise MomosError(
            f"The scheduler must be an address, such as tcp://127.0.0.1:8786, or a Dask Client, "
            f"not {scheduler!r}."
        )
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MomosError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, such as "
            "tcp://127.0.0.1:8786, or leave the scheduler out to use this machine's threads."
        ) from error
    try:
        yield client
    finally:
        _close_quietly(client)


def _close_quietly(client: Client) -> None:
    """Close a client, which would log a traceback if it were still seeking a lost scheduler."""
    logger = logging.getLogger("distributed.client")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        client.close()
    finally:
        logger.disabled = was_disabled


def _map_in_order(
    client: Client, function: Callable[[Task], Result], tasks: Iterable[Task]
) -> Iterator[Result]:
    name = f"momos-{uuid.uuid4().hex}"
    pending: deque[Future] = deque()
    with warnings.catch_warnings():
        # Dask would have us scatter a large function, but scattered data dies with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_Opaque.same, _Opaque(function), key=f"{name}-function")
    try:
        ahead = _tasks_ahead(client)
        for number, task in enumerate(tasks):
            pending.append(client.submit(_call, shared, _Opaque(task), key=(name, number)))
            while len(pending) > ahead:
                yield _take_first(client, pending)
                ahead = _tasks_ahead(client)
        while pending:
            yield _take_first(client, pending)
    finally:
        for future in (*pending, shared):
            future.release()


class _Opaque(Generic[Task]):
    """A value that Dask passes on as it is, without searching it for tasks and keys."""

    def __init__(self, value: Task) -> None:
        self.value, self.version = value, __version__

    def same(self) -> _Opaque[Task]:
        return self


def _call(
    function: _Opaque[Callable[[Task], Result]], task: _Opaque[Task]
) -> tuple[Result | None, MomosError | None]:
    """Run a task. A user's mistake is returned, or the worker would log it with a traceback."""
    if task.version != __version__:
        return None, MomosError(f"momos is {__version__}, not {task.version}. {_INSTALL_REMEDY}")
    try:
        return function.value(task.value), None
    except MomosError as error:
        return None, error


def _tasks_ahead(client: Client) -> int:
    """Follow the size of the cluster, which may grow while we run."""
    return TASKS_AHEAD * max(1, sum(client.nthreads().values()))


def _take_first(client: Client, pending: deque[Future[tuple[Result, MomosError | None]]]) -> Result:
    while True:
        with suppress(TimeoutError):
            result, error = pending[0].result(timeout=WORKER_PATIENCE)
            break
        if not client.nthreads():
            warnings.warn(
                "The Dask cluster has no workers. Waiting for one to join; Ctrl-C stops.",
                MomosWarning,
                stacklevel=2,
            )
    pending.popleft().release()
    if error is not None:
        raise MomosError(f"On a Dask worker: {error}")
    return result
