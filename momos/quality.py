"""The data-quality bits of calibrations and spectra."""

from enum import IntFlag

import numpy as np
from astropy.io import fits


class Quality(IntFlag):
    """Why a sample must not be used. Zero means that it is usable."""

    BEAM_MAP = 1
    DEAD = 2
    HOT = 4
    FEW_PHOTONS = 8
    BAD_FIT = 16
    ORDER_AMBIGUOUS = 32
    UNLIT = 64
    NO_WAVELENGTH = 128
    MISFIT = 256
    SATURATED = 512
    NO_SKY = 1024
    NO_RESPONSE = 2048
    NO_DATA = 4096


MEANINGS = {
    Quality.BEAM_MAP: "the beam map flags the pixel",
    Quality.DEAD: "no photons in the flat, or in this exposure",
    Quality.HOT: "the pixel fires on noise",
    Quality.FEW_PHOTONS: "too few photons in the flat to fit the pixel",
    Quality.BAD_FIT: "the MSF model does not fit the flat",
    Quality.ORDER_AMBIGUOUS: "unsure which peak is which order",
    Quality.UNLIT: "the flat does not locate this order's peak",
    Quality.NO_WAVELENGTH: "the wavelength is too uncertain here",
    Quality.MISFIT: "this exposure's phases do not follow the MSF",
    Quality.SATURATED: "count rate too high to correct for dead time",
    Quality.NO_SKY: "no usable sky sample to subtract",
    Quality.NO_RESPONSE: "the flat or the standard gives no response here",
    Quality.NO_DATA: "no usable sample covers this wavelength or time",
}


def quality_hdu(quality: np.ndarray, name: str = "DQ") -> fits.ImageHDU:
    """Hold quality bits, each named and explained in the header."""
    hdu = fits.ImageHDU(quality.astype(np.int32), name=name)
    hdu.header.add_comment("0 is usable. BITn names the bit of value 2**n.")
    for flag, meaning in MEANINGS.items():
        hdu.header[f"BIT{flag.bit_length() - 1}"] = (flag.name, meaning)
    return hdu
