import contextlib
import warnings

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos.errors import MomosError, MomosWarning
from momos.readers.labels import RELATIVE, noted_medium, stated_unit
from momos.readers.tables import read_numbers, read_table
from momos.units import air_to_vacuum, vacuum_to_air

FLAM = u.erg / u.s / u.cm**2 / u.AA
HEADER = "wave [nm],flux [Jy]\n"
ROWS = "400.5,-1.25\n500,2000.5\n600.25,3\n"
SAVED = {
    "clean": HEADER + ROWS,
    "tabs": (HEADER + ROWS).replace(",", "\t"),
    "blanks": (HEADER + ROWS).replace(",", " "),
    "padded": (HEADER + ROWS).replace(",", " ,\t"),
    "semicolons": (HEADER + ROWS).replace(",", ";").replace(".", ","),
    "blanks, decimal commas": (HEADER + ROWS).replace(",", " ").replace(".", ","),
    "quoted decimal commas": HEADER + '"400,5","-1,25"\n500,"2.000,5"\n"600,25",3\n',
    "thousands": HEADER + '400.5,−1.25\n500,"2,000.5"\n600.25,3\n',
    "tabs as padding": "wave [nm]\t\tflux [Jy]\n400.5\t-1.25\n500\t\t2000.5\n600.25\t3\n",
    "title": "2024 run\nExposure,20\n\n" + HEADER + ROWS + "End of data\n",
    "blank rows": HEADER + ",\n" + ROWS.replace("\n", "\n\n,\n"),
    "commented header": "# my star\n# " + HEADER + ROWS.replace("3\n", "3 # odd\n"),
    "units row": "wave,flux\nnm,Jy\n" + ROWS,
    "units twice": HEADER + "-,Jy\n" + ROWS,
    "repeated header": HEADER + ROWS.replace("500", HEADER + "500"),
    "trailing commas": HEADER + ROWS.replace("\n", ",\n"),
    "sep line": "sep=;\n" + (HEADER + ROWS).replace(",", ";"),
    "pipes": "|wave [nm]|flux [Jy]|\n|--|--|\n|400.5|-1.25|\n|500|2000.5|\n|600.25|3|\n",
    "ipac": "|wave|flux|\n|real|real|\n|nm|Jy|\n" + ROWS.replace(",", " "),
    "long labels": "Vacuum wavelength (nm) Flux density (Jy)\n" + ROWS.replace(",", " "),
    "fortran": "wave_nm flux_Jy\n4.005D+02 -1.25D0\n5D2 2000.5\n600.25 3.\n",
    "ecsv": "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: wave, unit: nm, datatype: float64}\n"
    "# - {name: flux, unit: Jy, datatype: float64}\nwave flux\n" + ROWS.replace(",", " "),
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_clean_table(saved, form):
    path = saved(SAVED[form])
    assert read_numbers(path).tolist() == [[400.5, -1.25], [500, 2000.5], [600.25, 3]]
    assert [stated_unit(label) for label in read_table(path).labels[:2]] == [u.nm, u.Jy]


@pytest.mark.parametrize("title", ["2024-01-05", "2024 run", "Hg198", "v1.0", "Lamp 3"])
def test_a_title_with_digits_is_no_mistyped_row(saved, title):
    assert read_numbers(saved(f"{title}\n404.6\n435.8\n546.1\n")).size == 3


def test_points_between_semicolons_may_mark_thousands(saved):
    with pytest.warns(MomosWarning, match="line 1: the point in .*000 is taken as decimal"):
        assert read_numbers(saved("1.000;12.000\n2.000;13.000\n"))[0].tolist() == [1, 12]
    assert read_numbers(saved("1.000;12.000\n2.000;0,5\n"))[0].tolist() == [1000, 12000]
    assert read_numbers(saved("1.000;12.000\n2.000;0.5\n"))[0].tolist() == [1, 12]


def test_one_column_with_decimal_commas_under_a_heading(saved):
    path = saved("air wavelength (nm)\n404,656\n435,83\n")
    assert read_numbers(path).tolist() == [[404.656], [435.83]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "400,1\n\n5OO,2\n600,3\n", "line 4: '5OO' in column 1 is not a number"),
        (HEADER + "#DIV/0!,1\n500,2\n600,3\n", "line 2: '#DIV/0!'"),
        (HEADER + "400,1\n500,5,2\n600,3\n700,4\n", "line 3: it has 3 cells"),
        (HEADER + "400,5,1,2\n500,5,2,3\n", "line 2: it has 4 cells under a header of 2"),
        ("a\tb\n1,234\t5\n2,345\t6\n", "line 2: the mark in 1,234 could be decimal"),
        ("1,5;1\n2.5;2\n3,5;3\n", "line 2: '2.5' .* decimal mark"),
        ("1,2\n3,\n5,6\n", "line 2: a number is missing"),
        (HEADER + "400,1\n500,1e308\n", "line 3: 1e308 is too large"),
        ("4O4.656\n435.8\n546.1\n", "line 1: '4O4.656'"),
        ("air wave [nm]\n404.656q\n435.8\n546.1\n", "line 2: '404.656q'"),
        ("wave [nm]\n#REF!\n435.8\n546.1\n", "line 2: '#REF!'"),
        ("404.6\n435.8\n546.1\n5?9.1\n", "line 4: '5"),
        ("wave [nm]\nabout 404.6\n435.8\n546.1\n", "line 2: it has 2 cells"),
        (HEADER, "no table of numbers"),
        ("", "no table of numbers"),
    ],
)
def test_what_is_wrong_or_ambiguous_names_file_line_and_cause(saved, text, message):
    with pytest.raises(MomosError, match=f"table.csv.* {message}"):
        read_numbers(saved(text))


@pytest.mark.parametrize(
    ("label", "unit"),
    [
        ("Flux (erg/s/cm2/AA)", FLAM),
        ("FLUX (ERGS/SEC/CM^2/A)", FLAM),
        ("f (erg cm**(-2) s**(-1) angstrom**(-1))", FLAM),
        ("flux [10⁻¹⁶ erg s⁻¹ cm⁻² Å⁻¹]", 1e-16 * FLAM),
        ("flux (1e-17erg/s/cm2/Ang)", 1e-17 * FLAM),
        ("flux [FLAM]", FLAM),
        ("flux [mJy]", u.mJy),
        ("flux [MJy]", u.MJy),
        ("Flux / 1e-17 (erg/s/cm2/A)", 1e-17 * FLAM),
        ("Flux/10^-17 [erg/s/cm2/A]", 1e-17 * FLAM),
        ("Flux in 10⁻¹⁷ [erg/s/cm2/A]", 1e-17 * FLAM),
        ("Flux / 1000 (mJy)", u.Jy),
        ("Flux x 1e17 (erg/s/cm2/A)", None),
        ("Flux x1000 (Jy)", None),
        ("Flux (erg/s/cm2/A) x 1e-17", None),
        ("Flux of HD 100 (Jy)", u.Jy),
        ("Irradiance (µW/cm²/nm)", u.uW / u.cm**2 / u.nm),
        ("E [uW/cm2/nm]", u.uW / u.cm**2 / u.nm),
        ("relative magnitude", None),
        ("counts", RELATIVE),
        ("λ / µm", u.um),
        ("Wavelength (air, Å)", u.AA),
        ("obs_wl_air(nm)", u.nm),
        ("frequency in THz", u.THz),
        ("T%", u.percent),
        ("flux_erg_s_cm2_A", None),
        ("FLUX (MJY)", None),
        ("wavelength", None),
    ],
)
def test_units_in_headings(label, unit):
    assert stated_unit(label) == (None if unit is None else u.Unit(unit))


def test_only_a_comment_on_wavelengths_gives_the_medium():
    assert noted_medium("# Wavelengths are in air\n# airmass 1.2") == "air"
    assert noted_medium("# Air Force lamp, run 3") is None
    assert noted_medium("# wavelengths from air to vacuum") is None


def test_air_and_vacuum_match_nist_and_invert():
    air, vacuum = [404.6565, 546.0750, 811.5311], [404.77081, 546.22675, 811.7542]
    np.testing.assert_allclose(air_to_vacuum(air), vacuum, atol=5e-5)
    wavelength = np.r_[121.6, np.geomspace(200.1, 5000, 300)]
    np.testing.assert_allclose(air_to_vacuum(vacuum_to_air(wavelength)), wavelength, rtol=1e-12)


@given(
    st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=1, max_size=8),
    st.sampled_from([",", ";", "\t", " ", "|"]),
)
def test_any_numbers_come_back(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "numbers.txt"
    path.write_text("\n".join(delimiter.join(map(repr, row)) for row in rows))
    with warnings.catch_warnings(action="ignore", category=MomosWarning):
        assert read_numbers(path).tolist() == [list(row) for row in rows]


@given(
    st.lists(st.sampled_from([*'0159.,;\t "#|-e\n\n', "wave", "flux", "[nm]", "nan"]), max_size=30)
)
def test_any_text_is_read_or_refused_with_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "jumble.txt"
    path.write_text("".join(pieces))
    with contextlib.suppress(MomosError, MomosWarning):
        assert np.isfinite(read_numbers(path)).all()
