"""One more pass over a sorted exposure's photons, shared by all the products that need it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

from momos.events.streaming import Photons, iter_photons
from momos.reduction.counts import SortedExposure
from momos.reduction.request import Request


class Gatherer(Protocol):
    """A product that needs each photon once the exposure's bursts, gains and flags are known."""

    def summariser(self) -> Callable[[Photons], Any] | None:
        """Return what reduces a block of photons to a part, or None if they are not needed.

        It runs on any thread or worker, so it must be picklable and change nothing.
        """

    def add(self, part: Any) -> None:
        """Take in the part of a block. Parts come in the order of the rows."""


def gather(request: Request, counted: SortedExposure, products: Sequence[Gatherer | None]) -> None:
    """Give the products the photons that were kept, reading them only if one asks."""
    asking = [(each, how) for each in products if each and (how := each.summariser())]
    if not asking:
        return
    for parts in iter_photons(
        counted.exposure,
        request.calibration.resids,
        request.calibration.msf.grid,
        time_range=request.time_range,
        correction=counted.correction,
        bursts=counted.bursts,
        summarise=partial(_each, [how for _, how in asking]),
        workers=request.workers,
    ):
        for (product, _), part in zip(asking, parts, strict=True):
            product.add(part)


def _each(summarisers: list[Callable[[Photons], Any]], photons: Photons) -> list[Any]:
    return [summarise(photons) for summarise in summarisers]
