"""The wavelengths of IRAF's multispec images (Valdes 1993, "The IRAF/NOAO Spectral WCS").

specutils evaluates the lines and polynomials. It is handed them one at a time, since it ignores
their weights, their offsets and any trimming of the image, and it has no splines.
"""

import re
import warnings
from collections.abc import Iterator

import numpy as np
from astropy.io import fits

from momos.errors import MomosError

_CARD_WIDTH = 68
_UNCALIBRATED, _NONLINEAR = -1, 2
_CHEBYSHEV, _LEGENDRE, _CUBIC_SPLINE, _LINEAR_SPLINE, _PIXEL_ARRAY = range(1, 6)


def attributes(header: fits.Header, axis: int) -> str:
    """Return the text that IRAF spreads over an axis's WAT cards, with the blanks at their ends."""
    cards = header[f"WAT{axis}_*"]
    return "".join(str(cards[key]).ljust(_CARD_WIDTH) for key in sorted(cards))


def multispec_wavelengths(name: str, header: fits.Header, shape: tuple[int, ...]) -> np.ndarray:
    """Return each row's wavelengths, shaped (row, pixel), with NaN past a row's last one."""
    specs = dict(re.findall(r'spec(\d+)\s*=\s*"([^"]*)"', attributes(header, 2)))
    # Solutions are for the rows and pixels that the image had before any trimming.
    rows, pixels = (
        (np.arange(size) + 1 - header.get(f"LTV{axis}", 0)) / (header.get(f"LTM{axis}_{axis}") or 1)
        for size, axis in zip(shape, (2, 1), strict=True)
    )
    try:
        solutions = [specs[str(round(row))].upper().replace("D", "E").split() for row in rows]
        return np.array([_row(list(map(float, words)), pixels) for words in solutions])
    except (LookupError, ValueError) as error:
        cause = error if isinstance(error, MomosError) else "its WAT2 cards are incomplete"
        raise MomosError(
            f"{name} is an IRAF multispec image, but {cause}. Write it again with IRAF's dispcor."
        ) from error


def _row(numbers: list[float], pixels: np.ndarray) -> np.ndarray:
    _, _, kind, start, step, length, redshift, _, _, *functions = numbers
    if kind == _UNCALIBRATED:
        raise MomosError("it has no wavelength calibration")
    if kind == _NONLINEAR:
        terms = [weight * (offset + term) for weight, offset, term in _terms(functions, pixels)]
        wavelength = terms[0] + sum(terms[1:])
    else:
        wavelength = _through_specutils(kind, start, step, [], pixels)
    filled = (pixels <= length) | (length == len(pixels))
    return np.where(filled, wavelength / (1 + redshift), np.nan)


def _terms(numbers: list[float], pixels: np.ndarray) -> Iterator[tuple[float, float, np.ndarray]]:
    """Yield the weight, offset and values of each function that a solution sums."""
    while numbers:
        weight, offset, kind, size = numbers[:4]
        if kind in (_CHEBYSHEV, _LEGENDRE):
            used = 6 + int(size)
            values = _through_specutils(_NONLINEAR, 0, 0, [1, 0, *numbers[2:used]], pixels)
        elif kind in (_CUBIC_SPLINE, _LINEAR_SPLINE):
            used = 6 + int(size) + (3 if kind == _CUBIC_SPLINE else 1)
            pieces = size * (pixels - numbers[4]) / (numbers[5] - numbers[4])
            values = _spline(np.array(numbers[6:used]), pieces, int(size))
        elif kind == _PIXEL_ARRAY:
            used = 4 + int(size)
            values = np.interp(pixels, np.arange(size) + 1, numbers[4:used])
        else:
            raise MomosError(f"its dispersion function is of type {kind:g}, which momos lacks")
        yield weight, offset, values
        numbers = numbers[used:]


def _spline(coefficients: np.ndarray, position: np.ndarray, pieces: int) -> np.ndarray:
    piece = np.clip(position.astype(int), 0, pieces - 1)
    b = position - piece
    a = 1 - b
    cubic = [a**3, 1 + 3 * a * (1 + a * b), 1 + 3 * b * (1 + a * b), b**3]
    basis = [a, b] if len(coefficients) == pieces + 1 else cubic
    return np.sum([coefficients[piece + i] * part for i, part in enumerate(basis)], axis=0)


def _through_specutils(
    kind: float, start: float, step: float, function: list[float], pixels: np.ndarray
) -> np.ndarray:
    from specutils import SpectrumCollection

    length = int(np.ceil(pixels.max()))
    words = " ".join(f"{x:.17g}" for x in (1, 1, kind, start, step, length, 0, 0, 0, *function))
    text = f'wtype=multispec spec1 = "{words}"'.ljust(2 * _CARD_WIDTH)
    hdu = fits.PrimaryHDU(np.zeros((1, length)))
    hdu.header.update(WCSDIM=2, CTYPE1="MULTISPE", CTYPE2="MULTISPE", WAT1_001="wtype=multispec")
    for card, first in enumerate(range(0, len(text), _CARD_WIDTH), start=1):
        hdu.header[f"WAT2_{card:03}"] = text[first : first + _CARD_WIDTH]
    with warnings.catch_warnings(action="ignore"):
        loaded = SpectrumCollection.read(fits.HDUList([hdu]), format="iraf")
    return np.interp(pixels, np.arange(length) + 1, loaded.spectral_axis.value[0])
