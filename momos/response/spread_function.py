"""The fitted MKID spread function of every pixel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from momos.events.grid import HeightGrid
from momos.quality import quality_hdu
from momos.response import model
from momos.response.model import SHAPE_NAMES
from momos.storage.fits import image_hdu, native


@dataclass(frozen=True, eq=False)
class SpreadFunction:
    """Each pixel's row of peaks, as `momos.response.model` describes it, and the flat it came from.

    Attributes
    ----------
    grid : HeightGrid
        The bins in which heights are counted.
    energy : ndarray
        The design's ``u``, (pixel, order).
    shape, covariance : ndarray
        The parameters, (fiber, pixel, parameter), and their covariance. A pixel that was not
        fitted has its neighbours' shape.
    window : ndarray
        The bins [first, last) that are used, (fiber, pixel, 2); empty for a pixel not fitted.
    quality : ndarray
        Quality bits, (fiber, order, pixel).
    goodness : ndarray
        The flat's deviance over its expected value, (fiber, pixel).
    misfit : ndarray
        For each fiber, the deviance a photon that a pixel may have beyond chance.
    strays : ndarray
        For each fiber, the typical share of the flat's triggers outside the window.
    flat : ndarray
        The flat's histograms, (fiber, pixel, bin).
    """

    grid: HeightGrid
    energy: np.ndarray
    shape: np.ndarray
    covariance: np.ndarray
    window: np.ndarray
    quality: np.ndarray
    goodness: np.ndarray
    misfit: np.ndarray
    strays: np.ndarray
    flat: np.ndarray

    @property
    def center(self) -> np.ndarray:
        """The phase of each Gaussian core, (fiber, order, pixel) like the properties below."""
        return -self._as_phase(model.centers(self.shape, self.energy))

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviation of each Gaussian core."""
        return self._as_phase(model.sigmas(self.shape, self.energy))

    @property
    def center_error(self) -> np.ndarray:
        """The 1σ uncertainty of `center`."""
        return self._as_phase(model.center_errors(self.shape, self.covariance, self.energy))

    @property
    def sigma_error(self) -> np.ndarray:
        """The 1σ uncertainty of `sigma`."""
        return self._as_phase(model.sigma_errors(self.shape, self.covariance, self.energy))

    @property
    def boundaries(self) -> np.ndarray:
        """The phases that bound the virtual pixels, with one more row than there are orders."""
        inner = np.round(model.boundaries(self.shape, self.energy))
        edges = np.concatenate([self.window[..., :1], inner, self.window[..., 1:]], axis=-1)
        return -self._as_phase(edges)

    @property
    def has_tail(self) -> np.ndarray:
        """Whether each fiber's peaks were fitted with a tail."""
        return np.any(self.shape[..., model.TAIL] > 0, axis=1)

    def classes(self, fiber: int, pixels: slice = slice(None)) -> np.ndarray:
        """Return the index of the order whose boundaries hold each (pixel, bin), or -1."""
        shape, window = self.shape[fiber, pixels], self.window[fiber, pixels]
        return model.classes(shape, self.energy[pixels], window, self.grid.bins)

    def profiles(self, fiber: int, pixels: slice) -> np.ndarray:
        """Return each order's share of each bin, (pixel, order, bin)."""
        return model.profiles(self.shape[fiber, pixels], self.energy[pixels], self.grid.bins)

    def bleed_matrices(self) -> np.ndarray:
        """Return K, (fiber, pixel, k, l): the share of order k between the boundaries of l."""
        orders = self.energy.shape[1]
        matrices = np.empty((*self.shape.shape[:2], orders, orders))
        for fiber, pixels in self.parts():
            shares, classes = self.profiles(fiber, pixels), self.classes(fiber, pixels)
            matrices[fiber, pixels] = model.bleed_matrices(shares, classes)
        return matrices

    def inverse_bleed_matrices(self) -> np.ndarray:
        """Return K⁻¹. An order that is off the histogram does not stop the others from sorting."""
        matrices = self.bleed_matrices()
        own = np.arange(matrices.shape[-1])
        matrices[..., own, own] = np.where(
            matrices[..., own, own] < 1e-6, 1, matrices[..., own, own]
        )
        return np.linalg.inv(matrices)

    def bleed(self) -> np.ndarray:
        """Return the share of each order in the other orders' bins, (fiber, order, pixel)."""
        others = 1 - np.eye(self.energy.shape[1])
        return np.sum(self.bleed_matrices() * others, axis=3).transpose(0, 2, 1)

    def parts(self) -> list[tuple[int, slice]]:
        """Part the fibers into runs of pixels small enough to work on at once."""
        fibers, pixels, _ = self.shape.shape
        run = int(np.clip(2**19 // (self.grid.bins * self.energy.shape[1]), 1, 256))
        return [
            (fiber, slice(first, first + run))
            for fiber in range(fibers)
            for first in range(0, pixels, run)
        ]

    def _as_phase(self, heights: np.ndarray) -> np.ndarray:
        fitted = self.window[..., 1:] > 0
        return np.where(fitted, heights * self.grid.step, np.nan).transpose(0, 2, 1)


_BY_FIBER = ("shape", "covariance", "window", "quality", "goodness", "misfit", "strays", "flat")


def join_fibers(parts: list[SpreadFunction]) -> SpreadFunction:
    """Join the MSFs of single fibers."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_FIBER
    }
    return replace(parts[0], **arrays)


def select_fiber(msf: SpreadFunction, fiber: int) -> SpreadFunction:
    """Return the MSF of one fiber."""
    return replace(msf, **{name: getattr(msf, name)[fiber : fiber + 1] for name in _BY_FIBER})


def msf_to_hdus(msf: SpreadFunction) -> list[fits.ImageHDU]:
    """Return the extensions that hold an MSF, and those that show it in phase for other readers."""
    shape = image_hdu("MSF", msf.shape, note="Each (fiber, pixel)'s parameters; heights in bins.")
    shape.header["BINWIDTH"] = (msf.grid.step, "a bin's width in the table's phase unit")
    shape.header["BINWHEX"] = (msf.grid.step.hex(), "the same, to the last bit")
    for index, name in enumerate(SHAPE_NAMES):
        shape.header[f"PARAM{index}"] = name
    counter = np.int32 if msf.flat.max() < 2**31 else np.int64
    return [
        image_hdu("CENTER", msf.center, note="Phase of each Gaussian core, in the table's unit."),
        image_hdu("SIGMA", msf.sigma, note="Standard deviation of each Gaussian core."),
        image_hdu("CENTER_ERR", msf.center_error.astype("f4"), note="1 sigma error of CENTER."),
        image_hdu("SIGMA_ERR", msf.sigma_error.astype("f4"), note="1 sigma error of SIGMA."),
        image_hdu("BOUNDARIES", msf.boundaries.astype("f4"), note="Phases that part the orders."),
        image_hdu("BLEED", msf.bleed().astype("f4"), note="Share in the other orders' bins."),
        image_hdu("GOODNESS", msf.goodness, note="Deviance over its expected value: about 1."),
        shape,
        image_hdu("MSF_COV", msf.covariance, note="Covariance of the parameters in MSF."),
        image_hdu("MSF_ENERGY", msf.energy, note="The design's E / mean(E) - 1, (pixel, order)."),
        image_hdu("MSF_WINDOW", msf.window, note="The bins [first, last) in use."),
        image_hdu("MSF_MISFIT", msf.misfit, note="Deviance a photon allowed, for each fiber."),
        image_hdu("MSF_STRAYS", msf.strays, note="Share outside the window, for each fiber."),
        quality_hdu(msf.quality, "MSF_DQ"),
        image_hdu("FLAT_HIST", msf.flat.astype(counter), "count", "(fiber, pixel, bin)"),
    ]


def msf_from_hdus(hdus: fits.HDUList) -> SpreadFunction:
    """Return the MSF that `msf_to_hdus` stored."""
    flat = native(hdus["FLAT_HIST"].data)
    return SpreadFunction(
        grid=HeightGrid(float.fromhex(hdus["MSF"].header["BINWHEX"]), flat.shape[-1]),
        energy=native(hdus["MSF_ENERGY"].data),
        shape=native(hdus["MSF"].data),
        covariance=native(hdus["MSF_COV"].data),
        window=native(hdus["MSF_WINDOW"].data),
        quality=native(hdus["MSF_DQ"].data),
        goodness=native(hdus["GOODNESS"].data),
        misfit=native(hdus["MSF_MISFIT"].data),
        strays=native(hdus["MSF_STRAYS"].data),
        flat=flat,
    )
