"""Whole reductions of a bench with real line shapes, which shares no code with the simulator."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from lab import GAUSSIAN, Lab, Lines, MeasuredLines, score

import momos
from momos.cli.running import run
from momos.errors import CalibrationError, MomosError, MomosWarning
from momos.plots import plot

HUMPED = Lines(hump=0.06, hump_at=-5)


class Bench:
    def __init__(self, folder, lab):
        self.folder, self.lab = folder, lab
        self.instrument = lab.instrument(folder / "lab.toml")
        self.flat, self.flat_truth = self.expose("flat", lab.flat(), 8)
        self.lamp, _ = self.expose("lamp", lab.lamp(), 25)

    def expose(self, name, light, seconds, lab=None, **options):
        path, seed = self.folder / f"{name}.h5", sum(name.encode())
        return path, (lab or self.lab).expose(path, light, seconds, seed, **options)


def assert_right(spectra, truth, lab, totals=0.012):
    found = score(spectra, truth, lab)
    assert found["usable"] > 0.98
    assert abs(found["mean"]) < 0.12
    assert 0.9 < found["deviation"] < 1.1
    assert found["ghost"] < 5
    assert np.abs(found["totals"]).max() < totals
    assert found["wavelength"] < 0.05


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """Lines with a floor and a hump, and more false counts than starlight."""
    bench = Bench(tmp_path_factory.mktemp("bench"), Lab(HUMPED, dark_rate=6))
    lab, bench.calibration = bench.lab, bench.folder / "cal.fits"
    darks = [bench.expose(name, 0 * lab.flat(), 80)[0] for name in ("dark1", "dark2")]
    lasers = [bench.expose(f"laser{nm}", lab.laser(), 2, wavelength=nm)[0] for nm in (500, 700)]
    words = ["calibrate", "--flat", bench.flat, "--lamp", bench.lamp, "--dark", *darks]
    words += ["--lasers", *lasers, "--instrument", bench.instrument, "-o", bench.calibration]
    assert run([*map(str, words), "--quiet"]) == 0
    bench.star, bench.star_truth = bench.expose("star", lab.star(), 150)
    return bench


def test_a_faint_star_under_airglow_comes_back(bench):
    assert_right(momos.extract(bench.star, bench.calibration), bench.star_truth, bench.lab, 0.015)


@pytest.mark.parametrize("method", ["likelihood", "boundaries"])
def test_the_flat_passes_its_own_extraction(bench, method):
    spectra = momos.extract(bench.flat, bench.calibration, method=method)
    assert_right(spectra, bench.flat_truth, bench.lab)


def test_a_dim_order_is_not_lit_by_its_neighbours(bench):
    path, truth = bench.expose("dim", bench.lab.flat(300) * [[1], [0.05], [1], [1]], 20)
    found = score(momos.extract(path, bench.calibration), truth, bench.lab)
    # The wings of the others put over twice its own light there.
    assert abs(found["totals"][1]) < 0.08
    assert 0.9 < found["deviation"] < 1.1


def test_the_file_holds_the_shape_and_the_dark_and_older_readers_refuse_it(bench):
    with fits.open(bench.calibration) as hdus:
        assert hdus[0].header["FORMATV"] == 2
        found, true = hdus["DARK"].data[0].sum(axis=1), 6 * bench.lab.traits[4]
    assert np.median(found / true) == pytest.approx(1, abs=0.03)
    assert np.corrcoef(found, true)[0, 1] > 0.98


def test_the_report_draws_the_shape_over_the_flat(bench):
    axes = plot(bench.calibration, kind="shape").axes[0]
    data, model = (next(x for x in axes.lines if x.get_gid() == gid) for gid in ("data", "model"))
    filled = data.get_ydata() > 200
    assert axes.get_yscale() == "log"
    assert data.get_ydata()[filled].min() < 0.05 * data.get_ydata().max()
    np.testing.assert_allclose(model.get_ydata()[filled], data.get_ydata()[filled], rtol=0.3)


def test_a_new_flat_keeps_the_shape_that_the_lamp_showed_and_the_dark(bench):
    old = momos.Calibration.read(bench.calibration)
    new = momos.calibrate(bench.expose("again", bench.lab.flat(), 5)[0], reuse=old)
    np.testing.assert_array_equal(new.msf.tables[0].weights, old.msf.tables[0].weights)
    assert_right(momos.extract(bench.star, new), bench.star_truth, bench.lab, 0.015)


def test_false_counts_that_the_dark_lacks_are_named(bench):
    lab = replace(bench.lab, dark_rate=12)
    path, truth = bench.expose("noisier", lab.star(), 60, lab)
    with pytest.warns(MomosWarning, match="more than the dark"):
        spectra = momos.extract(path, bench.calibration)
    assert np.abs(score(spectra, truth, lab)["totals"]).max() < 0.05


def test_without_a_dark_false_counts_are_fitted_and_a_dark_can_be_added(bench):
    old = momos.Calibration.read(bench.calibration)
    bare = replace(old, msf=replace(old.msf, dark=None))
    with pytest.warns(MomosWarning, match=r"has false counts.*`dark`"):
        found = score(momos.extract(bench.star, bare), bench.star_truth, bench.lab)
    assert found["usable"] > 0.98
    assert np.abs(found["totals"]).max() < 0.04
    added = momos.calibrate(reuse=bare, dark=bench.folder / "dark1.h5")
    assert_right(momos.extract(bench.star, added), bench.star_truth, bench.lab, 0.02)


def widened(rows):
    rows["wavelength"] += np.random.default_rng(0).normal(0, 0.05, len(rows))
    return rows


def with_large_pulses(rows):
    rows["wavelength"][::12] = -5.5
    return rows


@pytest.mark.parametrize(
    ("edit", "cause"), [(widened, "% wider than in the flat"), (with_large_pulses, "are larger")]
)
def test_a_disagreement_is_given_its_cause(bench, edit, cause, recwarn):
    path, _ = bench.expose("changed", bench.lab.flat(500), 10, edit=edit)
    try:
        momos.extract(path, bench.calibration)
        messages = [str(each.message) for each in recwarn]
    except CalibrationError as refusal:
        messages = [str(refusal)]
    assert any(cause in message for message in messages), messages


def test_exposures_in_the_wrong_role_are_refused(bench):
    options = {"instrument": bench.instrument}
    with pytest.raises(CalibrationError, match="light seems to have reached it"):
        momos.calibrate(bench.flat, bench.lamp, dark=bench.flat, **options)
    with pytest.raises(MomosError, match="needs `flat`"):
        momos.calibrate(lamp=bench.lamp, reuse=bench.calibration, lasers=[bench.flat])
    with pytest.raises(CalibrationError, match="several peaks"):
        momos.calibrate(bench.flat, reuse=bench.calibration, lasers=[bench.flat])


def test_a_saturated_lamp_is_named(bench):
    lamp, _ = bench.expose("glare", bench.lab.lamp(300_000), 0.1)
    try:
        with pytest.warns(MomosWarning) as caught:
            momos.calibrate(lamp=lamp, reuse=bench.calibration)
        message = str(caught[0].message)
    except CalibrationError as refusal:
        message = str(refusal)
    assert "glare.h5 is saturated" in message


def test_a_floor_is_not_taken_for_a_long_tail(tmp_path):
    """A tail would be followed under the threshold, and put the totals 1.5 to 2% high."""
    design = Path(__file__).parents[1] / "formats" / "v2" / "instrument.toml"
    changes = {"faults.dark_rate": "0 Hz", "faults.riding_share": 0}
    instrument = momos.Instrument.load(design).replace(changes)
    flat, lamp = (
        momos.simulate(name, tmp_path / f"{name}.h5", instrument=instrument, seed=seed)
        for seed, name in enumerate(["flat", "lamp"])
    )
    found = momos.extract(flat, momos.calibrate(flat, lamp)).counts.value.sum(axis=-1)
    np.testing.assert_allclose(found, momos.read_truth(flat).counts.sum(axis=-1), rtol=0.005)


def test_an_order_that_is_not_listed_is_modelled_and_reported(tmp_path):
    bench = Bench(tmp_path, Lab(GAUSSIAN, listed=(2, 4), seed=1))
    with pytest.warns(MomosWarning, match=r"does not list, in order 5 \(1\d\.\d%\)"):
        momos.calibrate(
            bench.flat, bench.lamp, instrument=bench.instrument, output=tmp_path / "c.fits"
        )
    star, truth = bench.expose("star", bench.lab.star(), 150)
    spectra = momos.extract(star, tmp_path / "c.fits")
    assert spectra.counts.shape == (1, 3, 512)
    assert_right(spectra, truth, bench.lab)


def test_the_measured_lines_reduce(shared_data, tmp_path):
    bench = Bench(tmp_path, Lab(MeasuredLines(shared_data / "measured")))
    calibration = momos.calibrate(bench.flat, bench.lamp, instrument=bench.instrument)
    star, truth = bench.expose("star", bench.lab.star(), 150)
    assert_right(momos.extract(star, calibration), truth, bench.lab)
