"""The spectra of an exposure that is still growing, as a sum over pieces of a few files each."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np

from momos.events.readouts.arrivals import Stamp
from momos.spectra.extraction import Extraction

#: Gains and errors need photons, so a piece is made again with the next files until a pixel has
#: about this many, or the piece has `MOST_FILES`.
LEAST_PHOTONS, MOST_FILES = 100, 32
#: So many pieces are kept apart, and can be made again by themselves if a file of theirs changes.
RECENT_PIECES = 4
#: A sample that was usable for less than this share of the live time is flagged.
_USABLE_SHARE = 0.5


@dataclass(frozen=True)
class Sum:
    """Counts and covariances over the seconds, `usable`, in which each sample had no flag.

    `spectra` holds them, with the times and flags of all the pieces together.
    """

    spectra: Extraction
    usable: np.ndarray

    @classmethod
    def of(cls, spectra: Extraction) -> "Sum":
        """Return the sum of one piece."""
        good = (spectra.quality == 0) & np.isfinite(spectra.counts)
        scaled = _scaled(spectra, good * spectra.live_time / spectra.exposure)
        counts, covariance = np.nan_to_num(scaled.counts), np.nan_to_num(scaled.covariance)
        # These describe one piece only.
        whole = replace(spectra, drift=None, good_times=None, bursts=np.empty((0, 2)))
        return cls(replace(whole, counts=counts, covariance=covariance), good * spectra.live_time)

    def __add__(self, other: "Sum") -> "Sum":
        ours, theirs = self.spectra, other.spectra
        added = ("counts", "covariance", "exposure", "live_time", "nan_rows", "unknown_rows")
        sums = {name: getattr(ours, name) + getattr(theirs, name) for name in added}
        seen = ours.observation
        ends = [
            time for each in (seen, theirs.observation) for time in (each.start, each.end) if time
        ]
        seen = replace(
            seen, start=min(ends, default=None), end=max(ends, default=None), mean_time=None
        )
        both = replace(ours, quality=ours.quality | theirs.quality, observation=seen, **sums)
        return Sum(both, self.usable + other.usable)

    def extraction(self) -> Extraction:
        """Return the spectra, with every sample brought to the whole exposure time."""
        spectra = self.spectra
        quality = spectra.quality * (self.usable < _USABLE_SHARE * spectra.live_time)
        scale = spectra.exposure / np.where(self.usable > 0, self.usable, np.inf)
        spectra = _scaled(spectra, scale)
        counts = np.where(self.usable > 0, spectra.counts, np.nan)
        return replace(spectra, counts=counts, quality=quality).observed(spectra.observation)


def _scaled(spectra: Extraction, factor: np.ndarray) -> Extraction:
    by_pixel = factor.transpose(0, 2, 1)
    covariance = spectra.covariance * by_pixel[..., np.newaxis] * by_pixel[..., np.newaxis, :]
    return replace(spectra, counts=spectra.counts * factor, covariance=covariance)


@dataclass(frozen=True)
class _Piece:
    files: Mapping[Path, Stamp]
    total: Sum | None
    is_faint: bool = False

    def holds(self, whole: Mapping[Path, Stamp], present: Container[Path]) -> bool:
        """Return whether no file has gone, or has changed and is whole again."""
        return all(path in present and whole.get(path, at) == at for path, at in self.files.items())

    def __add__(self, other: "_Piece") -> "_Piece":
        total = self.total + other.total if self.total and other.total else None
        return _Piece({**self.files, **other.files}, total or self.total or other.total)


class RunningSum:
    """Keeps the sum of a folder's files, and reads only those that are new or have changed.

    Parameters
    ----------
    extract : callable
        Given files, returns their spectra, or None if they give none, and their photons a pixel.
    in_step : callable
        Given files, returns those that can be read together, in order.
    """

    def __init__(
        self,
        extract: Callable[[list[Path]], tuple[Extraction | None, float]],
        in_step: Callable[[Sequence[Path]], list[Path]],
    ) -> None:
        self._extract, self._in_step = extract, in_step
        self._pieces: list[_Piece] = []
        self._offered: Mapping[Path, Stamp] = {}
        self._read: dict[Path, Stamp] = {}

    @property
    def files(self) -> list[Path]:
        """The files that have been read."""
        return [path for piece in self._pieces for path in piece.files]

    def update(self, whole: Mapping[Path, Stamp], present: Container[Path]) -> Extraction | None:
        """Take in the files that are whole, of those present. Return the spectra, if new."""
        if whole == self._offered:
            return None
        self._offered, before = whole, self._pieces
        self._pieces = [piece for piece in before if piece.holds(whole, present)]
        new = self._in_step(list(whole.keys() - set(self.files)))
        # A file that has grown may grow again, and is then to cost no reading of others.
        grown = [path for path in new if self._read.get(path, whole[path]) != whole[path]]
        for files in filter(None, [[path for path in new if path not in grown], grown]):
            self._add(files, whole)
        while len(self._pieces) > RECENT_PIECES + 1:
            self._pieces[:2] = [self._pieces[0] + self._pieces[1]]
        totals = [piece.total for piece in self._pieces if piece.total]
        return reduce(Sum.__add__, totals).extraction() if new and totals else None

    def _add(self, files: list[Path], whole: Mapping[Path, Stamp]) -> None:
        if self._pieces and self._pieces[-1].is_faint:
            earlier = self._pieces.pop().files.keys() & whole.keys()
            files = self._in_step([*earlier, *files])
        spectra, photons = self._extract(files)
        stamps = {path: whole[path] for path in files}
        is_faint = photons < LEAST_PHOTONS and len(files) < MOST_FILES
        self._pieces.append(_Piece(stamps, Sum.of(spectra) if spectra else None, is_faint))
        self._read |= stamps
