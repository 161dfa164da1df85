import astropy.units as u
import numpy as np
import pytest

import momos
from momos import Instrument, MomosError, MomosWarning, sources
from momos.planning import search as module

#: The paper's array and optics, in a quarter of the pixels.
ARRAY = Instrument.load().replace(
    {"detector.pixels": 512, "detector.pixel_size": "80 um", "spectrograph.resolving_power": 875}
)
STAR = sources.blackbody(magnitude=15)
BAND = [400, 800] * u.nm


@pytest.fixture(scope="module", autouse=True)
def _coarse_grid():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_FREE_STEPS", 8)
        patch.setattr(module, "_CLIMBS", 1)
        yield


@pytest.fixture(scope="module")
def found():
    return momos.search(BAND, ARRAY)


def test_the_winner_beats_on_blaze_and_off_blaze_is_far_below(found):
    table = found.table
    best, (on,), (off,) = table[0], *(table[table["name"] == n] for n in ("on-blaze", "off-blaze"))
    assert not best["reference"]
    assert all(best[name] >= on[name] for name in ("coverage", "efficiency", "score"))
    assert best["bleed"] < on["bleed"]
    assert off["score"] < 0.1 * on["score"]
    assert off["rank"] > 0.95 * len(table)


@pytest.mark.parametrize("name", ["off-blaze", "on-blaze", None])
def test_a_row_has_the_figures_of_its_own_forecast(found, name):
    row = found.table[found.table["name"] == name][0] if name else found.table[0]
    plan = momos.design(found.instrument(row["rank"]), source=STAR, per="element")
    nm, blaze = plan.samples["wavelength"].value, np.asarray(plan.samples["blaze"])
    grid = np.geomspace(400, 800, 20_000)
    rows = zip(nm.reshape(-1, 512), blaze.reshape(-1, 512), strict=True)
    total = sum(np.interp(grid, *order, 0, 0) for order in rows)
    assert row["coverage"] == pytest.approx(np.mean(total > 0), abs=0.003)
    assert row["efficiency"] == pytest.approx(total[total > 0].mean(), rel=0.01)
    assert row["bleed"] == pytest.approx(plan.bleed, rel=0.01)
    assert row["resolving_power"] == pytest.approx(plan.orders["resolving_power"][0], rel=1e-3)
    assert row["snr"] == pytest.approx(plan.median_snr, rel=0.02)


def test_the_winner_does_what_was_promised(found, tmp_path):
    found.best.write(tmp_path / "best.toml")
    options = {"instrument": tmp_path / "best.toml", "threads": 1}
    flat, lamp, star = (
        momos.simulate(source, tmp_path / f"{number}.h5", exptime=seconds * u.s, **options)
        for number, (source, seconds) in enumerate([("flat", 20), ("lamp", 20), (STAR, 20)])
    )
    calibration = momos.calibrate(flat, lamp, threads=1)
    merged = momos.extract(star, calibration, threads=1).merge(resolving_power=875)
    snr = merged.flux.value / merged.uncertainty.array
    assert np.isfinite(snr).sum() > 0.99 * 875 * np.log(2)
    assert np.nanmedian(snr) == pytest.approx(found.table["snr"][0], rel=0.02)


def test_a_catalogue_in_the_infrared_with_an_angle_between_the_beams(tmp_path):
    (stock := tmp_path / "stock.csv").write_text(
        "name,grooves/mm,blaze [deg]\nfine,1200,36.9\nechelle,31.6,63\nright,75,14\n"
    )
    array = ARRAY.replace({"grating.diffraction_angle": "6.29 deg", "detector.resolving_power": 35})
    star = sources.blackbody(magnitude=18, band="J")
    result = momos.search([1, 1.7] * u.um, array, catalog=stock, source=star, sky=True)
    grating = result.best.grating
    assert (result.best.name, result.best.filters) == ("right", ())
    assert u.isclose(grating.groove_density, 75 / u.mm)
    assert u.isclose(grating.incidence_angle - grating.diffraction_angle, 10 * u.deg)
    assert len(momos.design(result.best).gaps) == 0


def test_limits_hold_and_a_poor_winner_is_warned_of():
    poor = ARRAY.replace({"detector.resolving_power": 5})
    with pytest.warns(MomosWarning, match="covers only|pixels across"):
        table = momos.search(BAND, poor, focal_length=500 * u.mm, bleed_limit=0.01).table
    tried = table[~table["reference"]]
    assert np.all(tried["focal_length"] == 500 * u.mm)
    assert tried["bleed"].max() <= 0.01


def test_gratings_that_cannot_reach_the_band_are_refused(tmp_path):
    (stock := tmp_path / "stock.csv").write_text("grooves/mm,blaze [deg]\n2400,30\n")
    with pytest.raises(MomosError, match="No design puts"):
        momos.search([1, 1.7] * u.um, ARRAY, catalog=stock)
