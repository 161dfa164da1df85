"""The fitted MKID spread function of every pixel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from momos.events.grid import HeightGrid
from momos.quality import quality_hdu
from momos.response import model
from momos.response.background import Background
from momos.response.model import SHAPE_NAMES
from momos.response.shapes import (
    PeakShape,
    TabulatedPeaks,
    simple_shape,
    tables_from_hdus,
    tables_to_hdus,
)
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
    tables : tuple
        Each fiber's tabulated line shape, or None where a simple one does. Empty if all are simple.
    dark : Background, optional
        What a dark showed.
    redder, bluer : ndarray, optional
        ``u`` of the orders that light the array although the instrument does not list them.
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
    tables: tuple[TabulatedPeaks | None, ...] = ()
    dark: Background | None = None
    redder: np.ndarray | None = None
    bluer: np.ndarray | None = None

    def peaks(self, fiber: int) -> PeakShape:
        """Return the shape of a fiber's lines."""
        return (self.tables and self.tables[fiber]) or simple_shape(self.shape[fiber])

    @property
    def unlisted(self) -> tuple[int, int]:
        """How many orders are modelled below those listed, and how many above."""
        below, above = (0 if each is None else each.shape[1] for each in (self.redder, self.bluer))
        return below, above

    @property
    def listed(self) -> slice:
        """Where the listed orders are among those of `every_order`."""
        return slice(self.unlisted[0], self.unlisted[0] + self.energy.shape[1])

    def every_order(self) -> "SpreadFunction":
        """Return this MSF as that of an instrument which lists all the orders modelled."""
        if not any(self.unlisted):
            return self
        parts = [each for each in (self.redder, self.energy, self.bluer) if each is not None]
        quality = np.pad(self.quality, ((0, 0), self.unlisted, (0, 0)), mode="edge")
        return replace(self, energy=np.hstack(parts), quality=quality, redder=None, bluer=None)

    def without_orders(self, below: int, above: int) -> "SpreadFunction":
        """Return this MSF with its lowest and highest orders unlisted: undo `every_order`."""
        last = self.energy.shape[1] - above
        redder, energy, bluer = map(np.ascontiguousarray, np.split(self.energy, [below, last], 1))
        return replace(
            self,
            energy=energy,
            quality=self.quality[:, below:last],
            redder=redder if below else None,
            bluer=bluer if above else None,
        )

    @property
    def center(self) -> np.ndarray:
        """The phase of each Gaussian core, (fiber, order, pixel) like the properties below."""
        return -self._as_phase(model.centers(self.shape, self.energy))

    @property
    def sigma(self) -> np.ndarray:
        """The standard deviation of each Gaussian core."""
        widening = [
            self.peaks(f).widening(slice(None), self.energy) for f in range(len(self.shape))
        ]
        return self._as_phase(model.sigmas(self.shape, self.energy) * widening)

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
        inner = np.round(model.boundaries(self.shape, self.every_order().energy))
        edges = np.concatenate([self.window[..., :1], inner, self.window[..., 1:]], axis=-1)
        return -self._as_phase(edges[..., self.listed.start : self.listed.stop + 1])

    @property
    def has_tail(self) -> np.ndarray:
        """Whether each fiber's peaks were fitted with a tail."""
        return np.any(self.shape[..., model.TAIL] > 0, axis=1)

    def classes(self, fiber: int, pixels: slice = slice(None)) -> np.ndarray:
        """Return the index of the order whose boundaries hold each (pixel, bin), or -1."""
        shape, window = self.shape[fiber, pixels], self.window[fiber, pixels]
        classes = model.classes(shape, self.every_order().energy[pixels], window, self.grid.bins)
        classes -= self.listed.start
        return np.where((classes >= 0) & (classes < self.energy.shape[1]), classes, -1)

    def profiles(self, fiber: int, pixels: slice) -> np.ndarray:
        """Return each order's share of each bin, (pixel, order, bin)."""
        shape, energy = self.shape[fiber, pixels], self.energy[pixels]
        return self.peaks(fiber).profiles(pixels, shape, energy, self.grid.bins)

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
        run = int(np.clip(2**19 // (self.grid.bins * self.energy.shape[1]), 16, 256))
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
    tables = tuple(part.tables[0] if part.tables else None for part in parts)
    darks = [part.dark for part in parts if part.dark is not None]
    return replace(
        parts[0], **arrays, tables=tables, dark=Background.join(darks) if darks else None
    )


def select_fiber(msf: SpreadFunction, fiber: int) -> SpreadFunction:
    """Return the MSF of one fiber."""
    own = slice(fiber, fiber + 1)
    arrays = {name: getattr(msf, name)[own] for name in _BY_FIBER}
    return replace(msf, **arrays, tables=msf.tables[own], dark=msf.dark and msf.dark[own])


def msf_to_hdus(msf: SpreadFunction) -> list[fits.ImageHDU]:
    """Return the extensions that hold an MSF, and those that show it in phase for other readers."""
    shape = image_hdu("MSF", msf.shape, note="Each (fiber, pixel)'s parameters; heights in bins.")
    shape.header["BINWIDTH"] = (msf.grid.step, "a bin's width in the table's phase unit")
    shape.header["BINWHEX"] = (msf.grid.step.hex(), "the same, to the last bit")
    for index, name in enumerate(SHAPE_NAMES):
        shape.header[f"PARAM{index}"] = name
    counter = np.int32 if msf.flat.max() < 2**31 else np.int64
    optional = [
        ("MSF_REDDER", msf.redder, "", "As MSF_ENERGY, for unlisted orders below the first."),
        ("MSF_BLUER", msf.bluer, "", "As MSF_ENERGY, for unlisted orders above the last."),
        ("DARK", getattr(msf.dark, "rate", None), "count/s", "False counts, (fiber, pixel, bin)."),
        ("DARK_VAR", getattr(msf.dark, "variance", None), "count2/s2", "The variance of DARK."),
    ]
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
        *tables_to_hdus(msf.tables),
        *(image_hdu(name, data, *rest) for name, data, *rest in optional if data is not None),
    ]


def msf_from_hdus(hdus: fits.HDUList) -> SpreadFunction:
    """Return the MSF that `msf_to_hdus` stored."""
    flat = native(hdus["FLAT_HIST"].data)
    redder, bluer, dark, dark_variance = (
        native(hdus[name].data) if name in hdus else None
        for name in ("MSF_REDDER", "MSF_BLUER", "DARK", "DARK_VAR")
    )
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
        tables=tables_from_hdus(hdus, len(flat)),
        dark=None if dark is None or dark_variance is None else Background(dark, dark_variance),
        redder=redder,
        bluer=bluer,
    )
