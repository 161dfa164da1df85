import json
import os

import astropy.units as u
import h5py
import numpy as np
import pytest
import tables

from momos import sources
from momos.errors import MomosError, MomosWarning
from momos.events.exposure import open_exposure
from momos.instrument import Instrument
from momos.instrument.instrument import parse_toml
from momos.simulation import drawing
from momos.simulation.simulate import simulate
from momos.simulation.truth import read_truth

FAULTS = {
    "slope_fall": 0.2,
    "tail_fraction": 0.1,
    "dead_fraction": 0.1,
    "hot_fraction": 0.05,
    "shift": 2,
    "cosmic_ray_rate": "5 Hz",
}


def peaks(seen):
    return seen.truth.counts.sum(axis=1).max(axis=-1)


def options(path):
    with h5py.File(path) as file:
        return json.loads(file["momos"].attrs["provenance"])["options"]


def test_pytables_reads_the_layout_of_the_mkid_pipeline(observe, small):
    seen = observe(seconds=2.5, instrument=small(spectrograph={"fibers": 2}))
    with tables.open_file(seen.path) as file:
        table = file.root.photons.photontable
        assert table.colnames == ["resID", "time", "wavelength", "weight"]
        assert table.nrows == table.attrs.NROWS == seen.simulation.photons > 2 * 65_536
        np.testing.assert_array_equal(table.read(), seen.rows)
        resid = file.root.beammap.map[40, 1]
        assert len(table.read_where(f"resID == {resid}")) == seen.counts[1, 40]
        assert file.root.beammap.flag.shape == (64, 2)
        attrs = table.attrs
        assert (attrs.EXPTIME, attrs.UNIXEND - attrs.UNIXSTR, attrs.dead_time) == (2.5, 2.5, 10)
        assert (attrs.min_wavelength, attrs.max_wavelength) == (330, 850)
        assert attrs.energy_resolution == pytest.approx(1239.842 / 600 / 15)
    assert np.all(np.diff(seen.rows["resID"].astype(np.int64) * 2**32 + seen.time) > 0)
    assert np.all(seen.rows["weight"] == 1)


def test_faults_live_only_in_the_truth_and_the_table_is_whole_without_it(observe, small, read_rows):
    instrument = small(faults=FAULTS)
    seen = observe(instrument=instrument)
    stored = read_truth(seen.path)
    assert stored.instrument == instrument
    for name in ("wave", "counts", "center", "sigma", "dead", "hot", "bursts"):
        np.testing.assert_array_equal(getattr(stored, name), getattr(seen.truth, name))
    with h5py.File(seen.path, "r+") as file:
        del file["truth"]
        assert parse_toml(file["momos"].attrs["instrument"], "table") == small()
        assert not file["beammap/flag"][()].any()
    np.testing.assert_array_equal(read_rows(seen.path).rows, seen.rows)
    assert open_exposure(seen.simulation).rows == len(seen.rows)
    with pytest.raises(MomosError, match="holds no truth"):
        read_truth(seen.path)


def test_truth_refuses_missing_damaged_and_unrelated_tables(observe, small, tmp_path):
    first, other = observe().path, observe(instrument=small(detector={"seed": 1})).path
    (tmp_path / "cut.h5").write_bytes(first.read_bytes()[:5000])
    for given, cause in [
        (tmp_path / "none.h5", "no file"),
        (tmp_path / "cut.h5", "truncated"),
        ([], "No photon table"),
        ([first, other], "different instruments"),
    ]:
        with pytest.raises(MomosError, match=cause):
            read_truth(given)


def test_a_seed_gives_the_same_bytes_on_any_number_of_threads(observe, small, monkeypatch):
    monkeypatch.setattr(drawing, "BLOCK_ROWS", 20_000)
    instrument = small(faults=FAULTS)
    files = [observe("flat", 5, instrument, threads=n).path.read_bytes() for n in (1, 2, 7)]
    assert files[0] == files[1] == files[2]
    assert observe("flat", 5, instrument, seed=1).path.read_bytes() != files[0]


@pytest.mark.parametrize("lamp", ["flat", "lamp"])
def test_lamps_are_scaled_to_the_peak_rate(lamp, observe):
    assert peaks(observe(lamp, 2)) == pytest.approx(2000)
    for rate in (50 * u.Hz, 50 * u.count / u.s, 3000 * u.photon / u.min, "50 Hz"):
        assert peaks(observe(lamp, 2, peak_rate=rate)) == pytest.approx(100)


def test_a_star_too_bright_is_warned_of_and_rescaled_only_on_request(observe, star):
    faint = observe(star(1), 0.1)
    with pytest.warns(MomosWarning, match="too bright.*`peak_rate`"):
        bright = observe(star(2000), 0.1)
    np.testing.assert_allclose(bright.truth.counts, 2000 * faint.truth.counts)
    assert options(bright.path)["rescaled_by"] == [1]
    scaled = observe(star(2000), 0.1, peak_rate=500 * u.Hz)
    assert options(scaled.path)["rescaled_by"] == pytest.approx(50 / peaks(bright))


def test_five_fibers_have_their_own_source_detector_and_alignment(observe, small, star):
    faults = {"shift": [0, 0, 3, 0, 0], "reversed": [False, False, False, True, False]}
    instrument = small(spectrograph={"fibers": 5}, faults=faults)
    seen = observe([star(10), star(30), star(10), star(10), "flat"], 5, instrument)
    counts, wave = seen.truth.counts, seen.truth.wave
    np.testing.assert_allclose(counts[1], 3 * counts[0])
    np.testing.assert_allclose(wave[2, :, 3:], wave[0, :, :-3])
    np.testing.assert_allclose(counts[3, :, ::-1], counts[0])
    assert peaks(seen)[4] == pytest.approx(5000)
    assert np.abs(seen.truth.center[1] / seen.truth.center[0] - 1).max() > 0.1
    mean = counts.sum(axis=1) / (1 + counts.sum(axis=1) * 2e-6)
    assert np.std((seen.counts - mean) / np.sqrt(mean)) == pytest.approx(1, abs=0.15)


def test_rescaling_keeps_fibers_comparable(observe, small, star):
    instrument = small(spectrograph={"fibers": 2}, faults={"shift": [0, 40]})
    flat = observe(["flat", sources.flat()], instrument=instrument).truth.counts
    np.testing.assert_allclose(flat[1, :3, 40:], flat[0, :3, :-40], rtol=1e-3)
    pair = small(spectrograph={"fibers": 2})
    stars = observe([star(1), star(4)], instrument=pair, peak_rate=800 * u.Hz)
    np.testing.assert_allclose(peaks(stars), [200, 800])


def test_a_dark_source_gives_an_empty_table_with_a_warning(observe, star):
    with pytest.warns(MomosWarning, match="No light"):
        assert observe(star(0)).simulation.photons == 0
    with pytest.raises(MomosError, match="no peak rate"):
        observe(star(0), peak_rate=1 * u.Hz)


def test_an_exposure_past_the_clock_becomes_several_files(tmp_path, small, read_rows):
    simulation = simulate(
        "flat",
        tmp_path / "night.h5",
        instrument=small(faults={"cosmic_ray_rate": "0.01 Hz"}),
        exptime=9000.5 * u.s,
        peak_rate=0.5 * u.Hz,
        light_curve=([0, 9000.5] * u.s, [0, 2]),
    )
    assert sorted(os.listdir(tmp_path)) == ["night_000.h5", "night_001.h5", "night_002.h5"]
    exposure = open_exposure(simulation)
    assert (exposure.exptime, exposure.span, exposure.rows) == (9000.5, 9000.5, simulation.photons)
    for path, length in zip(simulation.paths, [3600, 3600, 1800.5], strict=True):
        seen, truth = read_rows(path), read_truth(path)
        assert seen.time.max() / 1e6 == pytest.approx(length - 0.5, abs=0.5)
        expected = truth.counts.sum() + 32 * len(truth.bursts)
        assert len(seen.rows) == pytest.approx(expected, abs=4 * np.sqrt(expected))
    whole = read_truth(simulation.paths[::-1])
    np.testing.assert_allclose(whole.counts, simulation.truth.counts)
    np.testing.assert_allclose(whole.bursts, simulation.truth.bursts)
    with pytest.raises(MomosError, match="3 files"):
        os.fspath(simulation)


def test_the_files_of_one_exposure_share_no_noise_and_a_stale_one_is_named(
    tmp_path, small, read_rows
):
    (tmp_path / "a_002.h5").touch()
    with pytest.warns(MomosWarning, match=r"a_002\.h5 is not part"):
        paths = simulate(
            "flat", tmp_path / "a.h5", instrument=small(), exptime=2 * u.h, peak_rate=0.1 * u.Hz
        ).paths
    first, second = (read_rows(path).counts[0] for path in paths)
    assert np.std((first - second) / np.sqrt(first + second)) == pytest.approx(1, abs=0.3)


def test_the_longest_single_file_reaches_the_end_of_the_clock(observe):
    assert observe(seconds=4294, peak_rate=0.2 * u.Hz).time.max() > 4293e6


def test_progress_rises_to_its_total(observe, monkeypatch):
    monkeypatch.setattr(drawing, "BLOCK_ROWS", 5000)
    reports = []
    seen = observe(progress=lambda *report: reports.append(report))
    _, done, total = zip(*reports, strict=True)
    assert len(done) > 10
    assert list(done) == sorted(done)
    assert done[-1] == total[-1] == pytest.approx(len(seen.rows), rel=0.02)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"exptime": -1 * u.s}, "positive"),
        ({"exptime": 20}, "no unit"),
        ({"exptime": 1 * u.yr}, "exptime must be from"),
        ({"exptime": 1 * u.ns}, "exptime must be from"),
        ({"seed": -1}, "seed"),
        ({"seed": 0.5}, "seed"),
        ({"peak_rate": 0 * u.Hz}, "positive"),
        ({"peak_rate": 1e30 * u.Hz}, "past the limit"),
        ({"peak_rate": 1e7 * u.Hz, "exptime": 2e5 * u.s}, r"limit is 1e\+13"),
        ({"source": ["flat", "flat"]}, "2 sources for 1 fibers"),
        ({"source": "flta"}, "neither a file nor"),
        ({"sky": "cloudy"}, "sky must be"),
        ({"threads": 0}, "threads"),
        (
            {
                "instrument": Instrument().replace("faults.cosmic_ray_rate=1 kHz"),
                "exptime": u.h * 1,
            },
            "cosmic-ray bursts",
        ),
    ],
)
def test_refusals_leave_nothing(change, cause, tmp_path):
    with pytest.raises(MomosError, match=cause):
        simulate(**{"source": "flat", "output": tmp_path / "a.h5"} | change)
    assert not os.listdir(tmp_path)


def test_a_star_beside_a_sky_fiber_must_be_under_the_sky(tmp_path):
    pair = Instrument.load().replace({"spectrograph.fibers": 2, "detector.pixels": 64})
    options = {"instrument": pair, "exptime": 1 * u.ms, "overwrite": True}
    with pytest.warns(MomosWarning, match="stars beside it get no airglow"):
        simulate(["blackbody", "sky"], tmp_path / "pair.h5", **options)
    simulate(["blackbody", "sky"], tmp_path / "pair.h5", sky=True, **options)
    simulate(["lamp", "sky"], tmp_path / "pair.h5", **options)


def test_a_seed_draws_the_photons_that_the_first_release_drew(observe, small):
    faults = {"tail_fraction": 0.2, "hot_fraction": 0.1, "dead_fraction": 0.1}
    run = observe(instrument=small(faults=faults | {"cosmic_ray_rate": "20 Hz"}))
    assert len(run.rows) == 38132
    assert (run.time.sum(), run.phase.sum()) == pytest.approx((19106111053, -14578.00733), rel=1e-8)
