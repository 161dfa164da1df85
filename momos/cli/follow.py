"""``momos extract --follow``."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from momos.cli import console
from momos.errors import MomosError

if TYPE_CHECKING:
    from momos.following import Plan
    from momos.reduction.products import Products
    from momos.spectra.extraction import Extraction


def follow_folder(
    targets: Sequence[Path],
    calibration: Path,
    products: "Callable[[object], Products]",
    plan: "Plan",
    outputs: tuple[Path | None, Path | None, Path | None, Path | None, Path | None],
    quiet: bool,
) -> "tuple[list[str], Extraction | None]":
    """Print a line for each update, and end as `Products.write` does."""
    from momos.following import Follower

    if len(targets) > 1:
        raise MomosError("--follow takes one folder. Give that in place of the files.")
    follower = Follower(targets[0], calibration, products, plan)

    def tell(spectra: "Extraction", snr: float) -> None:
        console.say(f"{spectra.exposure:10.6g} s   median S/N {snr:.1f}", quiet=quiet)

    with _first_signal_calls(follower.stop.set):
        console.say(f"Following {targets[0]}. Ctrl-C ends it with the full result.", quiet=quiet)
        with follower.run(tell) as final:
            console.say("Extracting all the files as one exposure.", quiet=quiet)
            written, spectra = final.write(*outputs)
            if spectra:
                follower.draw(spectra, final.binning)
    return written, spectra


@contextmanager
def _first_signal_calls(stop: Callable[[], None]) -> Iterator[None]:
    """Let one SIGINT or SIGTERM ask for the end. A second stops the command, as usual."""

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def handle(*_: object) -> None:
        restore()
        stop()

    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number, handler in usual.items():
        if handler != signal.SIG_IGN:
            signal.signal(number, handle)
    try:
        yield
    finally:
        restore()
