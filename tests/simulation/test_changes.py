"""Sources whose spectrum changes, held to the steady sources that they are made of."""

import astropy.units as u
import h5py
import numpy as np
import pytest

import momos
from momos import sources
from momos.errors import MomosError

SMALL = {"detector.pixels": 128, "detector.pixel_size": "320 um", "detector.dead_time": "0 us"}
SMALL |= {"spectrograph.resolving_power": 250, "detector.pileup_time": "0 us"}
INSTRUMENT = momos.Instrument.load().replace(SMALL)
COOL = sources.blackbody(3000 * u.K, magnitude=14)
HOT = sources.blackbody(30000 * u.K, magnitude=14)


def simulate(source, path, seconds=2, **options):
    options = {"instrument": INSTRUMENT, "overwrite": True, "threads": 1} | options
    run = momos.simulate(source, path, exptime=seconds * u.s, **options)
    with h5py.File(path) as file:
        return run, file["photons/photontable"][:]


@pytest.mark.parametrize("period", [None, 0.03], ids=["time", "phase"])
def test_each_spectrum_holds_in_its_turn(tmp_path, period):
    spectra, starts = [COOL, HOT, sources.dark()], np.array([0.1, 0.4, 0.85]) * (period or 2)
    source = sources.changing(spectra, times=starts * u.s, period=period and period * u.s)
    run, rows = simulate(source, tmp_path / "a.h5", sky=True)

    def state(time):
        turn = np.searchsorted(starts, time % (period or 3), "right") - 1
        return turn % 3 if period else turn.clip(0)

    shares, truth = np.bincount(state(np.arange(5e-6, 2, 1e-5))) / 200_000, 0
    for number, spectrum in enumerate([COOL, HOT, "sky"]):
        steady, alike = simulate(spectrum, tmp_path / "b.h5", sky=True, seed=1)
        truth += shares[number] * steady.truth.counts
        own = rows[state(rows["time"] / 1e6) == number]
        # The pulse heights give the colour, and the resIDs the place along the orders.
        edges = [np.quantile(alike[name], np.linspace(0, 1, 5)) for name in ("resID", "wavelength")]
        found, many = (np.histogram2d(r["resID"], r["wavelength"], edges)[0] for r in (own, alike))
        noise = np.sqrt(found + shares[number] ** 2 * many + 1)
        assert np.abs((found - shares[number] * many) / noise).max() < 4
    np.testing.assert_allclose(run.truth.counts, truth, rtol=1e-3)


def test_a_period_is_kept_at_the_barycentre(tmp_path):
    site = {"telescope.latitude": "32.78 deg", "telescope.longitude": "78.96 deg"}
    faint = sources.blackbody(magnitude=17)
    source = sources.changing([faint, *[sources.dark()] * 4], period=0.01 * u.s)
    place = {"ra": 83.633, "dec": 22.014, "start": 1_700_000_000, "sky": False}
    _, rows = simulate(source, tmp_path / "a.h5", 100, instrument=INSTRUMENT.replace(site), **place)
    seen = momos.ObservationInfo(None, 83.633, 22.014, site=(32.78, 78.96))
    delay = seen.barycentric_delay(1_700_000_000 + np.array([0, 100])).value
    time = rows["time"] / 1e6
    assert np.mean(time / 0.01 % 1 < 0.2) < 0.5
    assert np.all(((time * (1 + np.diff(delay) / 100)) / 0.01 + 1e-3) % 1 < 0.202)


def test_the_gain_sags_with_the_spectrum_of_the_moment(tmp_path):
    sagging = {"instrument": INSTRUMENT.replace({"faults.gain_droop": 0.2})}
    _, rows = simulate(sources.changing([COOL, HOT], period=2 * u.s), tmp_path / "a.h5", **sagging)
    _, steady = simulate(COOL, tmp_path / "b.h5", **sagging)
    first = rows["wavelength"][rows["time"] < 1e6]
    assert first.mean() == pytest.approx(steady["wavelength"].mean(), rel=3e-3)


@pytest.mark.parametrize(
    ("spectra", "options", "message"),
    [
        ([], {"period": 1 * u.s}, "list of sources"),
        (COOL, {"period": 1 * u.s}, "list of sources"),
        ([COOL, sources.laser()], {"period": 1 * u.s}, "cannot be one"),
        ([COOL, sources.flat()], {"period": 1 * u.s}, "common scale"),
        ([COOL, HOT], {}, "Say when"),
        ([COOL, HOT], {"times": [1, 0] * u.s}, "2 ascending times"),
        ([COOL, HOT], {"times": [0, 1] * u.s, "period": 1 * u.s}, "more than the period"),
        ([COOL, HOT], {"period": 0.1 * u.us}, "would change"),
    ],
)
def test_impossible_changes_are_refused(tmp_path, spectra, options, message):
    with pytest.raises(MomosError, match=message):
        simulate(sources.changing(spectra, **options), tmp_path / "a.h5")


def test_a_light_curve_is_refused(tmp_path):
    source, curve = sources.changing([COOL, HOT], period=1 * u.s), ([0, 1] * u.s, [1, 2])
    with pytest.raises(MomosError, match="takes no light curve"):
        simulate(source, tmp_path / "a.h5", light_curve=curve)
