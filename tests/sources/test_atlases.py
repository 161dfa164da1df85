import numpy as np
import pytest

from momos.errors import MomosError, MomosWarning
from momos.readers.line_lists import species_name
from momos.sources import lamp
from momos.sources.atlas import BUILT_IN, load_atlas

MERCURY_AIR = np.array([404.6565, 435.8335, 546.0750, 576.9610, 579.0670])
MERCURY_VACUUM = np.array([404.7708, 435.9560, 546.2268, 577.1210, 579.2276])
STRONG_LINES = {
    "hgar": 546.2268,
    "hg": 435.9560,
    "ar": 811.7542,
    "ne": 640.4018,
    "kr": 760.3638,
    "xe": 882.1832,
    "thar": 402.0265,
}


def nearest(atlas, wavelength):
    return np.abs(atlas.wavelength_nm - np.reshape(wavelength, (-1, 1))).argmin(axis=1)


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_atlases_are_in_vacuum_and_shine(instrument, name):
    atlas = load_atlas(name.upper())
    (line,) = nearest(atlas, STRONG_LINES[name])
    assert atlas.wavelength_nm[line] == pytest.approx(STRONG_LINES[name], abs=2e-4)
    assert atlas.strength[line] > np.percentile(atlas.strength, 90)
    assert np.all(np.diff(atlas.wavelength_nm) > 0)
    assert np.all(atlas.strength > 0)
    rate = lamp(name).photon_rate(np.linspace(200, 1200, 5000), instrument)
    assert rate.sum() == pytest.approx(atlas.strength.sum())


def test_argon_agrees_with_the_independent_list_in_thar():
    argon, thar = load_atlas("ar"), load_atlas("thar")
    offset = thar.wavelength_nm[nearest(thar, argon.wavelength_nm)] - argon.wavelength_nm
    assert np.mean(np.abs(offset) < 1e-3) > 0.93


@pytest.mark.parametrize(
    ("name", "vacuum_nm", "strength", "species"),
    [
        ("nist_hgar.csv", 546.2268, 6000, "Hg I"),
        ("nist_ar.csv", 811.7542, 35000, ""),
        ("nist_ne.csv", 640.4018, 20000, ""),
        ("nist_xe.csv", 400.5682, 10, ""),
        ("HgI_DeVeny_lines.dat", 546.2268, 28377, "Hg I"),
        ("ArI_DeVeny_lines.dat", 696.7352, 15530, "Ar I"),
    ],
)
def test_real_line_lists(shared_data, name, vacuum_nm, strength, species):
    atlas = load_atlas(shared_data / "lines" / name)
    (line,) = nearest(atlas, vacuum_nm)
    assert atlas.wavelength_nm[line] == pytest.approx(vacuum_nm, abs=2e-4)
    assert (atlas.strength[line], atlas.species[line]) == (strength, species)
    assert np.all(np.diff(atlas.wavelength_nm) > 0)
    assert np.all(atlas.strength > 0)


def test_a_nist_export_with_flags_and_blends(tmp_path):
    (path := tmp_path / "nist.csv").write_text(
        "element,sp_num,obs_wl_air(A),unc_obs_wl,intens,\n"
        'Hg,1,"=""5460.750""","=""0.001""","=""60*""",\n'
        'Hg,1,"=""5460.750""","=""0.001""","=""60*""",\n'
        'Hg,2,"=""""","=""""","=""5""",\n'
        'Ar,2,"=""4358.335+""","=""0.001""","=""(20)bl""",\n'
        'Hg,1,"=""4046.565""","=""0.001""","=""""",\n'
    )
    atlas = load_atlas(path)
    np.testing.assert_allclose(atlas.wavelength_nm, MERCURY_VACUUM[:3], atol=1e-4)
    assert atlas.strength.tolist() == [5, 20, 60]
    assert atlas.species.tolist() == ["Hg I", "Ar II", "Hg I"]


@pytest.mark.parametrize(
    ("column", "reading"),
    [(MERCURY_AIR, "nm in air"), (10 * MERCURY_VACUUM, "Angstrom in vacuum")],
)
def test_a_plain_column_of_known_lines_is_recognised_with_a_warning(saved, column, reading):
    with pytest.warns(MomosWarning, match=f"taken to be in {reading}"):
        atlas = load_atlas(saved("", column))
    np.testing.assert_allclose(atlas.wavelength_nm, MERCURY_VACUUM, atol=1e-4)


def test_a_plain_column_of_other_lines_needs_its_unit_and_medium(saved):
    cadmium = saved("", [467.8149, 479.9912, 508.5822, 643.8470], [1, 2, 3, 4])
    with pytest.raises(MomosError, match="give `wave_unit` and `medium`"):
        load_atlas(cadmium)
    with pytest.raises(MomosError, match="give `medium`"):
        load_atlas(cadmium, wave_unit="nm")
    atlas = load_atlas(cadmium, wave_unit="nm", medium="air")
    assert (atlas.wavelength_nm[-1], atlas.strength[-1]) == (pytest.approx(644.0249, abs=2e-4), 4)


@pytest.mark.parametrize(
    "headings",
    [
        "Upper energy [eV],air wavelength [nm]",
        "Energy [eV],line wavelength in air [nm]",
        "Ek (cm-1),air line [nm]",
        "ritz_wl_air(nm),obs_wl_air(nm)",
    ],
)
def test_the_best_named_column_holds_the_lines(saved, headings):
    atlas = load_atlas(saved(headings, MERCURY_AIR / 100, MERCURY_AIR))
    np.testing.assert_allclose(atlas.wavelength_nm, MERCURY_VACUUM, atol=1e-4)


def test_strengths_may_be_logarithms(saved):
    atlas = load_atlas(saved("air wave [nm],log10 intensity", [404.6, 435.8], [-1, 2]))
    np.testing.assert_allclose(atlas.strength, [0.1, 100])


def test_a_spreadsheets_thousands_are_read_and_its_total_is_refused(tmp_path):
    text = "ion,air wave [nm],intensity\nHg,404.6,1 200\nHg,435.8,4'000.5\n"
    (path := tmp_path / "lines.csv").write_text(text)
    assert load_atlas(path).strength.tolist() == [1200, 4000.5]
    path.write_text(text + "Total,840.4,5200.5\n")
    with pytest.raises(MomosError, match="line 4: 'Total' sums up"):
        load_atlas(path)


def test_what_is_no_atlas_is_refused(saved):
    with pytest.raises(MomosError, match="neither a file nor one of hgar"):
        load_atlas("argon")
    with pytest.raises(MomosError, match="line 1: 404,656 could be one wavelength"):
        load_atlas(saved("", [404, 435], [656, 833]))
    with pytest.raises(MomosError, match="line 3: a wavelength must be positive"):
        load_atlas(saved("air wave [nm]", [404.6, -1]))


def test_species_are_spelt_one_way():
    names = ["ArII", "HgI", "ar 2", "NI", "Ni", "Th"]
    assert list(map(species_name, names)) == ["Ar II", "Hg I", "Ar II", "N I", "Ni", "Th"]


def test_a_lamp_serves_as_an_atlas_with_the_units_it_was_given(tmp_path):
    np.savetxt(tmp_path / "lines.txt", 10 * MERCURY_AIR)
    atlas = load_atlas(lamp(tmp_path / "lines.txt", wave_unit="Angstrom", medium="air"))
    assert atlas.wavelength_nm == pytest.approx(MERCURY_VACUUM, abs=2e-4)
