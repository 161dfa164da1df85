"""The whole reduction at full size, judged against the simulation's truth."""

import shutil

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits

import momos
from momos import CalibrationError, Instrument, Quality, sources

BENCHES = {
    "on-blaze": ("on-blaze", "faults.shift=12"),
    "off-blaze": ("off-blaze", "faults.shift=-12 detector.phase_unit=rad"),
    "faulty": (
        "on-blaze",
        "detector.resolving_power=12 detector.phase_unit=deg faults.slope_fall=0.2 "
        "faults.dead_fraction=0.1 faults.hot_fraction=0.02 faults.shift=37 "
        "faults.focal_length_error=0.008 faults.cosmic_ray_rate=2Hz",
    ),
    "blended": ("on-blaze", "detector.resolving_power=8 faults.reversed=true"),
    "tailed": ("on-blaze", "detector.resolving_power=12 faults.tail_fraction=0.15"),
    "ten-orders": (
        "on-blaze",
        "detector.resolving_power=40 detector.pixels=1200 spectrograph.orders=[10,19] "
        "grating.groove_spacing=13500nm spectrograph.focal_length=420mm",
    ),
}


def load(name, *more):
    preset, settings = BENCHES[name]
    return Instrument.load(preset).replace([*settings.split(), *more])


def observe(folder, instrument, flat_time=20 * u.s):
    """Simulate a flat, a lamp, and a faint star under airglow made bright by a wide fiber."""
    dim = instrument.name == "off-blaze"
    star = sources.blackbody(5000 * u.K, magnitude=8 if dim else 13)
    wide = instrument.replace({"telescope.fiber_diameter": (400 if dim else 40) * u.arcsec})
    return (
        momos.simulate("flat", folder / "flat.h5", instrument=instrument, exptime=flat_time),
        momos.simulate("lamp", folder / "lamp.h5", instrument=instrument, seed=1),
        momos.simulate(star, folder / "star.h5", instrument=wide, seed=2, sky=True),
    )


def read_spectrum(target, calibration, path, **options):
    momos.extract(target, calibration, output=path, overwrite=True, **options)
    with fits.open(path, memmap=False) as hdus:
        return {name: hdus[name].data for name in ("WAVE", "DQ", "COUNTS", "ERR")}


def pixels_off(wave, true_wave):
    return (wave - true_wave) / np.gradient(true_wave, axis=-1)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("name", BENCHES)
def test_reduction_recovers_the_truth(name, tmp_path):
    flat, lamp, star = observe(tmp_path, load(name))
    calibration = momos.calibrate(flat, lamp)
    truth, usable = flat.truth, calibration.quality == 0
    faulty = np.broadcast_to((truth.dead | truth.hot)[:, np.newaxis], usable.shape)
    lit = (truth.counts > 300) & ~faulty
    assert np.abs((calibration.center - truth.center) / truth.sigma)[usable].max() < 0.75
    assert not usable[faulty].any()
    assert usable[lit].mean() >= 0.995
    assert calibration.msf.has_tail[0] == (name == "tailed")
    for method in ("likelihood", "boundaries"):
        spectrum = read_spectrum(star, calibration, tmp_path / "star.fits", method=method)
        good = spectrum["DQ"] == 0
        pull = (spectrum["COUNTS"] - star.truth.counts) / spectrum["ERR"]
        assert good[lit].mean() >= 0.995
        assert rms(pixels_off(spectrum["WAVE"], truth.wave)[lit]) < 0.05
        assert abs(pull[good & (star.truth.counts > 25)].mean()) < 0.1
        assert 0.9 < pull[good & (star.truth.counts > 25)].std() < 1.1
        assert pull[good].max() < 5
    flat.paths[0].unlink()


@pytest.mark.filterwarnings("ignore:No cosmic-ray bursts were removed")
def test_the_reference_tables_reduce(shared_data, tmp_path):
    folder = shared_data / "reference"
    calibration = momos.calibrate(
        folder / "flat.h5", folder / "lamp.h5", instrument="on-blaze", resids=folder / "resids.csv"
    )
    spectrum = read_spectrum(folder / "star.h5", calibration, tmp_path / "star.fits")
    truth = {
        name: fits.getdata(folder / "truth.fits", name) for name in ("WAVE", "CENTER", "SIGMA")
    }
    counts, good = fits.getdata(folder / "truth.fits", "COUNTS"), spectrum["DQ"] == 0
    assert np.abs((calibration.center - truth["CENTER"]) / truth["SIGMA"])[good].max() < 0.75
    assert good[counts > 50].mean() >= 0.99
    assert rms(pixels_off(spectrum["WAVE"], truth["WAVE"])[counts > 50]) < 0.15
    totals = [np.where(good, each, 0).sum(axis=2) for each in (spectrum["COUNTS"], counts)]
    np.testing.assert_allclose(*totals, rtol=0.08)


@pytest.fixture(scope="module")
def small():
    size = ["detector.pixels=700", "detector.pixel_size=58um", "spectrograph.resolving_power=1500"]
    return Instrument.load().replace(size)


@pytest.fixture(scope="module")
def tables(small, tmp_path_factory):
    return observe(tmp_path_factory.mktemp("small"), small, flat_time=5 * u.s)


@pytest.fixture(scope="module")
def calibration(tables):
    return momos.calibrate(*tables[:2])


def copy_table(table, folder):
    return shutil.copy(table, folder)


def assert_same(one, other):
    for name in ("center", "sigma", "quality", "wavelength", "flat_rate", "lamp_counts", "resids"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def test_the_file_holds_the_whole_calibration(calibration, tables, tmp_path):
    calibration.write(tmp_path / "cal.fits")
    assert_same(momos.Calibration.read(tmp_path / "cal.fits"), calibration)
    for name in ("WAVE", "DQ", "CENTER", "SIGMA"):
        assert fits.getdata(tmp_path / "cal.fits", name).shape == (1, 5, 700)
    spectra = [
        read_spectrum(tables[2], each, tmp_path / "star.fits")
        for each in (calibration, tmp_path / "cal.fits")
    ]
    np.testing.assert_equal(*spectra)


def test_flags_that_a_user_adds_to_the_file_are_honoured(calibration, tables, tmp_path):
    calibration.write(tmp_path / "cal.fits")
    with fits.open(tmp_path / "cal.fits", mode="update") as hdus:
        hdus["DQ"].data[0, 1, 300] = Quality.HOT
    quality = read_spectrum(tables[2], tmp_path / "cal.fits", tmp_path / "star.fits")["DQ"]
    assert list(quality[0, :3, 300]) == [0, Quality.HOT, 0]


def test_the_truth_is_not_used(calibration, tables, tmp_path):
    copies = [copy_table(table, tmp_path) for table in tables]
    for path in copies:
        with h5py.File(path, "r+") as file:
            del file["truth"]
    assert_same(momos.calibrate(*copies[:2], threads=1), calibration)
    spectra = [
        read_spectrum(each[2], calibration, tmp_path / "s.fits") for each in (tables, copies)
    ]
    np.testing.assert_equal(*spectra)


def test_shuffled_resids_time_order_and_beam_map_flags(calibration, tables, tmp_path):
    new_ids = np.random.default_rng(0).permutation(10**6)[:700].astype(np.uint32)
    copies = [copy_table(table, tmp_path) for table in tables]
    for path, flagged in zip(copies, (50, 60, 70), strict=True):
        with h5py.File(path, "r+") as file:
            rows = file["photons/photontable"][()]
            rows["resID"] = new_ids[np.searchsorted(calibration.resids[0], rows["resID"])]
            file["photons/photontable"][:] = rows[np.argsort(rows["time"])]
            file["beammap/map"][:, 0] = new_ids
            file["beammap/flag"][flagged] = 2
    shuffled = momos.calibrate(*copies[:2])
    assert np.nanmax(np.abs(shuffled.center - calibration.center) / calibration.sigma) < 0.1
    quality = read_spectrum(copies[2], shuffled, tmp_path / "star.fits")["DQ"]
    assert list(np.flatnonzero(quality[0, 0] & Quality.BEAM_MAP)) == [50, 70]
    assert np.isnan(shuffled.lamp_counts[0, :, 60]).all()


def test_either_half_can_be_reused(calibration, tables, small, tmp_path):
    moved = small.replace({"faults.shift": 5})
    lamp = momos.simulate("lamp", tmp_path / "lamp.h5", instrument=moved)
    with pytest.warns(momos.MomosWarning, match=r"moved by \+5.0 pixels"):
        relit = momos.calibrate(lamp=lamp, reuse=calibration)
    np.testing.assert_array_equal(relit.center, calibration.center)
    assert rms(pixels_off(relit.wavelength.value, lamp.truth.wave)) < 0.05
    retuned = small.replace({"detector.seed": 9})
    flat = momos.simulate("flat", tmp_path / "flat.h5", instrument=retuned, exptime=5 * u.s)
    refitted = momos.calibrate(flat, reuse=calibration)
    np.testing.assert_array_equal(refitted.wavelength, calibration.wavelength)
    assert np.nanmedian(np.abs(refitted.center - flat.truth.center) / flat.truth.sigma) < 0.1
    assert refitted.provenance.inputs == {
        "flat": [str(flat.paths[0])],
        "lamp": [str(tables[1].paths[0])],
    }
    with pytest.raises(momos.MomosError, match="one of them and an earlier calibration"):
        momos.calibrate(flat)


def test_mistaken_exposures_are_refused_with_their_cause(calibration, tables, small, tmp_path):
    flat, lamp, _ = tables
    dark = momos.simulate("lamp", tmp_path / "dark.h5", instrument=small, peak_rate=0.3 / u.s)
    brief = momos.simulate("flat", tmp_path / "brief.h5", instrument=small, exptime=0.05 * u.s)
    other = small.replace({"detector.seed": 1})
    foreign = momos.simulate("lamp", tmp_path / "foreign.h5", instrument=other)
    wrong = Instrument.load("off-blaze").replace({"detector.pixels": 700})
    for cause, arguments in {
        "swapped": {"flat": lamp, "lamp": flat},
        "may be a lamp": {"flat": lamp, "reuse": calibration},
        "too few photons": {"flat": brief, "lamp": lamp},
        "wrong instrument": {"flat": flat, "lamp": lamp, "instrument": wrong},
        "atlas": {"lamp": lamp, "reuse": calibration, "atlas": "ne"},
        "dark": {"lamp": dark, "reuse": calibration},
        "another detector": {"lamp": foreign, "reuse": calibration},
    }.items():
        with pytest.raises(CalibrationError, match=cause):
            momos.calibrate(**arguments)


@pytest.mark.parametrize("peak_rate", [0.3, 3, 300])
def test_a_target_from_another_detector_is_refused_however_faint(
    calibration, small, tmp_path, peak_rate
):
    def target(seed):
        instrument = small.replace({"detector.seed": seed})
        options = {"instrument": instrument, "peak_rate": peak_rate / u.s}
        return momos.simulate("flat", tmp_path / f"{seed}.h5", **options)

    assert len(momos.extract(target(0), calibration)) == 5
    with pytest.raises(CalibrationError, match="another detector"):
        momos.extract(target(1), calibration)


def test_phases_in_another_unit_are_refused_not_counted_as_none(calibration, small, tmp_path):
    in_degrees = small.replace({"detector.phase_unit": "deg"})
    target = momos.simulate("flat", tmp_path / "deg.h5", instrument=in_degrees, exptime=0.2 * u.s)
    with pytest.raises(CalibrationError, match="another phase unit"):
        momos.extract(target, calibration)


def test_dark_counts_in_the_lamp_do_not_pass_for_another_detector(calibration, tables, tmp_path):
    rng, path = np.random.default_rng(0), copy_table(tables[1], tmp_path)
    with h5py.File(path, "r+") as file:
        rows = file["photons/photontable"][()]
        dark = rows[:10_000].copy()
        dark["resID"] = rng.choice(calibration.resids[0], len(dark))
        dark["time"] = rng.integers(0, 20_000_000, len(dark))
        dark["wavelength"] = -rng.uniform(0.05, 1, len(dark))
        del file["photons/photontable"]
        file["photons/photontable"] = np.sort(np.concatenate([rows, dark]), order="time")
        file["photons/photontable"].attrs["EXPTIME"] = 20
    with pytest.warns(momos.MomosWarning, match="does not give its dead time"):
        relit = momos.calibrate(lamp=path, reuse=calibration)
    assert rms(pixels_off(relit.wavelength.value, tables[1].truth.wave)) < 0.05


def test_a_target_from_another_instrument_is_refused(calibration, tmp_path):
    target = momos.simulate("flat", tmp_path / "flat.h5", exptime=0.01 * u.s)
    with pytest.raises(CalibrationError, match="different instruments"):
        momos.extract(target, calibration)


def test_a_fiber_without_a_lamp_is_flagged_and_the_others_stand(small, tmp_path):
    instrument = small.replace({"spectrograph.fibers": 2})
    flat = momos.simulate("flat", tmp_path / "flat.h5", instrument=instrument, exptime=3 * u.s)
    lamp = momos.simulate(["lamp", sources.lamp("ne")], tmp_path / "lamp.h5", instrument=instrument)
    with pytest.warns(momos.MomosWarning, match="Fiber 1: not calibrated"):
        calibration = momos.calibrate(flat, lamp)
    assert np.mean(calibration.quality[0] == 0) > 0.95
    assert np.all(calibration.quality[1] & Quality.NO_WAVELENGTH)
    assert np.mean(calibration.quality[1] & Quality.BAD_FIT) < 0.01
