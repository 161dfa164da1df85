import astropy.units as u
import pytest
from specutils import Spectrum

from momos import sources

# The flux density of magnitude 0 in Jy: Bessell, Castelli & Plez (1998, A&A 333, 231), table A2.
VEGA = {"U": 1790, "B": 4063, "V": 3636, "R": 3064, "I": 2416}


@pytest.mark.parametrize(("band", "jansky"), [*VEGA.items(), *dict.fromkeys("ugriz", 3631).items()])
def test_the_published_zero_point_has_magnitude_zero(band, jansky):
    level = Spectrum(spectral_axis=range(250, 1300) * u.nm, flux=[jansky] * 1050 * u.Jy)
    magnitude = sources.spectrum(level, medium="vacuum").magnitude(band)
    assert magnitude == pytest.approx(0, abs=0.03 if band in VEGA else 1e-3)
