import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import momos
from momos import Instrument, MomosError, sources

ALIKE = {"gain_spread": 0, "resolving_power_spread": 0, "phase_unit": "rad", "pileup_time": "0 us"}
#: Each line's peak and σ in radians.
PEAKS = {900: (2.3, 0.1), 600: (2.8, 0.08), 400: (3.3, 0.06)}


def heights(nm, size=200_000):
    """A core, a second hump, and a floor down to 1.4."""
    random, (center, sigma) = np.random.default_rng(nm), PEAKS[nm]
    core, hump = (random.normal(center - below * sigma, sigma, size) for below in (0, 5))
    kind = random.choice(3, size, p=[0.75, 0.15, 0.1])
    return np.choose(kind, [core, hump, random.uniform(1.4, center, size)])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lines")
    for nm in PEAKS:
        density, edges = np.histogram(-heights(nm), np.linspace(-4, -1.4, 261), density=True)
        table = np.column_stack([edges[1:] - 0.005, density])
        np.savetxt(folder / f"laser_{nm}nm.csv", table, "%.5f", ",", header="phase_rad,density")
    return sorted(folder.iterdir())


@pytest.mark.parametrize("nm", PEAKS)
def test_a_laser_gives_back_its_file(observe, small, files, nm):
    run = observe(
        sources.laser(nm * u.nm), 1, small(detector=ALIKE, faults={"measured_lines": files})
    )
    assert stats.ks_2samp(-run.phase, heights(nm)).statistic < 0.007
    assert -run.truth.center == pytest.approx(PEAKS[nm][0], abs=0.005)
    assert run.truth.sigma == pytest.approx(PEAKS[nm][1], rel=0.03)
    assert run.truth.counts.sum() == pytest.approx(64_000, rel=0.01)


def test_orders_lie_between_the_files_and_the_truth_counts_what_triggers(observe, small, files):
    faults = {"measured_lines": files, "threshold_spread": 0.1}
    detector = {"trigger_threshold": "1.2 eV", "dead_time": "0 us", "resolving_power_spread": 0.4}
    instrument = small(detector=detector | {"phase_unit": "deg"}, faults=faults)
    run = observe(sources.laser(500 * u.nm), 3, instrument)
    center, sigma = run.truth.center[0, 0], run.truth.sigma[0, 0]
    assert 2.8 < np.radians(-center.mean()) < 3.3
    z = (center[run.pixel] - run.phase) / sigma[run.pixel]
    assert z[abs(z) < 2].mean() == pytest.approx(0, abs=0.03)
    assert z[abs(z) < 2].std() == pytest.approx(stats.truncnorm(-2, 2).std(), rel=0.04)
    assert run.truth.counts.sum() < 0.97 * 192_000
    assert len(run.rows) == pytest.approx(run.truth.counts.sum(), rel=0.007)


def test_a_flat_follows_pixel_response(observe, small, files):
    instrument = small(detector=ALIKE, faults={"measured_lines": files})
    run = observe(seconds=5, instrument=instrument)
    response = momos.pixel_response(run.truth.counts[0], instrument, [30])
    drawn = -run.phase[run.pixel == 30]
    assert (
        stats.kstest(drawn, lambda h: np.interp(h, -response.phase[0], response.cdf[0]))[1] > 1e-3
    )


def test_with_one_file_heights_are_proportional_to_energy(observe, small, files):
    instrument = small(detector=ALIKE, faults={"measured_lines": files[1]})
    run = observe(seconds=0.1, instrument=instrument)
    np.testing.assert_allclose(-run.truth.center * run.truth.wave, 2.8 * 600, rtol=2e-3)


def test_files_lie_beside_the_instrument_and_are_not_overwritten(files):
    path = files[0].with_name("bench.toml")
    path.write_text(
        f'[faults]\nmeasured_lines = [{{file = "{files[0].name}", wavelength = "0.4 um"}}]'
    )
    assert Instrument.load(path).faults.measured_lines[0].file == str(files[0])
    with pytest.raises(MomosError, match="input"):
        momos.simulate("flat", files[0], instrument=path, overwrite=True)


def test_files_that_cannot_be_one_pixels_are_refused(observe, small, files):
    swapped = [{"file": files[0], "wavelength": "700 nm"}, files[1]]
    with pytest.raises(MomosError, match="must rise as their wavelengths fall"):
        observe(instrument=small(faults={"measured_lines": swapped}))
    with pytest.raises(MomosError, match="tail_fraction would have no effect"):
        observe(instrument=small(faults={"measured_lines": files, "tail_fraction": 0.1}))


@pytest.mark.parametrize(("nm", "peak"), [(978, 2.30), (663, 2.77), (406, 3.27)])
def test_the_measured_pixel_comes_back(observe, small, shared_data, nm, peak):
    folder = shared_data / "measured"
    files = sorted(folder.glob("gen3_laser_*.csv"))
    run = observe(
        sources.laser(nm * u.nm), 1, small(detector=ALIKE, faults={"measured_lines": files})
    )
    phase, density = np.loadtxt(folder / f"gen3_laser_{nm}nm.csv", delimiter=",", skiprows=1).T
    density = density * (phase < run.phase.max())
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    assert stats.kstest(run.phase, lambda x: np.interp(x, phase, cdf)).statistic < 0.007
    assert -run.truth.center == pytest.approx(peak, abs=0.015)
