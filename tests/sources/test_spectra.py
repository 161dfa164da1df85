import warnings

import astropy.units as u
import numpy as np
import pytest
import synphot
from astropy.io import fits
from specutils import Spectrum

from momos.errors import MomosError, MomosWarning
from momos.simulation.optics import photon_rates
from momos.sources import sky, spectrum
from momos.sources.spectra import read_spectrum
from momos.units import vacuum_to_air

NM = np.linspace(300, 900, 601)
EDGES = np.array([400.0, 500, 800])
#: The photons/s/m² of 1 Jy between those edges: F / h, times the logarithm of their ratio.
ONE_JANSKY = 1e-26 / 6.62607015e-34 * np.diff(np.log(EDGES))
FLAM = 1e-23 * 2.99792458e18 / (10 * NM) ** 2
PHOTONS = 1e-26 / 6.62607015e-34 / NM
AIR = vacuum_to_air(NM)


@pytest.mark.parametrize(
    ("header", "axis", "flux"),
    [
        ("vacuum wavelength [nm],flux [Jy]", NM, 1 + 0 * NM),
        ("wave_vac_nm,flux [Jy]", [300, 900], [1, 1]),
        ("LAMBDA (VACUUM ANGSTROMS),FLUX (ERG/S/CM2/AA)", 10 * NM[::-1], FLAM[::-1]),
        ("air wavelength [um],flux [1e-17 erg/s/cm2/A]", AIR / 1e3, 1e17 * FLAM * NM / AIR),
        ("frequency [THz],F_nu [mJy]", 299792.458 / NM, 1e3 + 0 * NM),
        ("energy [eV],photon flux [ph/s/m2/nm]", 1239.84198 / NM, PHOTONS),
        ("flux [W/m2/Hz],wavenumber [1/cm]", 1e-26 + 0 * NM, 1e7 / NM),
        ("# in vacuum wavelengths\nx [nm],y [ABmag]", NM, 8.9 + 0 * NM),
        ("vac wave [nm],flux (STmag)", NM, -2.5 * np.log10(FLAM) - 21.1),
        ("vac wave [nm],magnitude (AB)", NM, 8.9 + 0 * NM),
        ("vac wave [nm],Irradiance (uW/cm2/nm)", NM, FLAM),
        ("energy [eV],flux [ph/s/cm2/eV]", 1239.84198 / NM, PHOTONS * NM**2 / 1239.84198e4),
        ("vac wave [nm],flux [W/m2/eV]", NM, 1e-26 / 4.135667696e-15 + 0 * NM),
        ("wavenumber (cm-1),flux (W/m2/cm-1)", 1e7 / NM, 2.99792458e-16 + 0 * NM),
        ("vac wave [nm],flux (erg/s/cm2/cm-1)", NM, 2.99792458e-13 + 0 * NM),
        ("vac wave [nm],log10(flux) [mJy]", NM, 3 + 0 * NM),
        ("vac wave [nm],flux [dex(mJy)]", NM, 3 + 0 * NM),
        ("ln(vac wave / um),lg(flux/mJy)", np.log(NM / 1e3), 3 + 0 * NM),
        ("log10_wave_vac_nm,flux [Jy]", np.log10(NM), 1 + 0 * NM),
        ("vac wave (log-spaced) [nm],catalog flux [Jy]", NM, 1 + 0 * NM),
    ],
)
def test_one_spectrum_in_any_unit(saved, header, axis, flux):
    photons = read_spectrum(saved(header, axis, flux)).photon_flux(EDGES)
    np.testing.assert_allclose(photons, ONE_JANSKY, rtol=2e-5)


def test_columns_are_found_by_name(saved):
    path = saved(",flux_err [Jy],vac wave [nm],flux [Jy]", range(601), 0 * NM, NM, 1 + 0 * NM)
    np.testing.assert_allclose(read_spectrum(path).photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)


@pytest.mark.parametrize(
    "names",
    [
        "sky flux [Jy],object flux [Jy]",
        "flux noise [Jy],flux [Jy]",
        "flux (error) [Jy],flux (total) [Jy]",
        "counts,flux_Jy",
        "sky flux [Jy],sky-subtracted flux [Jy]",
    ],
)
def test_the_best_named_column_is_the_flux(saved, names):
    path = saved(f"vac wave [nm],{names}", NM, NM, 1 + 0 * NM)
    np.testing.assert_allclose(read_spectrum(path).photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)


@pytest.mark.parametrize(
    "names",
    [
        "flux of Vega [Jy],flux of Deneb [Jy]",
        "flux [Jy],flux [Jy]",
        "flux A [Jy],flux B [Jy]",
        "sky flux [Jy],b [Jy],a [Jy]",
    ],
)
def test_rival_columns_are_refused_until_one_is_named(saved, names):
    others = [NM, 2 * NM][: names.count(",")]
    path = saved(f"vac wave [nm],{names}", NM, *others, 1 + 0 * NM)
    with pytest.raises(MomosError, match=r"table.csv has several columns .* `flux_column`"):
        read_spectrum(path)
    chosen = read_spectrum(path, flux_column=2 + len(others))
    np.testing.assert_allclose(chosen.photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)


def test_fits_columns_are_chosen_and_undone_as_text_ones_are(tmp_path):
    given = [("WAVE_VAC", "nm", NM), ("SKY_FLUX", "Jy", NM), ("LOG10_FLUX", "mJy", 3 + 0 * NM)]
    columns = [fits.Column(name, "D", unit, array=values) for name, unit, values in given]
    fits.BinTableHDU.from_columns(columns).writeto(path := tmp_path / "table.fits")
    np.testing.assert_allclose(read_spectrum(path).photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("mag", "ABmag or STmag"),
        ("flux x 1e17 (Jy)", "what the factor multiplies"),
        ("log10 flux [Jy]", "too large to hold logarithms"),
        ("flux [erg/s/A]", "not a flux density"),
    ],
)
def test_unclear_headings_are_refused(saved, heading, message):
    with pytest.raises(MomosError, match=f"table.csv.*{message}"):
        read_spectrum(saved(f"vac wave [nm],{heading}", NM, NM))


def test_a_logarithm_without_a_base_is_warned_of(saved):
    with pytest.warns(MomosWarning, match="taken to base 10"):
        samples = read_spectrum(saved("vac wave [nm],log flux (mJy)", NM, 3 + 0 * NM))
    np.testing.assert_allclose(samples.photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)


@pytest.mark.parametrize("kind", [dict, fits.Header])
@pytest.mark.parametrize("cards", [{"MEDIUM": "air"}, {"VACUUM": False}, {"CTYPE1": "AWAV"}])
def test_an_object_is_in_air_if_its_header_says_so(kind, cards):
    one = Spectrum(np.ones(601) * u.Jy, AIR * u.nm, meta={"header": kind(cards)})
    np.testing.assert_allclose(read_spectrum(one).wavelength_nm[[0, -1]], [300, 900])


def test_coverage_is_warned_of_once_for_all_orders(saved, instrument):
    star = spectrum(saved("vac wave [nm],flux [Jy]", NM[200:], NM[200:]))
    with pytest.warns(MomosWarning, match="does not cover") as caught:
        photon_rates(star, instrument)
    assert len(caught) == 1


def test_a_choice_among_unknown_columns_is_warned_of(saved):
    path = saved("vac wave [nm],err [Jy],star [Jy],sky [Jy]", NM, NM, 1 + 0 * NM, NM)
    with pytest.warns(MomosWarning, match=r"'star \[Jy\]' is used, not 'sky"):
        np.testing.assert_allclose(read_spectrum(path).photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)


def test_no_unit_or_medium_is_guessed_in_silence(saved):
    bare = saved("", NM, 1 + 0 * NM)
    with pytest.raises(MomosError, match="Give `wave_unit` and `flux_unit`"):
        read_spectrum(bare)
    with pytest.warns(MomosWarning, match="assumes: medium vacuum"):
        read_spectrum(bare, wave_unit="nm", flux_unit="Jy")
    given = read_spectrum(bare, wave_unit=u.nm, flux_unit="jy", medium="Vacuum")
    np.testing.assert_allclose(given.photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)
    with pytest.warns(MomosWarning, match="as mJy, but `flux_unit` says Jy"):
        read_spectrum(saved("vac wave [nm],flux [mJy]", NM, NM), flux_unit="Jy")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wave_unit": "s"}, "not a unit of wavelength"),
        ({"wave_unit": "furlongs"}, "not a unit that momos knows"),
        ({"flux_unit": "erg/s"}, "not a flux density"),
        ({"medium": "water"}, "air or vacuum"),
        ({"radius": "1 R_sun", "distance": "1 pc"}, "not the flux at a star's surface"),
        ({"magnitude": 12, "band": "U"}, "too little for a magnitude"),
    ],
)
def test_wrong_options_are_named(saved, options, message):
    with pytest.raises(MomosError, match=message):
        spectrum(
            saved("", NM[100:], NM[100:]),
            **{"wave_unit": "nm", "flux_unit": "Jy", "medium": "air"} | options,
        )


@pytest.mark.parametrize("cells", [3, 1000, 100_000])
def test_a_line_one_sample_wide_keeps_its_flux(saved, instrument, cells):
    wavelength = np.arange(350, 850, 0.125)
    path = saved("vac wave [nm],flux [ph/s/m2/nm]", wavelength, 80.0 * (wavelength == 600.125))
    rate = spectrum(path).photon_rate(np.linspace(400, 800, cells + 1), instrument)
    assert rate.sum() == pytest.approx(10 * 0.5)


@pytest.mark.parametrize("hole", [np.nan, 0, None])
def test_gaps_are_warned_of_and_not_covered(saved, instrument, hole):
    inside = (NM > 550) & (NM < 570)
    kept = ~inside if hole is None else slice(None)
    star = spectrum(
        saved("vac wave [nm],flux [Jy]", NM[kept], np.where(inside, hole or 0, 1)[kept])
    )
    with pytest.warns(MomosWarning, match="a gap from 550.00 to 570.00 nm"):
        star.photon_rate(EDGES, instrument)
    assert star.covers(np.array([200.0, 500, 550, 560, 570, 900])).tolist() == [0, 1, 0, 0, 1]
    with pytest.warns(MomosWarning, match="of the V band"):
        assert star.magnitude("V") == pytest.approx(8.9, abs=0.01)


def test_short_noisy_and_shuffled_spectra_are_warned_of(saved, instrument):
    header = "vac wave [nm],flux [Jy]"
    with pytest.warns(MomosWarning, match="from 500 to 900 nm, and does not cover"):
        assert spectrum(saved(header, NM[200:], NM[200:])).photon_rate(EDGES, instrument)[0] == 0
    with pytest.warns(MomosWarning, match="negative in"):
        spectrum(saved(header, NM, 0.5 + np.sin(NM))).photon_rate(EDGES, instrument)
    with pytest.warns(MomosWarning, match="was sorted"):
        shuffled = spectrum(saved(header, np.roll(NM, 50), 1 + 0 * NM))
    np.testing.assert_allclose(shuffled.photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)


def test_relative_flux_is_a_lamp_until_a_magnitude_scales_it(saved):
    path = saved("vac wave [nm],counts", NM, 1 / NM)
    assert spectrum(path).is_lamp
    star = spectrum(path, magnitude=8.9, band="r")
    assert not star.is_lamp
    np.testing.assert_allclose(star.photon_flux(EDGES), ONE_JANSKY, rtol=1e-4)


def test_specutils_and_synphot_objects():
    objects = [
        Spectrum(np.ones(601) * u.Jy, NM * u.nm),
        Spectrum(np.where(NM == 450, 1e9, 1) * u.Jy, NM * u.nm, mask=NM == 450),
        Spectrum(np.ones(601) * u.Jy, AIR * u.nm, meta={"medium": "air"}),
        synphot.SourceSpectrum(synphot.ConstFlux1D, amplitude=1 * u.Jy),
        synphot.SourceSpectrum(synphot.Empirical1D, points=10 * NM, lookup_table=PHOTONS / 1e5),
    ]
    for one in objects:
        np.testing.assert_allclose(spectrum(one).photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)
    line = synphot.SourceSpectrum(synphot.GaussianFlux1D, mean=6000, fwhm=0.1, total_flux=1e-8)
    added = spectrum(objects[3] + line).photon_flux(EDGES) - ONE_JANSKY
    assert added[1] == pytest.approx(1e-11 / 3.31074e-19, rel=1e-3)
    with pytest.raises(MomosError, match="several spectra"):
        spectrum(Spectrum(np.ones((2, 601)) * u.Jy, NM * u.nm))
    with pytest.raises(MomosError, match="Cannot use this list"):
        spectrum([1, 2])


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "WAVE", "CRVAL1": 310, "CRPIX1": 11, "CDELT1": 1},
        {"CTYPE1": "WAVE-LOG", "CRVAL1": 300, "CDELT1": 300 * np.log(3) / 600},
        {"VACUUM": True, "DC-FLAG": 1, "CRVAL1": np.log10(300), "CD1_1": np.log10(3) / 600},
    ],
)
def test_images_with_a_wavelength_scale(tmp_path, cards):
    header = fits.Header({"CUNIT1": "nm", "BUNIT": "Jy"} | cards)
    fits.writeto(path := tmp_path / "image.fits", np.ones(601), header)
    samples = read_spectrum(path)
    np.testing.assert_allclose(samples.wavelength_nm[[0, -1]], [300, 900])
    np.testing.assert_allclose(samples.photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)


def test_fits_files_without_a_spectrum_are_refused(tmp_path):
    fits.writeto(path := tmp_path / "picture.fits", np.ones((50, 50)))
    with pytest.raises(MomosError, match="holds no spectrum"):
        read_spectrum(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(MomosError, match="cut short"):
        read_spectrum(path)


@pytest.fixture
def real(shared_data):
    def load(pattern, **options):
        (path,) = shared_data.glob(pattern)
        with warnings.catch_warnings(action="ignore", category=MomosWarning):
            return spectrum(path, **options)

    return load


@pytest.mark.parametrize(
    ("pattern", "band", "magnitude"),
    [
        ("stars/feige110*", "V", 11.83),
        ("stars/feige110*", "B", 11.53),
        ("stars/feige110*", "I", 12.14),
        ("stars/fhr7596.dat", "V", 5.62),
    ],
)
def test_standard_stars_have_their_catalogue_magnitudes(real, pattern, band, magnitude):
    assert real(pattern).magnitude(band) == pytest.approx(magnitude, abs=0.03)


def test_the_sdss_star_has_the_magnitudes_that_sdss_found(real, shared_data):
    nanomaggies = fits.getdata(next(shared_data.glob("stars/spec-*")), 2)["SPECTROFLUX"][0]
    found = [real("stars/spec-*").magnitude(band) for band in "gri"]
    np.testing.assert_allclose(found, 22.5 - 2.5 * np.log10(nanomaggies[1:4]), atol=0.05)


@pytest.mark.parametrize(
    ("pattern", "vacuum_nm", "half_width", "tolerance"),
    [
        ("stars/sun_harps*", 589.7558, 0.1, 0.005),
        ("lamps/ldt_deveny*", 546.2268, 0.6, 0.02),
        ("phoenix/*HiRes*", 589.7558, 0.1, 0.005),
        ("phoenix/lte05700*", 656.461, 0.8, 0.06),
        ("phoenix/lte03500*", 819.704, 0.6, 0.06),
        ("sky/FTN*", 630.2046, 0.3, 0.06),
        ("sky/skytable*", 557.8887, 0.4, 0.06),
        ("sky/radiance*", 557.8887, 0.1, 0.005),
    ],
)
def test_real_files_have_lines_at_their_vacuum_wavelengths(
    real, line_center, pattern, vacuum_nm, half_width, tolerance
):
    found = line_center(real(pattern).photon_flux, vacuum_nm, half_width)
    assert found == pytest.approx(vacuum_nm, abs=tolerance)


def test_the_solar_spectrum_is_relative_and_has_a_gap(shared_data, instrument):
    with pytest.warns(MomosWarning, match="assumes: medium air"):
        sun = spectrum(shared_data / "stars" / "sun_harps_ganymede.fits")
    assert sun.is_lamp
    assert sun.covers(np.array([520.0, 530, 535, 540])).tolist() == [True, False, True]


def test_a_model_without_a_scale_is_not_left_as_bright_as_a_stars_surface(shared_data):
    path = shared_data / "phoenix" / "lte05700-4.50-PHOENIX.dat"
    with pytest.warns(MomosWarning, match="scaled to V = 12"):
        star = spectrum(path, flux_unit="erg/s/cm2/cm", medium="vacuum")
    assert star.magnitude() == pytest.approx(12)


def test_the_x_shooter_star_has_the_oxygen_band_where_the_sky_model_has(real):
    edges = np.arange(762.4, 769, 0.01)
    observed = np.gradient(real("stars/ADP*").photon_flux(edges))
    shifts = np.arange(-0.3, 0.3, 0.01)
    match = [observed @ np.gradient(sky().transmission(edges + shift)) for shift in shifts]
    assert abs(shifts[np.argmax(match)]) < 0.025
