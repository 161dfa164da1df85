"""The MKID spread function as FITS extensions."""

import numpy as np
from astropy.io import fits

from momos.events.grid import HeightGrid
from momos.quality import quality_hdu
from momos.response.model import SHAPE_NAMES
from momos.response.spread_function import SpreadFunction
from momos.storage.fits import image_hdu, native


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
