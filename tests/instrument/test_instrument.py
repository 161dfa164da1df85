import pickle
import tomllib
from contextlib import suppress

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momos.errors import MomosError
from momos.instrument import Instrument
from momos.instrument.instrument import parse_toml

ON_BLAZE = Instrument.load()
KEYS = list(ON_BLAZE._values())
ODD = {
    "name": 'étoile "2"',
    "bandpass": [0.4 * u.um, 9000 * u.AA],
    "filters": [],
    "grating.diffraction_angle": 0.3 * u.rad,
    "spectrograph.fibers": 2,
    "detector.dead_time": (0.1 + 0.2) * u.ms,
    "detector.trigger_threshold": "1e-19 J",
    "detector.seed": np.int64(2**62 + 1),
    "faults.shift": np.array([1.5, -3]),
    "faults.reversed": [np.True_, False],
    "faults.hot_rate": 3 / u.min,
}


def test_the_defaults_are_the_on_blaze_preset():
    assert Instrument() == ON_BLAZE == Instrument.load("ON-BLAZE")
    assert Instrument.load(ON_BLAZE) is ON_BLAZE
    assert (ON_BLAZE.shape, Instrument.load("off-blaze").shape) == ((1, 5, 2048), (1, 4, 2048))


@pytest.mark.parametrize(
    "instrument", [ON_BLAZE, Instrument.load("off-blaze"), ON_BLAZE.replace(ODD)]
)
def test_toml_and_pickle_round_trips_are_exact(instrument, tmp_path):
    instrument.write(tmp_path / "a b.toml")
    assert Instrument.load(tmp_path / "a b.toml") == instrument
    assert pickle.loads(pickle.dumps(instrument)) == instrument
    with pytest.raises(MomosError, match="exists"):
        instrument.write(tmp_path / "a b.toml")


def test_nominal_drops_the_faults_and_nothing_else():
    faulty = ON_BLAZE.replace({"faults.shift": 5, "detector.resolving_power": 8})
    assert faulty.nominal() == ON_BLAZE.replace({"detector.resolving_power": 8})
    assert "faults" not in faulty.nominal().to_toml()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_needs_only_what_differs_and_may_be_saved_any_way(encoding, tmp_path):
    path = tmp_path / "bench.toml"
    path.write_bytes('[Detector]\r\nPixel_Size = "15 µm"\r\n[faults]\r\n'.encode(encoding))
    expected = ON_BLAZE.replace({"name": "bench", "detector.pixel_size": 15 * u.um})
    assert Instrument.load(path) == expected


def test_filter_files_are_found_beside_the_instrument_file(tmp_path):
    (tmp_path / "a.toml").write_text('filters = ["cold", "window.csv"]')
    assert Instrument.load(tmp_path / "a.toml").filters == ("cold", str(tmp_path / "window.csv"))


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("detector.resolving_power=12", 12),
        (" Detector.Resolving_Power = .5e2 ", 50),
        ("detector.pixels=1e3", 1000),
        ("detector.dead_time=20 us", 20 * u.us),
        ("detector.dead_time=20us", 20 * u.us),
        ('detector.dead_time="0.02 ms"', 0.02 * u.ms),
        ("detector.phase_unit=DEG", "deg"),
        ("spectrograph.orders=[4, 10]", (4, 10)),
        ("spectrograph.orders=4,10", (4, 10)),
        ("bandpass=[400 nm, 0.8 um]", (400 * u.nm, 0.8 * u.um)),
        ('bandpass=["400 nm", "800 nm"]', (400 * u.nm, 800 * u.nm)),
        ("faults.shift=-12.5", (-12.5,)),
        ("faults.reversed=True", (True,)),
        ("faults.cosmic_ray_rate=2 /s", 2 * u.Hz),
        ("filters=[]", ()),
        ("filters=a=b, c.csv", ("a=b, c.csv",)),
        ("name=bench 2", "bench 2"),
    ],
)
def test_forms_of_a_setting(setting, value):
    name = setting.partition("=")[0].strip().lower()
    assert ON_BLAZE.replace([setting])._values()[name] == value


def test_keys_that_depend_on_each_other_change_together():
    changed = ON_BLAZE.replace(["faults.shift=[1, 2]", "spectrograph.fibers=2"])
    assert changed == ON_BLAZE.replace({"faults": {"shift": (1, 2)}, "spectrograph": {"fibers": 2}})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("detector.resolving_powr=12", "Did you mean detector.resolving_power"),
        ("resolving_power=12", "spectrograph.resolving_power or detector.resolving_power"),
        ("zzz=1", "The keys: name, bandpass"),
        ("detector=3", "Unknown instrument key detector"),
        ("detector.pixels", "KEY=VALUE"),
        ("detector.dead_time=10", "detector.dead_time = 10 has no unit"),
        ("detector.dead_time=10 nm", "wrong kind of unit"),
        ("detector.dead_time=soon", "a number and a unit"),
        ("detector.dead_time=inf us", "finite"),
        ("detector.dead_time=-1 us", "must be from 0"),
        ("detector.dead_time=[1 us, 2 us]", "detector.dead_time"),
        ("detector.resolving_power=12 nm", "without a unit"),
        ("detector.resolving_power=nan", "must be a number"),
        ("detector.resolving_power=true", "must be a number"),
        ("detector.resolving_power=0", "must be from 1"),
        ("detector.resolving_power=1" + "0" * 400, "must be from 1"),
        ("detector.pixels=100.5", "whole number"),
        ("detector.pixels=1000000", "from 16 to 65536"),
        ("detector.phase_unit=turns", "one of pi, rad, deg"),
        ("faults.reversed=maybe", "true or false"),
        ("name=3", "must be text"),
        ("spectrograph.orders=[9, 5]", "lower one first"),
        ("spectrograph.orders=5", r"\[first, last\]"),
        ("spectrograph.orders=[1, 121]", "121 orders; the limit is 120"),
        (["detector.pixels=65536", "spectrograph.fibers=64"], "past the limit"),
        ("faults.shift=[1, 2]", "one for each of 1 fibers"),
        ("faults.shift=[]", "needs one value"),
        ("grating.incidence_angle=1 deg", "past the zeroth order"),
        ("grating.incidence_angle=89 deg", "behind the grating"),
        ("grating.groove_spacing=100 nm", "all outside the bandpass"),
        ("bandpass=[600 nm, 600 nm]", "bandpass"),
        (
            [
                "grating.incidence_angle=-10 deg",
                "grating.diffraction_angle=45 deg",
                "grating.blaze_angle=85 deg",
            ],
            "grooves face away",
        ),
    ],
)
def test_refused_settings(settings, cause):
    with pytest.raises(MomosError, match=cause):
        ON_BLAZE.replace(settings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[detector]\npixel_size = 20 um", "line 2.*goes in quotes"),
        ("# nothing", "holds no instrument keys"),
        ("[detecter]\npixels = 100", "Did you mean detector.pixels"),
        ("[camera]", "Unknown instrument key camera"),
        ("[[detector]]\npixels = 100", "Unknown instrument key detector"),
        ('format_version = 2\nname = "a"', "Upgrade momos"),
        ('format_version = "one"', "no valid format version"),
    ],
)
def test_refused_files_are_named(text, cause, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(MomosError, match=rf"bad\.toml.*{cause}"):
        Instrument.load(tmp_path / "bad.toml")


@pytest.mark.parametrize("name", ["onblaze", "", "x" * 5000, None, 3])
def test_what_is_neither_file_nor_preset_is_refused(name):
    with pytest.raises(MomosError, match=r"neither a file nor a preset \(on-blaze, off-blaze\)"):
        Instrument.load(name)


UNITS = st.sampled_from(["nm", "mm", "deg", "us", "eV", "Hz", "m2", "mag", "dex(nm)", "%"])
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=5)
    | st.builds("{} {}".format, st.floats() | st.integers(0, 900), UNITS),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=3,
)


@settings(max_examples=200)
@given(st.sampled_from(KEYS), VALUES, st.booleans())
def test_any_value_is_refused_in_words_or_survives_the_round_trip(name, value, as_text):
    changed = None
    with suppress(MomosError):
        changed = ON_BLAZE.replace(f"{name}={value}" if as_text else {name: value})
    if changed is not None:
        assert parse_toml(changed.to_toml(), "text") == changed
        assert np.isfinite(changed.blaze_efficiency).all()


@pytest.mark.parametrize(
    ("text", "filters"),
    [
        ('bandpass = ["400 nm", "800 nm"]', ("cold",)),
        ('bandpass = ["600 nm", "1500 nm"]', ()),
        ('bandpass = ["600 nm", "1500 nm"]\nfilters = ["cold"]', ("cold",)),
    ],
)
def test_the_cold_filter_is_the_default_only_within_its_bandpass(text, filters):
    assert parse_toml(text, "file").filters == filters


def test_keys_later_than_the_first_release_are_written_only_if_set():
    written = tomllib.loads(ON_BLAZE.replace("faults.shift=2").to_toml())
    assert len(written["detector"]) == 11
    assert len(written["telescope"]) == 3
    assert len(written["faults"]) == 13
    assert "chips = 4" in ON_BLAZE.replace("detector.chips=4").to_toml()


def test_spans_and_lines_are_set_as_tables_and_survive_the_round_trip():
    changed = ON_BLAZE.replace(
        [
            'faults.outages=[{pixels = [0, 127]}, {fiber = 0, start = "3 s", stop = "0.1 min"}]',
            'faults.repeats={start = "1 s"}',
            "faults.measured_lines=[run2/a_405.9nm.csv, 978 NM.txt]",
        ]
    )
    faults = changed.faults
    assert [span.pixels for span in faults.outages] == [(0, 127), None]
    assert (faults.outages[1].stop, faults.repeats[0].start) == (6 * u.s, 1 * u.s)
    assert [line.wavelength.value for line in faults.measured_lines] == [405.9, 978]
    assert parse_toml(changed.to_toml(), "text") == changed


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("faults.outages={start = 3}", "faults.outages.start"),
        ("faults.outages=[{start = 3 s}]", "takes tables with the keys"),
        ("faults.outages={pixel = 3}", "fiber, pixels, start, stop"),
        ('faults.repeats={start = "3 s", stop = "2 s"}', "faults.repeats.stop must come after"),
        ("faults.outages={pixels = [0, 2048]}", "off the array"),
        ("faults.outages={fiber = 1}", "off the array"),
        ("faults.measured_lines=blue.csv", "does not give one wavelength"),
        ('faults.measured_lines={file = "blue.csv"}', "faults.measured_lines.wavelength"),
        ("faults.fiber_throughput=[1, 0]", "one for each of 1 fibers"),
        ("faults.exchanged_pairs=1025", "more than 2048 pixels"),
        ("faults.gain_drift=[]", "needs a value"),
        (["faults.tail_fraction=0.6", "faults.floor_fraction=0.6"], "over 1"),
    ],
)
def test_refused_faults(setting, cause):
    with pytest.raises(MomosError, match=cause):
        ON_BLAZE.replace(setting)


@pytest.mark.parametrize(
    "density", ["316 /mm", "316 lines/mm", "316 l/mm", "3160 gr per cm", 316 / u.mm]
)
def test_a_builders_terms_are_stored_as_release_1_0_has_them(density):
    built = Instrument.load("off-blaze").replace(
        {"grating.groove_density": density, "telescope.diameter": "800 cm"}
    )
    assert u.isclose(built.grating.groove_spacing, 3164.556962 * u.nm)
    assert u.isclose(built.telescope.area, 50.265482 * u.m**2)
    assert u.isclose(built.telescope.diameter, 8 * u.m)
    assert "density" not in built.to_toml()
    assert "\ndiameter" not in built.to_toml()


def test_a_value_given_in_two_ways_is_refused():
    with pytest.raises(MomosError, match="say the same thing"):
        Instrument.load().replace({"telescope": {"diameter": "8 m", "area": "50 m2"}})
