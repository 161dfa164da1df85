import pickle
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
import synphot
from hypothesis import given
from hypothesis import strategies as st

from momos import sources
from momos.errors import MomosError, MomosWarning
from momos.sources import blackbody, phoenix
from momos.sources.base import packaged_columns
from momos.sources.named import as_source
from momos.sources.samples import centers, deposit_lines, integrate

EDGES = np.linspace(400, 800, 9)


def synphot_band(band):
    names, *curve = packaged_columns("bands.csv")
    wavelength, response = (column[names == band].astype(float) for column in curve)
    return synphot.SpectralElement(
        synphot.Empirical1D, points=wavelength * u.nm, lookup_table=response
    )


@pytest.mark.parametrize(
    ("band", "brightness"),
    # V = 0 is 3.631e-9 erg/s/cm²/Å (Bessell, Castelli & Plez 1998).
    [("V", 3.631e-9 * 10**-4.8 * synphot.units.FLAM), ("g", 12 * u.ABmag), ("z", 12 * u.ABmag)],
)
@pytest.mark.parametrize("kelvin", [3500, 5800, 20000])
def test_a_twelfth_magnitude_star_agrees_with_synphot(instrument, kelvin, band, brightness):
    fine = np.linspace(300, 1150, 8501) * u.nm
    model = synphot.SourceSpectrum(synphot.BlackBodyNorm1D, temperature=kelvin)
    model = model.normalize(brightness, synphot_band(band), wavelengths=fine)
    per_cm2 = model.integrate(wavelengths=np.linspace(400, 800, 4001) * u.nm).value
    star = blackbody(kelvin * u.K, magnitude=12, band=band)
    assert star.photon_rate(EDGES, instrument).sum() == pytest.approx(per_cm2 * 1e4 * 0.5, rel=0.01)


def test_radius_and_distance_agree_with_synphot():
    model = synphot.SourceSpectrum(synphot.BlackBodyNorm1D, temperature=5772)
    star = blackbody(5772 * u.K, radius=1 * u.R_sun, distance=1 * u.kpc)
    expected = model(550 * u.nm).value * 1e4 * 10
    assert star.photon_flux(np.array([549.5, 550.5])) == pytest.approx(expected, rel=1e-4)


def test_the_phoenix_sun_has_the_suns_magnitude_and_colours(shared_data):
    sun = phoenix(5700 * u.K, folder=shared_data / "phoenix", radius=1 * u.R_sun, distance="10 pc")
    # 72 K cooler than the Sun, at 4.81, is 0.06 fainter.
    assert sun.magnitude("V") == pytest.approx(4.87, abs=0.06)
    assert sun.magnitude("B") - sun.magnitude("V") == pytest.approx(0.66, abs=0.05)
    assert sun.magnitude("V") - sun.magnitude("I") == pytest.approx(0.72, abs=0.05)


def test_a_folder_gives_its_nearest_model_and_says_so(shared_data, tmp_path):
    with pytest.warns(MomosWarning, match="nearest is used: 3500 K"):
        dwarf = phoenix(3600 * u.K, folder=shared_data / "phoenix")
    assert "3500 K" in dwarf.description
    assert dwarf.magnitude("V") - dwarf.magnitude("I") == pytest.approx(2.2, abs=0.25)
    with pytest.raises(MomosError, match="not a folder with PHOENIX models"):
        phoenix(folder=tmp_path / "absent")


def test_velocity_moves_a_line_to_the_red(shared_data, line_center):
    folder, size = shared_data / "phoenix", {"radius": "1 R_sun", "distance": "1 pc"}
    still, moving = (
        phoenix(folder=folder, radial_velocity=speed * u.km / u.s, **size) for speed in (0, 30)
    )
    at_rest = line_center(still.photon_flux, 656.46, 0.4)
    assert at_rest == pytest.approx(656.461, abs=0.005)
    shift = line_center(moving.photon_flux, 656.526, 0.4) / at_rest - 1
    assert shift * 299792.458 == pytest.approx(30, abs=0.2)


def test_the_telescope_scales_a_star(instrument):
    larger = instrument.replace({"telescope.area": "4 m2", "telescope.throughput": 0.25})
    rates = [blackbody().photon_rate(EDGES, one) for one in (instrument, larger)]
    np.testing.assert_allclose(rates[1], 2 * rates[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": 5800}, "no unit"),
        ({"temperature": -5 * u.K}, "must be from"),
        ({"magnitude": float("nan")}, "magnitude must be"),
        ({"band": "v"}, "Unknown band"),
        ({"radius": 1 * u.R_sun}, "Give both"),
        ({"radius": 1 * u.R_sun, "distance": 1 * u.pc, "magnitude": 3}, "not both"),
        ({"radius": 1 * u.pc, "distance": 1 * u.R_sun}, "inside the radius"),
        ({"radial_velocity": 4e5 * u.km / u.s}, "below that of light"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(MomosError, match=message):
        blackbody(**options)


@pytest.mark.parametrize("name", ["flat", "LAMP", "blackbody", "sky"])
def test_named_sources_survive_a_trip_to_a_worker(instrument, name):
    source = as_source(name)
    rate = pickle.loads(pickle.dumps(source)).photon_rate(EDGES, instrument)
    assert np.all(rate > 0)
    np.testing.assert_array_equal(rate, source.photon_rate(EDGES, instrument))


def test_unknown_sources_and_lamp_magnitudes_are_refused():
    with pytest.raises(MomosError, match="neither a file nor one of flat"):
        as_source("falt")
    with pytest.raises(MomosError, match="no magnitude"):
        sources.flat().magnitude()


def test_plain_sources_import_nothing_slow():
    script = """if True:
        import sys, numpy
        from momos.instrument.instrument import Instrument
        from momos.sources.named import as_source
        for name in "flat", "lamp", "blackbody", "sky":
            as_source(name).photon_rate(numpy.array([400.0, 800.0]), Instrument())
        print(*{"scipy", "astropy.table", "synphot", "specutils", "pyreduce"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


ascending = st.lists(st.integers(0, 1000), min_size=2, max_size=20, unique=True).map(
    lambda values: np.sort(values) / 7
)


@given(ascending, ascending, st.randoms())
def test_integration_conserves_flux_on_any_cells(wavelength, inner, random):
    density = np.array([random.random() for _ in wavelength])
    cells = integrate(wavelength, density, np.r_[-1, inner, 200])
    assert cells.sum() == pytest.approx(np.trapezoid(density, wavelength))
    assert np.all(cells >= 0)


@given(ascending, st.floats(0, 1))
def test_a_line_keeps_its_flux_and_centroid(edges, share):
    middle = centers(edges)
    line = middle[0] + share * (middle[-1] - middle[0])
    cells = deposit_lines(np.array([line, 999]), np.array([3.0, 5.0]), edges)
    assert cells.sum() == pytest.approx(3)
    assert np.average(middle, weights=cells) == pytest.approx(line)
