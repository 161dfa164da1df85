"""A spectrum of 1 Jy, as other people's programs write it in FITS."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.interpolate import BSpline
from specutils import Spectrum

from momos.errors import MomosError, MomosWarning
from momos.readers.curve_formats import read_curve
from momos.readers.labels import FLUX
from momos.sources import spectrum
from momos.spectra.merging import Merged
from momos.spectra.spectra import merged_spectrum

SIZE = 601
AA = np.linspace(3000, 9000, SIZE)
ONE = np.ones(SIZE)
EDGES = np.array([400.0, 500, 800])
ONE_JANSKY = 1e-26 / 6.62607015e-34 * np.diff(np.log(EDGES))
BAD = np.arange(SIZE) % 7 == 3
SPIKES = np.where(BAD, 100.0, 1)
LINEAR = {"CTYPE1": "LINEAR", "CRVAL1": 3000.0, "CD1_1": 10.0, "CRPIX1": 1.0, "VACUUM": True}
IRAF = {"WAT1_001": "wtype=linear label=Wavelength units=angstroms", "BUNIT": "erg/cm2/s/A"}
BANDS = ["spectrum - background fit, weights variance", "raw - clean no", "background", "sigma"]


def flam(angstrom):
    return 2.99792458e-5 / angstrom**2


@pytest.fixture
def saved(tmp_path):
    def save(data, cards=(), *extensions):
        primary = fits.PrimaryHDU(data, fits.Header(dict(cards)))
        fits.HDUList([primary, *extensions]).writeto(tmp_path / "file.fits", overwrite=True)
        return tmp_path / "file.fits"

    return save


def table(name=None, **columns):
    return fits.BinTableHDU(Table(columns), name=name)


def assert_one_jansky(path, **options):
    star = spectrum(path, **options)
    np.testing.assert_allclose(star.photon_flux(EDGES), ONE_JANSKY, rtol=5e-5)
    return star


def test_pypeit(saved):
    columns = {}
    for kind, wave, factor in (("BOX", AA + 50, 2e17), ("OPT", AA, 1e17)):
        columns |= {f"{kind}_COUNTS": AA, f"{kind}_WAVE": wave, f"{kind}_MASK": ~BAD}
        columns |= {f"{kind}_FLAM_IVAR": ONE, f"{kind}_FLAM": factor * flam(wave) * SPIKES}
    path = saved(None, {}, table("SPAT0100", **columns))
    with pytest.warns(MomosWarning, match="'OPT_FLAM' is used, not 'OPT_COUNTS'|a PypeIt spectrum"):
        assert_one_jansky(path)
    with pytest.warns(MomosWarning, match="a PypeIt spectrum"):
        boxed = spectrum(path, flux_column="box_flam")
    np.testing.assert_allclose(boxed.photon_flux(EDGES), 2 * ONE_JANSKY, rtol=5e-5)


@pytest.mark.parametrize("mask", [BAD, BAD.astype(np.int16) * 8, np.arange(SIZE) % 3 > 0])
@pytest.mark.parametrize("form", ["tabular-fits", "wcs1d-fits"])
def test_what_specutils_masks_stays_masked(tmp_path, form, mask):
    scale = WCS({"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRVAL1": 3000, "CDELT1": 10, "CRPIX1": 1})
    written = Spectrum(np.where(mask, 100, 1) * u.Jy, wcs=scale, mask=mask)
    written.meta["header"] = fits.Header({"MEDIUM": "vacuum"})
    written.write(path := tmp_path / "masked.fits", format=form)
    assert_one_jansky(path)


def test_images_of_wavelength_flux_and_quality(saved):
    planes = {
        "ERR": (AA, "Jy"),
        "WAVE_VAC": (AA, "AA"),
        "FLUX": (SPIKES, "Jy"),
        "DQ": (1 * BAD, ""),
    }
    images = [fits.ImageHDU(d, fits.Header({"BUNIT": b}), name) for name, (d, b) in planes.items()]
    assert_one_jansky(saved(None, {}, *images))


@pytest.mark.parametrize("shape", [(4, 1, SIZE), (4, SIZE)])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 0, 1)])
def test_iraf_bands(saved, shape, order):
    cards = LINEAR | IRAF | {f"BANDID{n}": BANDS[i] for n, i in enumerate(order, 1)}
    path = saved(np.reshape([(i + 1) * flam(AA) for i in order], shape), cards)
    assert assert_one_jansky(path).description == "file.fits, column spectrum"
    sky = spectrum(path, flux_column="background").photon_flux(EDGES)
    np.testing.assert_allclose(sky, 3 * ONE_JANSKY, rtol=5e-5)


def test_unnamed_iraf_bands_and_counts(saved):
    cards = LINEAR | {"DC-FLAG": 0}
    with pytest.warns(MomosWarning, match="wavelength unit Angstrom, flux unit relative"):
        star = spectrum(
            saved(np.array([[1e6 / AA], [AA], [AA], [AA]]), cards), magnitude=8.9, band="r"
        )
    np.testing.assert_allclose(star.photon_flux(EDGES), ONE_JANSKY, rtol=1e-4)


def test_several_stars_are_refused_until_one_is_named(saved):
    path = saved(np.array([2 * flam(AA), flam(AA)]), LINEAR | IRAF)
    with pytest.raises(MomosError, match=r"holds 2 spectra .* `flux_column`, from row1 to row2"):
        spectrum(path)
    assert_one_jansky(path, flux_column="row2")
    stars = [table(f"OBJ{n}", wave_vac=AA * u.AA, flux=n * ONE * u.Jy) for n in (2, 1)]
    with pytest.raises(MomosError, match=r"OBJ2, OBJ1. Name one with `flux_column`"):
        spectrum(path := saved(None, {}, *stars))
    assert_one_jansky(path, flux_column="obj1")


def test_orders_in_rows_or_extensions_are_joined(saved):
    waves = np.array([AA[300:600], AA[:300] + 700]) * u.AA
    flux = np.ones((2, 300)) * u.Jy
    flux[0, :20] = flux[1, -20:] = 9 * u.Jy  # The poor ends of orders, where the other is better.
    assert_one_jansky(saved(None, {}, table(wave_vac=waves, flux=flux)))
    arms = [table(wave_vac=w, flux=f) for w, f in zip(waves, flux, strict=True)]
    assert_one_jansky(saved(None, {}, table("SKY", wave_vac=AA * u.AA, flux=AA * u.Jy), *arms))


def multispec(*solutions):
    specs = (f'spec{n} = "{n} {n} {words}"' for n, words in enumerate(solutions, 1))
    text = " ".join(["wtype=multispec", *specs])
    cards = {f"WAT2_{1 + i // 68:03}": text[i : i + 68] for i in range(0, len(text), 68)}
    return {"WCSDIM": 2, "CTYPE1": "MULTISPE", "CTYPE2": "MULTISPE", "VACUUM": True} | IRAF | cards


P = np.arange(1.0, SIZE + 1)
N = (P - 301) / 300
KNOTS = np.array([3e3, 4e3, 6e3, 7e3, 9e3])
NONLINEAR = "2 3000 10 601 0 1 9"


@pytest.mark.parametrize(
    ("solution", "expected"),
    [
        ("0 3000 10 601 0 1 9", AA),
        ("0 3000 10 601 0.25 1 9", AA / 1.25),
        ("0 3000 10 500 0 1 9", np.where(P <= 500, AA, np.nan)),
        ("1 3.5 0.0008 601 0 1 9", 10 ** (3.5 + 0.0008 * (P - 1))),
        (f"{NONLINEAR} 1 0 1 3 1 601 6000 3000 50", 6000 + 3000 * N + 50 * (2 * N**2 - 1)),
        (f"{NONLINEAR} 1 0 2 3 1 601 6000 3000 50", 6000 + 3000 * N + 25 * (3 * N**2 - 1)),
        (f"{NONLINEAR} 0.25 4 1 2 1 601 6000 3000 0.75 0 2 2 1 601 6008 3000", AA + 7),
        (
            f"{NONLINEAR} 1 0 3 2 1 601 {' '.join(map(str, KNOTS / 6))}",
            BSpline(np.arange(-3, 6), KNOTS, 3)(N + 1),
        ),
        (f"{NONLINEAR} 1 0 4 2 1 601 3e3 5e3 9e3", np.interp(N, [-1, 0, 1], [3e3, 5e3, 9e3])),
    ],
)
def test_multispec_solutions(saved, solution, expected):
    cards = multispec(solution)
    np.testing.assert_allclose(read_curve(saved(ONE, cards), FLUX).axis, expected)
    trimmed = read_curve(saved(ONE[100:], cards | {"LTV1": -100.0}), FLUX)
    np.testing.assert_allclose(trimmed.axis, expected[100:])


def test_a_multispec_echelle_with_bands(saved):
    starts = (6000, 5000, 3000)
    cards = multispec(*(f"0 {start} 4 601 0 1 9" for start in starts))
    cards |= {"WCSDIM": 3, "CTYPE3": "LINEAR", "BANDID1": BANDS[0], "BANDID2": BANDS[3]}
    orders = flam(np.add.outer(starts, 4 * (P - 1)))
    assert_one_jansky(saved(np.array([orders, orders / 9]), cards))
    with pytest.raises(MomosError, match="no wavelength calibration"):
        spectrum(saved(ONE, multispec("-1 1 1 601 0 1 9")))


@pytest.mark.parametrize(
    ("cards", "wavelength"),
    [
        ({"CTYPE1": "WAVE-LOG", "CRVAL1": 3000, "CDELT1": 6}, 3000 * np.exp((P - 1) / 500)),
        ({"CTYPE1": "WAVE-F2W", "CRVAL1": 3000, "CDELT1": 3.5}, 3000 / (1 - 3.5 * (P - 1) / 3000)),
        ({"CTYPE3": "WAVE", "CRVAL3": 3000, "CDELT3": 10, "CRPIX3": 1, "CUNIT3": "Angstrom"}, AA),
    ],
)
def test_irafs_spelling_of_units_is_read_with_any_scale(saved, cards, wavelength):
    cards = {"BUNIT": "erg/cm2/s/A", "CRPIX1": 1, "CUNIT1": "Angstroms", "VACUUM": True} | cards
    if "CTYPE3" in cards:
        del cards["CUNIT1"]
    assert_one_jansky(
        saved(flam(wavelength).reshape((-1, 1, 1) if "CTYPE3" in cards else -1), cards)
    )


@pytest.mark.parametrize("count", [4, 5])
def test_old_sdss_images(saved, count):
    wavelength = 10 ** (3.5 + 0.0008 * (P - 1))
    emission = (P > 200) & (P < 220)
    rows = [1e17 * flam(wavelength) * SPIKES, ONE, ONE, np.where(BAD, 2**24, emission * 2**30), ONE]
    cards = {"TELESCOP": "SDSS 2.5-M", "COEFF0": 3.5, "COEFF1": 0.0008}
    path = saved(np.array(rows[:count]), cards | {"BUNIT": "1.0E-17 erg/cm/s/Ang"})
    np.testing.assert_array_equal(np.isnan(read_curve(path, FLUX).values), BAD)
    assert_one_jansky(path)


def test_a_surveys_own_loader_knows_its_rows(saved):
    cards = {"CRVAL1": 3000.0, "CDELT1": 10.0, "CRPIX1": 1.0, "CTYPE1": "Wavelength"}
    cards |= {"CUNIT1": "Angstrom", "TARGET": "g1", "OBSRA": 1.0, "OBSDEC": 1.0, "Z": 0.1}
    cards |= {"Z_HELIO": 0.1, "QUALITY": 4, "TITLE_V": "", "NAME_V": "", "BUNIT": "counts/s"}
    with pytest.warns(MomosWarning, match="does not say air or vacuum"):
        star = spectrum(saved(np.array([1e6 / AA, AA, AA]), cards), magnitude=8.9, band="r")
    np.testing.assert_allclose(star.photon_flux(EDGES), ONE_JANSKY, rtol=1e-4)


@pytest.mark.parametrize("medium", ["air", "vacuum"])
@pytest.mark.parametrize("scale", [1, 2])
def test_our_merged_spectrum_keeps_its_medium_through_specutils(tmp_path, medium, scale):
    edges = np.linspace(299.5, 900.5, SIZE + 1)
    merged = merged_spectrum(Merged(edges, SPIKES / scale, ONE, 1 * BAD, "Jy", medium, 0, {}))
    (merged if scale == 1 else merged + merged).write(path := tmp_path / "again.fits")
    first = assert_one_jansky(path).spectrum.wavelength_nm[0]
    assert first == pytest.approx({"air": 300.0875, "vacuum": 300}[medium], abs=1e-3)


def test_a_spectrum_is_taken_before_the_frame_and_the_curves_beside_it(saved):
    width = fits.ImageHDU(AA, fits.Header(LINEAR), "LSF")
    science = table("SCI", wave_vac=AA * u.AA, flux=ONE * u.Jy)
    path = saved(np.ones((9, SIZE)), LINEAR, width, science)
    assert assert_one_jansky(path).description == "file.fits, column SCI"


def test_orders_of_unequal_length(saved):
    given = [("wave_vac", "Angstrom", [AA[:250], AA[240:]]), ("flux", "Jy", [ONE[:250], ONE[240:]])]
    columns = [fits.Column(name, "PD()", unit, array=rows) for name, unit, rows in given]
    assert_one_jansky(saved(None, {}, fits.BinTableHDU.from_columns(columns)))
