"""Each fault of the readout, against the same photons drawn without it."""

import astropy.units as u
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import momos
from momos._ext.draw import ROW
from momos.simulation.readout import ridden


@pytest.fixture
def sound(observe):
    return observe()


def test_the_gain_follows_its_track_and_the_truth_is_at_its_mean(observe, small, sound):
    moved = observe(instrument=small(faults={"gain_drift": [-0.03, 0.05, 0.01]}))
    track = np.interp(sound.time, [0, 5e5, 1e6], [0.97, 1.05, 1.01])
    np.testing.assert_allclose(moved.phase / sound.phase, track, rtol=1e-6)
    np.testing.assert_allclose(moved.truth.center / sound.truth.center, 1.02)
    np.testing.assert_allclose(moved.truth.sigma / sound.truth.sigma, 1.02)


def test_the_gain_scatters_between_pixels(observe, small, sound):
    moved = observe(instrument=small(faults={"gain_drift": -0.03, "gain_scatter": 0.02}))
    own = (moved.truth.center / sound.truth.center)[0, 0]
    np.testing.assert_allclose(moved.phase / sound.phase, own[sound.pixel], rtol=1e-6)
    assert own.mean() == pytest.approx(0.97, abs=0.008)
    assert own.std() == pytest.approx(0.02, rel=0.3)


def test_a_ramp_and_an_outage_run_on_through_the_files_of_a_long_exposure(
    small, read_rows, tmp_path
):
    faults = {"gain_drift": [0, 0.2], "outages": {"start": "3000 s", "stop": "4000 s"}}
    options = {"exptime": 5000 * u.s, "peak_rate": 0.02 * u.Hz}
    sound = momos.simulate("flat", tmp_path / "a.h5", instrument=small(), **options)
    moved = momos.simulate("flat", tmp_path / "b.h5", instrument=small(faults=faults), **options)
    before, after = read_rows(sound.paths[1]), read_rows(moved.paths[1])
    kept = before.time >= 400e6
    ramp = 1 + 0.2 * (3600 + after.time / 1e6) / 5000
    np.testing.assert_allclose(after.phase / before.phase[kept], ramp, rtol=1e-6)
    for truth in (moved.truth, momos.read_truth(moved)):
        np.testing.assert_allclose(truth.center / sound.truth.center, 1.1)
        np.testing.assert_allclose(truth.live_time, 4000)


def test_the_gain_droops_with_the_rate_of_the_moment(observe, small):
    step = {"light_curve": ([0.5, 0.5] * u.s, [1, 4])}
    sound = observe("laser", **step)
    drooping = observe("laser", instrument=small(faults={"gain_droop": 0.02}), **step)
    expected = np.where(sound.time < 5e5, 0.98, 0.92)
    np.testing.assert_allclose(drooping.phase / sound.phase, expected, rtol=1e-6)


@given(st.lists(st.tuples(st.integers(1, 2), st.integers(0, 300), st.floats(-2, -1)), max_size=30))
def test_a_pulse_holds_what_is_left_of_every_earlier_one(pulses):
    rows = np.array([(*pulse, 1) for pulse in sorted(pulses)], ROW)
    resid, time = rows["resID"], rows["time"].astype(float)
    earlier = np.tri(len(rows)) * (resid[:, np.newaxis] == resid)
    expected = (earlier * np.exp((time - time[:, np.newaxis]) / 50)) @ rows["wavelength"]
    np.testing.assert_allclose(ridden(rows, 50), expected, rtol=1e-6)


@pytest.mark.parametrize("share", [1, -0.5])
def test_riding_moves_the_mean_height_as_campbell_says(observe, small, share):
    instant = {"dead_time": "0 us", "pileup_time": "0 us"}
    sound, riding = (
        observe("laser", instrument=small(detector=instant, faults=faults))
        for faults in ({}, {"pulse_decay_time": "0.1 ms", "riding_share": share})
    )
    assert riding.phase.mean() / sound.phase.mean() == pytest.approx(1 + share * 0.1, abs=0.004)


def test_outages_take_just_their_rows_and_leave_the_true_counts(observe, small):
    outages = [
        {"fiber": 1, "pixels": [8, 15]},
        {"pixels": [12, 40], "start": "0.5 s"},
        {"start": "400 ms", "stop": "600 ms"},
    ]
    pair = small(spectrograph={"fibers": 2})
    sound = observe(instrument=pair)
    broken = observe(instrument=pair.replace({"faults.outages": outages}))
    pixel, time = sound.pixel, sound.time
    lost = (sound.fiber == 1) & (pixel >= 8) & (pixel <= 15)
    lost |= (pixel >= 12) & (pixel <= 40) & (time >= 500_000)
    lost |= (time >= 400_000) & (time < 600_000)
    np.testing.assert_array_equal(broken.rows, sound.rows[~lost])
    np.testing.assert_array_equal(broken.truth.counts, sound.truth.counts)
    live = momos.read_truth(broken.path).live_time[:, [7, 8, 12, 40, 41]]
    np.testing.assert_allclose(live, [[0.8, 0.8, 0.4, 0.4, 0.8], [0.8, 0, 0, 0.4, 0.8]], atol=1e-9)


def test_repeats_put_rows_in_twice(observe, small, sound):
    doubled = observe(instrument=small(faults={"repeats": {"start": "0.2 s", "stop": "0.5 s"}}))
    copies = 1 + ((sound.time >= 200_000) & (sound.time < 500_000))
    np.testing.assert_array_equal(doubled.rows, np.repeat(sound.rows, copies))
    assert doubled.simulation.photons == len(doubled.rows)


def test_an_overrun_is_in_the_rows_but_not_in_the_header_or_the_truth(observe, small, sound):
    longer = observe(instrument=small(faults={"overrun": "1 s"}))
    np.testing.assert_array_equal(longer.rows[longer.time < 1e6], sound.rows)
    assert len(longer.rows) / len(sound.rows) == pytest.approx(2, rel=0.02)
    np.testing.assert_array_equal(longer.truth.counts, sound.truth.counts)
    with h5py.File(longer.path) as file:
        assert file["photons/photontable"].attrs["EXPTIME"] == 1


def test_exchanged_pixels_carry_each_others_resids(observe, small, sound):
    mixed = observe(instrument=small(faults={"exchanged_pairs": 5}))
    before, after = (np.bincount(run.pixel, run.phase) / run.counts[0] for run in (sound, mixed))
    wrong = mixed.truth.exchanged[0]
    assert wrong.sum() == 10
    np.testing.assert_array_equal(before != after, wrong)
    np.testing.assert_allclose(np.sort(after[wrong]), np.sort(before[wrong]), rtol=0.04)
    assert np.abs(after / before - 1).max() > 0.15
    assert np.all(np.diff(mixed.rows["resID"].astype(int)) >= 0)


def test_a_dark_fiber_keeps_only_its_dark_counts(observe, small):
    faults = {"fiber_throughput": [1, 0.5, 0], "dark_rate": "10 Hz"}
    run = observe(instrument=small(spectrograph={"fibers": 3}, faults=faults))
    light = run.truth.counts.sum(axis=(1, 2))
    np.testing.assert_allclose(light / light[0], [1, 0.5, 0])
    np.testing.assert_allclose(run.counts.sum(axis=1), light + 640, rtol=0.02, atol=120)


def test_hot_pixels_switch_and_the_others_do_not_notice(observe, small):
    faults = {"hot_fraction": 0.1, "hot_rate": "2000 Hz"}
    steady = observe("laser", 8, small(faults=faults), peak_rate=50 * u.Hz)
    switching = small(faults=faults | {"hot_switch_time": "0.5 s"})
    run = observe("laser", 8, switching, peak_rate=50 * u.Hz)
    hot = run.truth.hot[0]
    np.testing.assert_array_equal(run.rows[~hot[run.pixel]], steady.rows[~hot[steady.pixel]])
    counts = np.histogram2d(run.pixel, run.time, [np.arange(65), np.linspace(0, 8e6, 401)])[0]
    is_on = counts[hot] > 7
    assert is_on.mean() == pytest.approx(0.5, abs=0.15)
    assert np.diff(is_on).sum() == pytest.approx(6 * 16, rel=0.3)
    assert counts[hot][~is_on].mean() == pytest.approx(1, abs=0.25)
    assert np.all(np.diff(run.pixel * 10**7 + run.time) > 0)


def test_nothing_but_the_truth_tells_of_the_faults(observe, small, sound):
    faults = {"gain_drift": 0.02, "exchanged_pairs": 4, "outages": {"stop": "0.1 s"}}
    faults |= {"overrun": "1 s", "fiber_throughput": 0.5, "dark_rate": "1 Hz"}

    def told(path):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
            headers = {name: dict(file[name].attrs) for name in names if "truth" not in name}
            del headers["photons/photontable"]["NROWS"]
            return repr(headers), file["beammap/map"][()].tolist()

    assert told(observe(instrument=small(faults=faults)).path) == told(sound.path)
