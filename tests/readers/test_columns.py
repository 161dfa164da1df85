"""Text spectra of 1 Jy, among headings, comments and flags that could mislead."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from momos.errors import MomosError, MomosWarning
from momos.readers.filter_curves import read_filter
from momos.readers.labels import AXIS, FLUX, noted_medium, noted_unit
from momos.sources import spectrum
from momos.units import vacuum_to_air

NM = np.linspace(300, 900, 61)
ONE = np.ones(61)
EDGES = np.array([400.0, 500, 800])
ONE_JANSKY = 1e-26 / 6.62607015e-34 * np.diff(np.log(EDGES))
BAD = np.arange(61) % 7 == 3
SPIKED = np.where(BAD, 100.0, 1)


def rows(*columns):
    return "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.fixture
def saved(tmp_path):
    def save(header, *columns):
        (tmp_path / "table.txt").write_text(header + "\n" + rows(*columns), encoding="utf-8")
        return tmp_path / "table.txt"

    return save


def assert_one_jansky(path, **options):
    star = spectrum(path, **options)
    np.testing.assert_allclose(star.photon_flux(EDGES), ONE_JANSKY, rtol=2e-5)
    return star


@pytest.mark.parametrize(
    "legend",
    [
        "# Column 1: {}\n# Column 2: {}\n# Column 3: {}",
        "# My star\n# col1 = {}\n# col2 = {}\n# col3 = {}\n# Reduced on Tuesday",
        "# Col. 0 - {}\n# Col. 1 - {}\n# Col. 2 - {}",
        "column 1: {}, column 2: {}, column 3: {}",
        "# First column: {}\n# Second column: {}\n# 3rd column is {}",
        "#   1 {}\n#   2 {}\n#   3 {}",
        "# Columns:\n# (1) {}\n# (2) {}\n# (3) {}",
        "# Columns: 1) {}; 2) {}; 3) {}",
        "# Columns: {}, {}, {}",
        "# The columns are {}, {} and {}.",
        "# Column 1: {}\n# Column 2: {}\n# Column 3: {}\ncol1 col2 col3",
    ],
)
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 1, 0)])
def test_comments_may_describe_the_columns(saved, legend, order):
    names = ["air wavelength (A)", "flux in mJy", "error"]
    columns = [10 * vacuum_to_air(NM), 1e3 * ONE, 9 * ONE]
    assert_one_jansky(
        saved(legend.format(*(names[i] for i in order)), *(columns[i] for i in order))
    )


@pytest.mark.parametrize(
    "remark",
    [
        "# Column 1: wavelength (nm)\n# Column 2: flux\n# Column 3: error",
        "# Calibrated stellar flux",
        "Feige 110 flux",
        "# Spectrum of Vega",
        "# Flux versus wavelength",
        "# note: relative flux",
        "# 1. Flux was calibrated\n# 2. Wavelengths were shifted\n# 3. So on\nwave flux err",
    ],
)
def test_a_remark_with_a_word_for_each_column_is_no_header(saved, remark):
    assert_one_jansky(saved(remark, NM, ONE, ONE / 9), wave_unit="nm", flux_unit="Jy", medium="vac")


@pytest.mark.parametrize(
    "header",
    ["", "wave flux", "N wave flux", "# index x y", "#\tvacuum wavelength (nm)\tflux (Jy)"],
)
def test_a_running_number_is_passed_over(saved, header):
    path = saved(header, range(1, 62), NM, ONE)
    assert_one_jansky(path, wave_unit="nm", flux_unit="Jy", medium="vacuum")


def test_the_calibrated_column_wins_and_is_named(saved):
    path = saved("vac_wave[nm] flux[adu] flux_cal[Jy] eflux[Jy]", NM, NM, ONE, NM)
    with pytest.warns(MomosWarning, match=r"'flux_cal\[Jy\]' is used, not 'flux\[adu"):
        assert assert_one_jansky(path).description == "table.txt, column flux_cal"
    assert spectrum(path, flux_column="FLUX").is_lamp
    with pytest.raises(MomosError, match=r"'flam' is not one column .* 'flux_cal"):
        spectrum(path, flux_column="flam")


@pytest.mark.parametrize(
    "names", ["SKYFLUX OBJFLUX", "ERRFLUX OBJFLUX", "dF F", "sigma I", "+/- a"]
)
def test_the_source_is_told_from_its_sky_and_errors(saved, names):
    assert_one_jansky(saved(f"vac_wave[nm] {names}[Jy]", NM, NM, ONE))


def test_columns_that_nothing_tells_apart(saved):
    units = {"wave_unit": "nm", "flux_unit": "Jy", "medium": "vacuum"}
    with pytest.raises(MomosError, match="could be the flux: 'a', 'b'"):
        spectrum(saved("wave a b", NM, NM, ONE), **units)
    path = saved("# wavelength\n# error\n# flux", NM, NM, ONE)
    with pytest.warns(MomosWarning, match="Column 2 is used"):
        spectrum(path, **units)
    assert_one_jansky(path, flux_column=3, **units)


@settings(max_examples=20, deadline=None)
@given(st.permutations(range(7)))
def test_the_order_of_named_columns_does_not_matter(tmp_path_factory, order):
    names = ["vac_wave[nm]", "flux[Jy]", "fluxerr[Jy]", "sky[Jy]", "counts", "mask", "pixel"]
    columns = [NM, SPIKED, NM, NM, NM, BAD * 1, range(61)]
    path = tmp_path_factory.getbasetemp() / "shuffled.txt"
    path.write_text(rows(*([names[i], *columns[i]] for i in order)))
    assert_one_jansky(path)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("mask", BAD),
        ("DQ", 512 * BAD),
        ("quality", np.where(BAD, "bad", "good")),
        ("bad_pixel", BAD * 1),
        ("flux_flag", BAD * 4),
        ("good", ~BAD),
        ("ivar", 25.0 * ~BAD),
        ("weight", 1 * ~BAD),
        ("flag(1=good)", 1 * ~BAD),
    ],
)
def test_flagged_samples_are_bridged(saved, name, flags):
    star = assert_one_jansky(saved(f"vac_wave[nm] flux[Jy] {name}", NM, SPIKED, flags))
    assert not star.covers(np.array([325.0, 335])).any()


def test_a_mask_that_is_mostly_set_marks_the_good_samples(saved):
    with pytest.warns(MomosWarning, match="taken to mark the good samples"):
        assert_one_jansky(saved("vac_wave[nm] flux[Jy] mask", NM, SPIKED, 1 * ~BAD))


@pytest.mark.parametrize(("name", "flags"), [("telluric_mask", BAD * 1), ("quality", ONE)])
def test_other_flags_hide_nothing(saved, name, flags):
    assert spectrum(saved(f"vac_wave[nm] flux[Jy] {name}", NM, ONE, flags)).covers(NM).all()


def test_arms_under_their_own_headers_are_joined(saved):
    blue = "vac_wave[nm] flux[Jy]\n" + rows(NM[:35], ONE[:35])
    assert_one_jansky(
        saved(blue + "flux[mJy] air_wave[A]", 1e3 * ONE[30:], 10 * vacuum_to_air(NM[30:]))
    )


@pytest.mark.parametrize(
    ("note", "medium"),
    [
        ("# wavelengths (nm) of the lamp in the vacuum tank", None),
        ("# wavelengths from an air-cooled lamp", None),
        ("# wavelengths not corrected to vacuum", None),
        ("# air wavelengths of the lamp in the vacuum tank", "air"),
        ("# Wavelengths in vacuum Angstroms", "vacuum"),
        ("# VACUUM = False", "air"),
        ("# in air", "air"),
    ],
)
def test_a_medium_counts_only_as_that_of_wavelengths(note, medium):
    assert noted_medium(note) == medium


@pytest.mark.parametrize(
    ("note", "units"),
    [
        ("# Wavelengths are in Angstroms (air), flux in mJy.", (u.AA, u.mJy)),
        ("# WavelengthUnit = nm\n# flux units: 1e-3 Jy", (u.nm, u.mJy)),
        ("# Wavelength: 550 nm\n# flux: 3631 Jy\n# wavelength step in nm", (None, None)),
        ("# Wavelength (nm): 550\n# flux (Jy) x 1e3", (None, None)),
    ],
)
def test_comments_may_give_units(note, units):
    assert (noted_unit(note, AXIS), noted_unit(note, FLUX)) == units


@pytest.mark.parametrize("form", ["votable", "ascii.mrt", "ascii.ecsv"])
def test_tables_that_describe_themselves(tmp_path, form):
    table = Table({"wave": vacuum_to_air(NM).round(6) * u.nm, "flux": SPIKED * u.Jy, "dq": BAD * 1})
    table["wave"].description = "Air wavelength"
    table.write(path := tmp_path / "table.dat", format=form)
    assert_one_jansky(path)


SVO = """<?xml version="1.0"?>
<VOTABLE version="1.1"><INFO name="QUERY_STATUS" value="OK"/><RESOURCE type="results"><TABLE>
<PARAM name="filterID" value="Lab/Notch" datatype="char" arraysize="*"/>
<PARAM name="WavelengthMean" value="5500" unit="Angstrom" ucd="em.wl" datatype="float"/>
<FIELD name="Wavelength" ucd="em.wl" unit="Angstrom" datatype="float"/>
<FIELD name="Transmission" ucd="phys.transmission" unit="" datatype="float"/>
<DATA><TABLEDATA>
<TR><TD>5000</TD><TD>0</TD></TR><TR><TD>5500</TD><TD>0.8</TD></TR><TR><TD>6000</TD><TD>0</TD></TR>
</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>
"""
SVO_ROWS = "5000 0\n5500 0.8\n6000 0\n"


@pytest.mark.parametrize(
    "text",
    [
        SVO,
        "# filterID: Lab/Notch\n# WavelengthUnit: Angstrom\n# WavelengthEff: 5500\n" + SVO_ROWS,
        "# WavelengthUnit Angstrom\n# WavelengthUCD em.wl\n# WavelengthMean 5500\n" + SVO_ROWS,
        "# SVO Filter Profile Service\n# Wavelength(Angstrom) Transmission\n" + SVO_ROWS,
    ],
)
def test_svo_filters(tmp_path, text):
    (path := tmp_path / "Lab.Notch").write_text(text)
    assert read_filter(path, (400, 800))(np.array([525, 550])) == pytest.approx([0.4, 0.8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SVO[:-60], "not valid VOTable"),
        ('<VOTABLE><INFO name="QUERY_STATUS" value="ERROR"/></VOTABLE>', "holds no table"),
        (SVO.replace("<TABLEDATA>", '<FITS><STREAM href="rows.fits"/></FITS>'), "another file"),
    ],
)
def test_votables_without_their_rows_are_refused(tmp_path, text, message):
    (path := tmp_path / "filter.xml").write_text(text)
    with pytest.raises(MomosError, match=message):
        read_filter(path, (400, 800))
