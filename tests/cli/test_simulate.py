from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from momos import Instrument, MomosError, read_truth, simulate, sources
from momos.cli.light import SourceText, parse_sources

BRIEF = "--instrument small.toml --exptime 0.01 -o out.h5"


def expected(source, settings=(), **options):
    instrument = Instrument.load("small.toml").replace(settings)
    return simulate(source, "api.h5", instrument=instrument, exptime=10 * u.ms, **options).truth


def test_a_seed_gives_one_file_whatever_the_threads_and_the_unit_of_time(momos):
    line = "simulate flat --instrument small.toml"
    momos(f"{line} --seed 3 --exptime 0.25 --threads 1 -o a.h5")
    momos(f"{line} --seed 3 --exptime '250 ms' -o b.h5")
    momos(f"{line} --seed 4 --exptime 0.25 -o c.h5")
    assert Path("a.h5").read_bytes() == Path("b.h5").read_bytes() != Path("c.h5").read_bytes()


@pytest.mark.parametrize("rate", ["300", "'0.3 kHz'", "'300 ct/s'"])
def test_peak_rate(momos, rate):
    momos(f"simulate flat {BRIEF} --peak-rate {rate}")
    assert read_truth("out.h5").counts.sum(axis=1).max() == pytest.approx(3)


def test_each_fiber_has_its_own_parameters_and_shares_the_rest(momos):
    momos(
        "simulate blackbody:temperature=4000,radial-velocity=30 blackbody:radius=2,distance=900 "
        f"sky {BRIEF} --set spectrograph.fibers=3 --temperature 9000 --magnitude 14 --band r "
        "--on-sky --airmass 2 --pwv 9"
    )
    sky = sources.sky(airmass=2, pwv=9 * u.mm)
    stars = [
        sources.blackbody(4000 * u.K, magnitude=14, band="r", radial_velocity=30 * u.km / u.s),
        sources.blackbody(9000 * u.K, radius=2 * u.R_sun, distance=900 * u.pc),
    ]
    truth = expected([*stars, sky], ["spectrograph.fibers=3"], sky=sky)
    np.testing.assert_allclose(read_truth("out.h5").counts, truth.counts)


def test_a_bare_spectrum_with_a_filter_and_a_light_curve(momos):
    np.savetxt("bare.txt", np.c_[np.linspace(3000, 9000, 50), np.full(50, 0.01)])
    Path("half.csv").write_text("wavelength [nm],transmission\n300,0.5\n900,0.5\n")
    Path("rise.csv").write_text("time [s],factor\n0,0\n0.01,6\n")
    units = "--wave-unit AA --flux-unit Jy --medium vacuum"
    momos(f"simulate bare.txt {units} --filter half.csv --light-curve rise.csv {BRIEF}")
    plain = expected(sources.spectrum("bare.txt", wave_unit="AA", flux_unit="Jy", medium="vacuum"))
    np.testing.assert_allclose(read_truth("out.h5").counts, 0.5 * 3 * plain.counts, rtol=1e-6)


def test_atlas(momos):
    momos(f"simulate lamp --atlas ne {BRIEF}")
    np.testing.assert_allclose(read_truth("out.h5").counts, expected(sources.lamp("ne")).counts)


def test_phoenix_from_a_folder(momos, shared_data):
    folder = shared_data / "phoenix"
    line = f"simulate phoenix --phoenix-folder '{folder}' --temperature 5810 --log-g 4.5 {BRIEF}"
    status, _, err = momos.run(line)
    assert status == 0
    assert "momos: warning: " in err
    assert "PHOENIX" in momos("info out.h5")


def test_a_warning_is_one_line_even_when_quiet(momos):
    status, out, err = momos.run(f"simulate blackbody --magnitude 6 {BRIEF} --quiet")
    assert (status, out) == (0, "")
    assert err.startswith("momos: warning: ")
    assert err.count("\n") == 1


def test_a_sky_fiber_beside_a_star_in_space_is_warned_of(momos):
    result = momos.run(f"simulate blackbody sky --set spectrograph.fibers=2 {BRIEF}")
    assert "--on-sky" in result.err


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("flat --temperature 4000", "--temperature"),
        ("flat --atlas ne", "--atlas"),
        ("lamp --magnitude 0", "--magnitude"),
        ("lamp --atlas ne --medium air", "--medium"),
        ("blackbody --log-g 4", "--log-g"),
        ("blackbody --flux-unit Jy", "--flux-unit"),
        ("blackbody --radius 1 --distance 100 --band R", "--band"),
        ("blackbody:radius=1,distance=100,band=R", "band"),
        ("blackbody:magnitude=13 --magnitude 12", "--magnitude"),
        ("blackbody --airmass 2", "--on-sky"),
        ("blackbody --on-sky --skycalc-set incl_moon=Y", "--skycalc"),
        ("sky --light-curve a.csv", "--light-curve"),
        ("sky:airmass=2", "--airmass"),
        ("blackbody:temprature=4000", "temperature"),
        ("blackbody:magnitude=1,magnitude=2", "twice"),
        ("blackbody:4000", "blackbody:temperature=4000"),
        ("blackbody:magnitude=bright", "magnitude"),
        ("blackbody --temperature '4000 m'", "temperature"),
        ("blackbody --magnitude 12 --radius 1 --distance 10", "not both"),
        ("flat flat", "fibers"),
    ],
)
def test_an_option_without_effect_is_refused(momos, arguments, named):
    assert named in momos.refuses(f"simulate {arguments} {BRIEF}")


@pytest.mark.parametrize(
    "name", [r"C:\data\star.txt", "21:30,b=2.txt", "a:magnitude=3", "é [1] x.txt"]
)
def test_a_file_name_stays_whole(name, monkeypatch):
    monkeypatch.setattr("os.path.exists", lambda path: path == name)
    assert SourceText.parse(name) == SourceText(name, {})
    with_curve = SourceText.parse(rf"{name}:magnitude=9,light_curve=D:\a,b.csv")
    assert with_curve == SourceText(name, {"magnitude": "9", "light_curve": r"D:\a,b.csv"})


@given(st.lists(st.sampled_from(["blackbody", "band", "magnitude", *":,= 1~\\"])).map("".join))
def test_any_text_is_a_source_or_a_message(text):
    try:
        (source,) = parse_sources([text])
    except MomosError:
        return
    assert text.startswith(source.origin)
    assert set(source.parameters) <= set(source.keys)


def test_a_laser_and_a_dark_are_sources(momos):
    momos(f"simulate laser:wavelength=663 dark {BRIEF} --set spectrograph.fibers=2")
    truth = read_truth("out.h5")
    assert np.all(truth.wave[0] == 663)
    assert truth.counts.sum(axis=1).mean(axis=1) == pytest.approx([10, 0])


def test_a_target_is_under_the_sky_at_its_airmass(momos):
    site = ["telescope.latitude=-29 deg", "telescope.longitude=-70 deg"]
    momos(
        f"simulate blackbody {BRIEF} --set '{site[0]}' --set '{site[1]}' --pwv 9 "
        "--target 'WD 1' --ra 23:19:58.4 --dec -05:09:56 --start 2023-06-20T07:00"
    )
    place = {"ra": "23:19:58.4", "dec": "-05:09:56", "start": 1687244400}
    truth = expected("blackbody", site, sky=sources.sky(pwv=9 * u.mm), **place)
    np.testing.assert_array_equal(read_truth("out.h5").counts, truth.counts)
