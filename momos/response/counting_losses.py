"""Photons lost to dead time, and photons that pile up into one larger pulse."""

from dataclasses import dataclass, replace

import numpy as np

from momos.response import model

#: Past these shares of time dead and of pulses piled up, the corrections cannot be trusted.
_MOST_DEAD = 0.5
_MOST_PILED_UP = 0.05


@dataclass(frozen=True)
class Clock:
    """The times, in seconds, that set a pixel's losses.

    `live_time` is one number for all pixels, or each one's own by (fiber, pixel). Index a clock as
    the triggers that it is to correct were indexed.
    """

    live_time: float | np.ndarray
    dead_time: float
    pileup_time: float

    def __getitem__(self, pixels: int | slice | tuple[int | slice, ...]) -> "Clock":
        if isinstance(self.live_time, np.ndarray):
            return replace(self, live_time=self.live_time[pixels])
        return self

    def pileup_chance(self, triggers: np.ndarray) -> np.ndarray:
        """Return the chance that a given photon joins a given pulse."""
        return self.pileup_time / np.maximum(self.live_time, 1e-9) * self.correction(triggers)

    def correction(self, triggers: np.ndarray) -> np.ndarray:
        """Return the photons that arrived for each one recorded alone (non-paralysable)."""
        dead, piled_up = self._losses(triggers)
        return np.exp(np.minimum(piled_up, 1)) / (1 - dead)

    def saturated(self, triggers: np.ndarray) -> np.ndarray:
        """Return where the rate is too high for `correction`."""
        dead, piled_up = self._losses(triggers)
        return (dead > _MOST_DEAD) | (piled_up > _MOST_PILED_UP)

    def _losses(self, triggers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = triggers / np.maximum(self.live_time, 1e-9)
        dead = np.minimum(rate * max(self.dead_time, self.pileup_time), 0.95)
        return dead, rate / (1 - dead) * self.pileup_time


def piled_up_histograms(
    recorded: np.ndarray,
    chance: np.ndarray,
    orders: np.ndarray,
    shape: np.ndarray,
    energy: np.ndarray,
    bins: int,
) -> np.ndarray:
    """Return the pulses expected from pairs of photons, (pixel, bin).

    Photons of orders m and n together look exactly like one of order m + n.

    Parameters
    ----------
    recorded : ndarray
        Single photons by (pixel, order).
    chance : ndarray
        For each pixel, the chance that a given photon joins a given pulse.
    orders : ndarray
        The order numbers.
    shape, energy, bins
        As for `momos.response.model.profiles`.
    """
    sums = np.arange(2 * orders[0], orders[-1] + 3)
    if len(sums) == 0:
        return np.zeros((len(recorded), bins))
    recorded = np.maximum(recorded, 0)
    is_sum = np.add.outer(orders, orders) == sums[:, np.newaxis, np.newaxis]
    pairs = np.einsum("pm,pn,smn->ps", recorded, recorded, is_sum, optimize=True)
    summed_energy = (energy[:, :1] + 1) * sums / orders[0] - 1
    shares = model.profiles(shape, summed_energy, bins)
    return np.einsum("ps,psb->pb", pairs * chance[:, np.newaxis], shares)
