"""Faults in time, made by editing the rows of a lab's tables, and products held to the truth."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
from lab import Lab, score

import momos
from momos.errors import MomosError, MomosWarning
from momos.quality import Quality

LAB = Lab(dead_time=50e-6, dark_rate=5)
HOT = {40: [(1, 2), (6, 6.5)], 200: [(2, 9)], 201: [(0, 3)], 333: [(4, 4.01), (9, 10)]}


@dataclass(frozen=True)
class Table:
    """An exposure of ten seconds that is drawn once, and written again with each fault."""

    path: Path
    rows: np.ndarray
    truth: np.ndarray

    @classmethod
    def expose(cls, folder, light, seed):
        path = folder / f"{seed}.h5"
        truth = LAB.expose(path, light, 10, seed)
        with h5py.File(path) as file:
            return cls(path, file["photons/photontable"][:], truth)

    @property
    def time(self):
        return self.rows["time"] / 1e6

    @property
    def pixel(self):
        return self.rows["resID"].astype(int) - 10_000

    def during(self, start, stop):
        return (self.time >= start) & (self.time < stop)

    def write(self, rows, gaps=None, **attributes):
        path = self.path.with_name(f"edit{len(list(self.path.parent.iterdir()))}.h5")
        LAB._write(path, rows, 10)
        with h5py.File(path, "a") as file:
            file["photons/photontable"].attrs.update(attributes)
            if gaps is not None:
                file["momos/gaps"] = gaps
        return path

    def without(self, lost, **options):
        return self.write(self.rows[~lost], **options)

    def with_noise(self):
        """Add the triggers of hot pixels, whose heights are those of real photons."""
        rng, rows = np.random.default_rng(3), [self.rows]
        for pixel, spans in HOT.items():
            for start, stop in spans:
                noise = rng.choice(self.rows[self.pixel == pixel], int(200 + 900 * (stop - start)))
                noise["time"] = rng.uniform(start, stop, len(noise)) * 1e6
                noise["wavelength"] += rng.normal(0, 1e-3, len(noise))
                rows.append(noise)
        return np.concatenate(rows)


def in_order(rows, column):
    return rows[np.argsort(rows[column].astype(np.uint64) << np.uint64(32) | rows["time"])]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("live")


@pytest.fixture(scope="module")
def flat(folder):
    return Table.expose(folder, LAB.flat(600), 1)


@pytest.fixture(scope="module")
def lamp(folder):
    return Table.expose(folder, LAB.lamp(), 2)


@pytest.fixture(scope="module")
def star(folder):
    return Table.expose(folder, LAB.flat(100), 3)


@pytest.fixture(scope="module")
def dark(folder):
    return Table.expose(folder, LAB.flat(0), 4)


@pytest.fixture(scope="module")
def calibration(folder, flat, lamp, dark):
    instrument = LAB.instrument(folder / "lab.toml")
    return momos.calibrate(flat.path, lamp.path, dark=dark.path, instrument=instrument, threads=1)


@pytest.fixture(scope="module")
def sound(star, calibration):
    return extract(star.path, calibration, None)


def extract(path, calibration, warning, function=momos.extract, **options):
    """Run a reduction that must give just this warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MomosWarning)
        result = function(path, calibration, threads=1, **options)
    messages = [str(each.message) for each in caught]
    assert len(messages) == bool(warning), messages
    assert not warning or warning in messages[0]
    return result


def assert_right(spectra, truth, usable=0.98):
    found = score(spectra, truth, LAB)
    assert found["usable"] >= usable
    assert abs(found["mean"]) < 0.1
    assert 0.9 < found["deviation"] < 1.1
    assert found["ghost"] < 5
    assert abs(np.average(found["totals"], weights=truth.sum(axis=1))) < 0.01


def assert_steady(curve, truth, calibration, bins):
    known = curve["quality"] == 0
    assert known.sum() == bins
    rate = truth[calibration.quality[0] == 0].sum() / 10
    pulls = ((curve["rate"].value - rate) / curve["rate_error"].value)[known]
    assert abs(pulls.mean()) < 0.1 + 3 / np.sqrt(bins)
    assert abs(pulls.std() - 1) < 3 / np.sqrt(2 * bins)


def test_a_sound_exposure_is_left_exactly_as_it_was(star, calibration, sound):
    unchecked = extract(star.path, calibration, None, check_live_time=False)
    np.testing.assert_array_equal(sound.counts, unchecked.counts)
    assert sound.good_times.value.tolist() == [[0, 10]]
    assert_right(sound, star.truth)


def test_nothing_recorded_for_three_seconds(star, calibration, tmp_path):
    path = star.without(star.during(4, 7))
    spectra = extract(path, calibration, "the whole array recorded nothing for 3 s of 10 s")
    assert_right(spectra, star.truth)
    spectra.write(tmp_path / "out.fits")
    again = momos.Spectra.read(tmp_path / "out.fits")
    assert again.exposure == 10 * u.s
    np.testing.assert_allclose(again.good_times.value, [[0, 4], [7, 10]], atol=1e-3)
    curve = extract(path, calibration, "nothing", momos.light_curve, time_bin=0.1 * u.s)
    assert_steady(curve, star.truth, calibration, bins=70)
    as_light = extract(path, calibration, "fewer than the dark", check_live_time=False)
    assert score(as_light, star.truth, LAB)["totals"] == pytest.approx([-0.3] * 4, abs=0.02)
    with pytest.warns(MomosWarning), pytest.raises(MomosError, match="gap in the recording"):
        momos.extract(path, calibration, time_range=[5, 6] * u.s)


@pytest.fixture(scope="module")
def half_stops(star):
    return star.without((star.pixel >= 256) & (star.time > 4.33))


def test_half_the_array_stops(star, half_stops, calibration):
    spectra = extract(half_stops, calibration, "256 pixels (256-511) stopped recording")
    assert_right(spectra, star.truth)
    assert spectra.live_time.value[0, [255, 256]] == pytest.approx([10, 4.3], abs=0.04)
    late = extract(half_stops, calibration, "stopped", time_range=[5, 10] * u.s)
    assert np.all(late.quality[0, :, 256:] & Quality.DEAD)
    assert_right(late, star.truth / 2, usable=0.4)
    assert_right(extract(half_stops, calibration, None, time_range=[0, 4] * u.s), star.truth * 0.4)


def test_time_bins_when_half_the_array_stops(star, half_stops, calibration, tmp_path):
    options = {"time_bin": 0.25 * u.s, "output": tmp_path / "series.fits"}
    extract(half_stops, calibration, "stopped", momos.extract_series, **options)
    series = momos.Series.read(tmp_path / "series.fits")
    assert_right(series[:], star.truth)
    assert_right(series[:16], star.truth * 0.4)
    assert_right(series[20:], star.truth / 2, usable=0.4)
    assert np.all(series[30].quality[0, :, 256:] & Quality.NO_DATA)
    assert_steady(series.light_curve(), star.truth, calibration, bins=40)
    curve = extract(half_stops, calibration, "stopped", momos.light_curve, time_bin=20 * u.ms)
    assert_steady(curve, star.truth, calibration, bins=500)
    band = np.sort(LAB.wavelength[0, [400, 500]]) * u.nm
    options = {"time_bin": 1 * u.s, "band": band}
    curve = extract(half_stops, calibration, "stopped", momos.light_curve, **options)
    for each in (curve, series.light_curve(band)[::4]):
        assert each["quality"].tolist() == [0] * 5 + [Quality.NO_DATA] * 5


@pytest.fixture(scope="module")
def eclipse(star, dark):
    """The star goes out at once for three seconds, and leaves the dark counts."""
    rows = np.r_[star.rows[~star.during(6, 9)], dark.rows[dark.during(6, 9)]]
    return Table(star.write(rows), rows, 0.7 * star.truth)


def test_a_total_eclipse_is_no_fault_and_its_floor_is_zero(eclipse, calibration):
    series = extract(eclipse.path, calibration, None, momos.extract_series, time_bin=1 * u.s)
    assert_right(series[:], eclipse.truth)
    curve = extract(eclipse.path, calibration, None, momos.light_curve, time_bin=1 * u.s)
    for each in (curve, series.light_curve()):
        assert abs(each["counts"] / each["error"])[6:9].max() < 4


def test_pixels_that_miss_an_eclipse_are_scaled_by_the_light(eclipse, calibration):
    path = eclipse.without((eclipse.pixel < 200) & (eclipse.time > 5))
    assert_right(extract(path, calibration, "200 pixels (0-199)"), eclipse.truth)


def test_scattered_pixels_stop_each_at_its_own_time(star, calibration):
    rng = np.random.default_rng(1)
    stops = np.where(rng.random(LAB.pixels) < 0.25, rng.uniform(1, 9, LAB.pixels), 10)
    path = star.without(star.time > stops[star.pixel])
    spectra = extract(path, calibration, f"{np.sum(stops < 10)} pixels")
    assert_right(spectra, star.truth)
    np.testing.assert_allclose(spectra.live_time.value[0], stops, atol=0.2)


def test_hot_spans_are_cut_from_spectra_and_lists(star, calibration):
    path = star.write(in_order(star.with_noise(), "resID"))
    spectra = extract(path, calibration, "4 pixels (40, 200-201, 333) fired on noise")
    assert_right(spectra, star.truth)
    assert not spectra.quality[0, 1:3, list(HOT)].any()
    left = [10 - np.diff(spans).sum() for spans in HOT.values()]
    np.testing.assert_allclose(spectra.live_time.value[0, list(HOT)], left, atol=0.25)
    photons = extract(path, calibration, "noise", momos.photon_list)
    listed, drawn = np.bincount(photons["pixel"]), np.bincount(star.pixel)
    assert listed[200] == pytest.approx(0.3 * drawn[200], rel=0.2)
    assert listed[100] == drawn[100]


@pytest.mark.parametrize("order", ["appended", "time", "resID"])
def test_rows_that_are_there_twice_count_once(star, calibration, sound, order, monkeypatch):
    monkeypatch.setattr("momos.events.repeats.PART_ROWS", 200_000)
    rows = np.r_[star.rows, star.rows[star.during(2, 5)]]
    path = star.write(rows if order == "appended" else in_order(rows, order))
    warning = f"{star.during(2, 5).sum():,} of the {len(rows):,} rows"
    np.testing.assert_array_equal(extract(path, calibration, warning).counts, sound.counts)
    if order == "time":
        assert len(extract(path, calibration, warning, momos.photon_list)) == len(star.rows)


def test_a_stretch_of_pixels_that_never_fires_is_flagged(star, calibration):
    path = star.without((star.pixel >= 100) & (star.pixel < 228))
    spectra = extract(path, calibration, "128 pixels (100-227) never fired")
    assert np.flatnonzero(spectra.quality[0, 1] & Quality.DEAD).tolist() == [*range(100, 228)]
    assert_right(spectra, star.truth, usable=0.7)


def test_so_is_a_pixel_that_is_hot_throughout(star, calibration):
    noise = np.tile(star.rows[star.pixel == 300], 9)
    noise["time"] = np.random.default_rng(0).choice(10**7, len(noise), replace=False)
    spectra = extract(star.write(np.r_[star.rows, noise]), calibration, None)
    assert np.flatnonzero(spectra.quality[0, 1] & Quality.HOT).tolist() == [300]


def test_the_lines_and_empty_pixels_of_a_lamp_are_not(calibration, tmp_path):
    replace(LAB, dark_rate=0).expose(tmp_path / "lamp.h5", LAB.lamp(), 2, 5)
    spectra = extract(tmp_path / "lamp.h5", calibration, "fewer than the dark")
    assert not np.any(spectra.quality & (Quality.DEAD | Quality.HOT))


def test_gaps_that_the_table_lists(star, calibration):
    """They are too brief to be found, and the photons in half of them are still there."""
    starts = np.arange(0, 10**7, 20_000)
    gaps = [(10_000 + pixel, t, t + 5000) for pixel in range(100) for t in starts]
    gaps += [(-1, 3_000_000, 4_000_000), (7, 0, 10**7)]
    lost = (star.pixel < 50) & (star.rows["time"] % 20_000 < 5000)
    spectra = extract(star.without(lost, gaps=gaps), calibration, "by the table's own account")
    assert_right(spectra, star.truth)
    assert spectra.live_time.value[0, [0, 99, 100]] == pytest.approx([6.75, 6.75, 9])
    with pytest.raises(MomosError, match="three whole numbers"):
        momos.extract(star.write(star.rows, gaps=[(1, 2)]), calibration)


@pytest.mark.parametrize("order", ["time", "resID"])
def test_the_pipelines_extra_second(star, calibration, sound, order):
    def part(start, seconds):
        rows = star.rows[star.during(start, start + seconds + 1)]
        rows["time"] -= start * 10**6
        return star.write(in_order(rows, order), EXPTIME=seconds, UNIXSTR=1_700_000_000 + start)

    for paths in ([part(0, 9)], [part(3, 3), part(0, 3), part(6, 3)]):
        options = {"function": momos.extract_series, "time_bin": 1 * u.s}
        series = extract(paths, calibration, "one second more", **options)
        assert series.exposure.value.tolist() == [1] * 10
        np.testing.assert_allclose(series[:].counts.value, sound.counts.value, atol=0.01)
        assert_steady(series.light_curve(), star.truth, calibration, bins=10)


def test_a_flat_a_lamp_and_a_dark_with_faults(folder, star, flat, lamp, dark, calibration):
    rows = flat.with_noise()
    pixel, time = rows["resID"] - 10_000, rows["time"] / 1e6
    lost = (pixel >= 256) & (time > 5) | (pixel % 3 > 0) & (pixel < 150) & (time < 4)
    paths = flat.write(rows[~lost]), lamp.without(lamp.during(1, 4))
    short = dark.without((dark.pixel < 300) & (dark.time > 4))
    with pytest.warns(MomosWarning, match="stopped recording|on noise|recorded nothing"):
        faulty = momos.calibrate(*paths, dark=short, instrument=folder / "lab.toml", threads=1)
    usable = faulty.quality[0] == 0
    assert usable.sum() > 0.98 * np.sum(calibration.quality == 0)
    pulls = ((faulty.flat_rate[0] - flat.truth / 10) / faulty.flat_rate_error[0])[usable]
    assert abs(pulls.mean()) < 0.1
    assert abs(pulls).max() < 5
    in_lamp = np.nansum(calibration.lamp_counts)
    assert np.nansum(faulty.lamp_counts) == pytest.approx(0.7 * in_lamp, rel=0.02)
    assert_right(extract(star.path, faulty, None), star.truth)
