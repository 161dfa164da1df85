"""Mercury's lines, under headings that are missing, repeated or wrong."""

import numpy as np
import pytest

from momos.errors import MomosWarning
from momos.sources.atlas import load_atlas
from momos.units import air_to_vacuum, vacuum_to_air

AIR = np.array([365.0158, 404.6565, 435.8335, 546.0750, 576.9610, 579.0670])
VACUUM = np.array([365.1198, 404.7708, 435.9560, 546.2268, 577.1210, 579.2276])
CADMIUM_AIR = np.array([467.8149, 479.9912, 508.5822, 643.8470])
STRENGTH = [90, 120, 125, 60, 10, 9]


def rows(*columns, between=" "):
    return "".join(between.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.fixture
def atlas(tmp_path):
    def load(text, **options):
        (tmp_path / "lines.txt").write_text(text)
        return load_atlas(tmp_path / "lines.txt", **options)

    return load


@pytest.mark.parametrize(
    ("header", "column", "message"),
    [
        ("# lamp in the vacuum tank", AIR, "is taken to be in nm in air"),
        ("# wavelengths (nm), lamp in the vacuum tank", AIR, "is taken to be in nm in air"),
        ("vacuum wavelength [nm]", AIR, "says that it is in vacuum, but .* in air"),
        ("vacuum wavelength [nm]", AIR.round(2), "says that it is in vacuum"),
        ("air wavelength [A]", 10 * VACUUM, "says that it is in air, but .* in vacuum"),
        ("air wavelength [nm]", 10 * AIR, "says that it is in nm, but .* Angstrom"),
    ],
)
def test_our_own_lines_tell_the_medium(atlas, header, column, message):
    with pytest.warns(MomosWarning, match=message):
        assert atlas(f"{header}\n{rows(column)}").wavelength_nm == pytest.approx(VACUUM, abs=6e-3)


def test_thorium_is_known_too(atlas):
    thorium = load_atlas("thar").wavelength_nm[::20]
    with pytest.warns(MomosWarning, match="says that it is in vacuum"):
        found = atlas("vacuum wavelength [nm]\n" + rows(vacuum_to_air(thorium).round(4)))
    assert found.wavelength_nm == pytest.approx(thorium, abs=1e-4)


def test_an_option_stands_against_our_own_lines(atlas):
    with pytest.warns(MomosWarning, match="in air, .* but is read as told by `medium`"):
        assert atlas(rows(AIR), wave_unit="nm", medium="vacuum").wavelength_nm == pytest.approx(AIR)


def test_lines_of_unknown_lamps_are_believed(atlas):
    random = np.random.default_rng(5)
    for size in [2, 3, 5, 10, 30, 300] * 5:
        lines = np.unique(random.uniform(350, 850, size).round(random.integers(1, 5)))
        assert atlas("vacuum wavelength [nm]\n" + rows(lines)).wavelength_nm == pytest.approx(lines)


@pytest.mark.parametrize(
    "text",
    [
        rows(range(1, 7), 10 * AIR),
        rows(range(6), AIR, between=","),
        rows([3, 7, 8, 15, 40, 41], AIR),
        rows([f"{n}." for n in range(1, 7)], AIR, STRENGTH),
        rows([f"{n})" for n in range(1, 7)], AIR),
        rows([211.3, 480.9, 701.2, 1405.5, 1620.1, 1633.8], AIR),
        "line value\n" + rows(range(1, 7), AIR),
    ],
)
def test_the_wavelengths_need_not_come_first(atlas, text):
    with pytest.warns(MomosWarning, match="taken"):
        assert atlas(text).wavelength_nm == pytest.approx(VACUUM, abs=2e-4)


@pytest.mark.parametrize(
    "header", ["air wavelength [nm]", "No. air wavelength [nm]", "# Wavelength in air (nm)"]
)
def test_a_running_number_is_neither_wavelength_nor_strength(atlas, header):
    found = atlas(f"{header}\n{rows(range(1, 5), CADMIUM_AIR)}")
    assert found.wavelength_nm == pytest.approx(air_to_vacuum(CADMIUM_AIR))
    assert found.strength.tolist() == [1] * 4


def test_a_heading_of_two_words_is_not_two_headings(atlas):
    found = atlas("air wavelength [nm]\n" + rows(CADMIUM_AIR, [400, 500, 600, 700]))
    assert found.wavelength_nm == pytest.approx(air_to_vacuum(CADMIUM_AIR))


NIST = "element,sp_num,obs_wl_{}(nm),intens,\n"
PLAIN = """---------------------------------------
 Ion  |  Observed  |    Ritz    | Rel. |
      | Wavelength | Wavelength | Int. |
      |  {0} (nm)  |  {0} (nm)  | (?)  |
---------------------------------------
"""


@pytest.mark.parametrize(
    ("headers", "row"),
    [
        ([NIST.format(m) for m in ("vac", "air", "vac")], 'Cd,1,"=""{}""","=""5""",\n'),
        ([PLAIN.format(m) for m in ("Vac", "Air", "Vac")], " Cd I | {} | 1.5 | 5 |\n"),
        (["# vacuum wavelength [nm]\n", "# air wavelength [nm]\n", "# vacuum\n"], "{}\n"),
        (["# vacuum\nwave[nm] intensity\n", "# air\n", "# vacuum\n"], "{} 5\n"),
    ],
)
def test_the_medium_changes_with_each_header(atlas, headers, row):
    parts = [[184.9499, 194.2273], CADMIUM_AIR, [2058.69]]
    text = "".join(h + "".join(map(row.format, p)) for h, p in zip(headers, parts, strict=True))
    expected = np.r_[parts[0], air_to_vacuum(CADMIUM_AIR), parts[2]]
    assert atlas(text).wavelength_nm == pytest.approx(expected, abs=1e-6)
