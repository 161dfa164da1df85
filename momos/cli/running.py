"""Running a command so that a mistake, a signal or a closed pipe ends it tidily."""

import _thread
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

from momos.cli import console
from momos.cli.app import app
from momos.errors import MomosError

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")
#: Shells report a command that a signal ended as this plus the signal's number.
_SIGNAL_STATUS = 128


class _Stopped(BaseException):
    """Unwinds the work after a signal, which removes its temporary files."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default that of `sys.argv`, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    received: list[int] = []
    try:
        with _stopping_on_signals(received), console.tidy_warnings():
            return _invoke(arguments)
    except BaseException as error:
        # Compiled code may turn an interruption into an error of any kind.
        if received:
            console.complain("stopped. No unfinished file was kept.")
            return _SIGNAL_STATUS + received[0]
        if (message := _explain(error)) is None:
            raise
        console.complain(f"error: {message}")
        return 1


def _invoke(arguments: Sequence[str] | None) -> int:
    try:
        app(args=arguments, prog_name="momos")
    except SystemExit as ending:
        return int(ending.code or 0)
    return 0


def _explain(error: BaseException) -> str | None:
    """Return the cause and the remedy, or None for a fault of momos, which keeps its traceback."""
    if isinstance(error, RuntimeError) and "home directory" in str(error):
        return "A path starts with ~ but names no user's home folder. Write the path in full."
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer --threads, a shorter --time-range or wider time bins."
    if isinstance(error, OSError):
        cause = os.strerror(error.errno) if error.errno else str(error)
        place = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str) else ""
        return f"{place}{cause}. Check the path, its permissions and the space on its disk."
    return str(error) if isinstance(error, MomosError) else None


@contextmanager
def _stopping_on_signals(received: list[int]) -> Iterator[None]:
    def stop(number: int, frame: FrameType | None) -> None:
        received.append(number)
        raise _Stopped

    def stop_again(unraisable: "sys.UnraisableHookArgs") -> None:
        """Repeat a stop that was raised in a finaliser, where Python drops it."""
        if isinstance(unraisable.exc_value, _Stopped):
            threading.Timer(0.01, _thread.interrupt_main, received[:1]).start()
        else:
            usual_hook(unraisable)

    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)]
    # A signal that the caller ignores, as nohup does, stays ignored.
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    usual_handlers = {number: signal.signal(number, stop) for number in heeded}
    usual_hook, sys.unraisablehook = sys.unraisablehook, stop_again
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)
