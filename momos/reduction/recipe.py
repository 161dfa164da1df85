"""Which steps are taken on an exposure's spectra, and in which order.

To add a step, give `Recipe` a field that asks for it, write a function like those below, and put
it in `STEPS`. ``momos extract``, ``momos reduce`` and `momos.extract` all run that list.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np

from momos.errors import MomosError
from momos.reduction.request import Request
from momos.spectra import extinction, files, flux, sky, sky_lines
from momos.spectra.extinction import ExtinctionCurve
from momos.spectra.extraction import Extraction, check_fiber
from momos.spectra.standards import Standard, Standards, load_reference, standard_fiber
from momos.storage.atomic import PathLike

#: A standard's spectra, or what extracts them the first time that they are needed.
_Standard = Extraction | Callable[[], Extraction] | None


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The steps to take on spectra, for `momos.extract`. Most are methods of `Spectra` too.

    A recipe is checked against the exposure before any photon is read.

    Attributes
    ----------
    sky_lines : bool
        Whether to correct each fiber's wavelengths by the shift of its airglow lines.
    sky_fibers : sequence of int
        The fibers on blank sky, to subtract from the others and from the standard.
    sky_scale : float or sequence of float
        A factor on the sky, for all fibers or for each.
    reference : path-like, Source, or a specutils or synphot spectrum
        The standard's true flux. Flux is calibrated if this is given.
    standard : path-like, or a list of these
        The standard's spectrum file or photon tables. By default it is in this exposure.
    standard_fiber : int
        The fiber that holds the standard, if there are several.
    telluric : bool
        Whether calibrating flux removes telluric lines.
    extinction : path-like or bool
        A curve to correct extinction with, or True for the mean curve. Calibrating flux uses
        the mean curve by itself, where both airmasses are known.
    divide_flat, barycentric, air : bool
        Whether to divide by the flat, to move to the barycentre, and to give air wavelengths.

    Examples
    --------
    >>> from momos import Recipe
    >>> recipe = Recipe(sky_fibers=[0, 4], barycentric=True)
    """

    sky_lines: bool = False
    sky_fibers: Sequence[int] = ()
    sky_scale: float | Sequence[float] = 1.0
    reference: object = None
    standard: PathLike | Sequence[PathLike] | Standards | None = None
    standard_fiber: int | None = None
    telluric: bool = True
    extinction: PathLike | ExtinctionCurve | bool = False
    divide_flat: bool = False
    barycentric: bool = False
    air: bool = False

    def __post_init__(self) -> None:
        fibers = tuple(np.ravel(np.array(self.sky_fibers, dtype=object)))
        object.__setattr__(self, "sky_fibers", fibers)
        if self.reference is None and (self._standard_files or self.standard_fiber is not None):
            raise MomosError("A standard needs its true spectrum. Give that as `reference`.")

    @property
    def inputs(self) -> list[object]:
        """What it reads, which no output may replace.

        :meta private:
        """
        return [*self._standard_files, self.reference, self.extinction]

    def prepare(self, request: Request) -> Callable[[Extraction], Extraction]:
        """Refuse what cannot work for an exposure, and return what takes its spectra on.

        :meta private:
        """
        instrument, seen = request.calibration.instrument, request.observation
        for fiber in self.sky_fibers:
            check_fiber(fiber, instrument.shape[0], "sky fiber")
        if self.barycentric and (missing := seen.lacks(site=False)):
            raise MomosError(f"The barycentric correction needs {missing}.")
        ready = self
        if self.extinction:
            seen.airmass()
            ready = replace(self, extinction=self._curve)
        if self.reference is None:
            return ready.apply
        standard_fiber(instrument, self.standard_fiber)
        load_reference(self.reference)
        standard = self._open_standard(request)
        return lambda extraction: ready._apply_with(extraction, standard)

    def apply(self, extraction: Extraction) -> Extraction:
        """Return an extraction after the steps.

        :meta private:
        """
        for step in STEPS:
            extraction = step(self, extraction)
        return extraction

    @property
    def _curve(self) -> ExtinctionCurve:
        return extinction.load_curve(None if isinstance(self.extinction, bool) else self.extinction)

    @property
    def _standard_files(self) -> list[Path]:
        given = getattr(self.standard, "paths", self.standard)
        if given is None or isinstance(given, Standards):
            return []
        return [Path(each) for each in ([given] if isinstance(given, str | os.PathLike) else given)]

    def _open_standard(self, request: Request) -> _Standard:
        """Read a spectrum file, or make ready to extract photon tables as the target is."""
        paths = self._standard_files
        if len(paths) == 1 and not h5py.is_hdf5(paths[0].expanduser()):
            return files.read_extraction(paths[0])
        return cache(request.for_tables(paths).extraction) if paths else None

    def _apply_with(self, target: Extraction, standard: _Standard) -> Extraction:
        """Take the standard through the steps before flux, and the target through them all."""
        before_flux = STEPS.index(_calibrate_flux)
        exposures = [target, *([standard()] if callable(standard) else [])]
        for step in STEPS[:before_flux]:
            exposures = [step(self, exposure) for exposure in exposures]
        target, star = exposures[0], standard if isinstance(standard, Extraction) else exposures[-1]
        flux.check_same_flat(target, star)
        measured = Standards.combine([Standard.measure(star, self.reference, self.standard_fiber)])
        ready = replace(self, standard=measured)
        for step in STEPS[before_flux:]:
            target = step(ready, target)
        return target


def _follow_sky_lines(recipe: Recipe, extraction: Extraction) -> Extraction:
    return sky_lines.correct_shift(extraction) if recipe.sky_lines else extraction


def _subtract_sky(recipe: Recipe, extraction: Extraction) -> Extraction:
    if not recipe.sky_fibers:
        return extraction
    return sky.subtract_sky(extraction, recipe.sky_fibers, recipe.sky_scale)


def _calibrate_flux(recipe: Recipe, extraction: Extraction) -> Extraction:
    if not isinstance(recipe.standard, Standards):
        return extraction
    return flux.apply_standards(extraction, recipe.standard, telluric=recipe.telluric)


def _correct_extinction(recipe: Recipe, extraction: Extraction) -> Extraction:
    if not recipe.extinction:
        return extraction
    return extinction.correct_extinction(extraction, recipe._curve)


def _divide_flat(recipe: Recipe, extraction: Extraction) -> Extraction:
    return extraction.divide_flat() if recipe.divide_flat else extraction


def _to_barycentric(recipe: Recipe, extraction: Extraction) -> Extraction:
    return extraction.to_barycentric() if recipe.barycentric else extraction


def _to_air(recipe: Recipe, extraction: Extraction) -> Extraction:
    return extraction.to_air() if recipe.air else extraction


#: The steps in their order. Each returns the extraction as it is, unless the recipe asks for it.
#: A standard's photon tables go through those before the flux too.
STEPS: tuple[Callable[[Recipe, Extraction], Extraction], ...] = (
    _follow_sky_lines,
    _subtract_sky,
    _calibrate_flux,
    _correct_extinction,
    _divide_flat,
    _to_barycentric,
    _to_air,
)
