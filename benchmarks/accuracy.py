"""Judge whole reductions against the truth: on hard benches, and over the detector's resolution.

``python benchmarks/accuracy.py benches`` and ``python benchmarks/accuracy.py sweep`` each take a
few minutes, and print a table for docs/accuracy.rst.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.figure import Figure

import momos
from momos.response.ideal import sorted_variance

BENCHES = {
    "on-blaze": ("on-blaze", "faults.shift=12"),
    "off-blaze": ("off-blaze", "faults.shift=-12"),
    "faulty": (
        "on-blaze",
        "detector.resolving_power=12 detector.phase_unit=deg faults.slope_fall=0.2 "
        "faults.dead_fraction=0.1 faults.hot_fraction=0.02 faults.shift=37 "
        "faults.focal_length_error=0.008",
    ),
    "blended": ("on-blaze", "detector.resolving_power=8"),
    "tailed": ("on-blaze", "detector.resolving_power=12 faults.tail_fraction=0.15"),
    "ten orders": (
        "on-blaze",
        "detector.resolving_power=40 detector.pixels=1200 spectrograph.orders=[10,19] "
        "grating.groove_spacing=13500nm spectrograph.focal_length=420mm",
    ),
}
RESOLVING_POWERS = (4, 5, 6, 8, 10, 12, 15, 20, 30, 60)
METHODS = ("likelihood", "boundaries")
#: 12,000 photons in the flat's brightest pixel over 20 s.
FLAT_RATE, FLAT_TIME = 600 / u.s, 20 * u.s


class Reduction(NamedTuple):
    """A calibration's and a target's FITS arrays, with the truth of the flat and of the target."""

    calibration: dict[str, np.ndarray]
    spectra: dict[str, dict[str, np.ndarray]]
    flat: momos.Truth
    target: momos.Truth

    @property
    def faulty(self) -> np.ndarray:
        """The samples of dead and hot pixels."""
        return np.broadcast_to((self.flat.dead | self.flat.hot)[:, None], self.flat.counts.shape)

    @property
    def lit(self) -> np.ndarray:
        """The samples of sound pixels with over 300 photons in the flat."""
        return (self.flat.counts > 300) & ~self.faulty

    @property
    def usable(self) -> np.ndarray:
        """The samples that no flag of the calibration or the target marks."""
        return self.spectra["likelihood"]["DQ"] == 0

    @property
    def wrong(self) -> int:
        """The number of usable samples whose peak is nearer another order's."""
        spacing = np.abs(np.gradient(self.flat.center, axis=1))
        miss = np.abs(self.calibration["CENTER"] - self.flat.center)
        return int(np.sum(self.usable & (miss > spacing / 2)))

    def residual(self, method: str) -> np.ndarray:
        """Return the extracted counts less the true ones."""
        return self.spectra[method]["COUNTS"] - self.target.counts


def reduce(instrument: momos.Instrument, seed: int, flat_time: u.Quantity = FLAT_TIME) -> Reduction:
    """Simulate and reduce a flat, a lamp, and a faint star under bright airglow."""
    dim = instrument.name == "off-blaze"
    fiber = (400 if dim else 40) * u.arcsec
    instrument = instrument.replace({"detector.seed": seed, "telescope.fiber_diameter": fiber})
    star = momos.sources.blackbody(5000 * u.K, magnitude=8 if dim else 13)
    with tempfile.TemporaryDirectory() as name:
        folder, common = Path(name), {"instrument": instrument, "seed": seed}
        flat = momos.simulate(
            "flat", folder / "flat.h5", exptime=flat_time, peak_rate=FLAT_RATE, **common
        )
        lamp = momos.simulate("lamp", folder / "lamp.h5", **common)
        target = momos.simulate(star, folder / "star.h5", sky=True, **common)
        momos.calibrate(flat, lamp, output=folder / "cal.fits")
        for method in METHODS:
            momos.extract(target, folder / "cal.fits", method=method, output=folder / method)
        spectra = {method: read_images(folder / method) for method in METHODS}
        return Reduction(read_images(folder / "cal.fits"), spectra, flat.truth, target.truth)


def read_images(path: Path) -> dict[str, np.ndarray]:
    """Return a FITS file's images by name."""
    with fits.open(path, memmap=False) as hdus:
        return {hdu.name: hdu.data for hdu in hdus if hdu.is_image}


def judge_bench(name: str, seeds: int) -> dict[str, str]:
    """Return the worst of each figure over the seeds, or its range."""
    preset, settings = BENCHES[name]
    rows = []
    for seed in range(seeds):
        result = reduce(momos.Instrument.load(preset).replace(settings.split()), seed)
        wave = result.flat.wave
        off = ((result.calibration["WAVE"] - wave) / np.gradient(wave, axis=2))[result.lit]
        pull = result.residual("likelihood") / result.spectra["likelihood"]["ERR"]
        bright = pull[result.usable & (result.target.counts > 25)]
        passed = np.sum((result.usable & result.faulty).any(axis=1))
        usable, highest = result.usable[result.lit].mean(), pull[result.usable].max()
        rows.append((result.wrong, passed, usable, rms(off), bright.mean(), bright.std(), highest))
    low, high = np.min(rows, axis=0), np.max(rows, axis=0)
    return {
        "Bench": name,
        "Wrong order": f"{high[0]:.0f}",
        "Bad pixels passed": f"{high[1]:.0f}",
        "Usable": f"{low[2]:.2%}",
        "Wavelength": f"{high[3]:.3f}",
        "Mean pull": f"{low[4]:+.2f} to {high[4]:+.2f}",
        "Its deviation": f"{low[5]:.2f} to {high[5]:.2f}",
        "Highest": f"{high[6]:.1f}",
    }


def judge_resolving_power(resolving_power: float, flat_time: u.Quantity) -> dict[str, float]:
    """Return the bleed, the usable share, and each method's scatter over the bound."""
    try:
        result = reduce(
            momos.Instrument.load().replace({"detector.resolving_power": resolving_power}),
            0,
            flat_time,
        )
    except momos.CalibrationError as refusal:
        print(f"R = {resolving_power}: {refusal}")
        return {"R_MKID": resolving_power}
    truth, calibration = result.target, result.calibration
    bound = np.sqrt(sorted_variance(truth.counts[0], -truth.center[0] / truth.sigma[0], 1))[None]
    bright = result.usable & (truth.counts > 25)
    gain = result.spectra["boundaries"]["ERR"] / result.spectra["likelihood"]["ERR"]
    at_snr_50 = result.usable & (np.abs(result.flat.counts / 2500 - 1) < 0.1)
    pull = result.residual("likelihood") / result.spectra["likelihood"]["ERR"]
    return {
        "R_MKID": resolving_power,
        "bleed %": 100 * calibration["BLEED"][result.usable].mean(),
        "usable %": 100 * result.usable[result.lit].mean(),
        "wrong": result.wrong,
        "bound / √N": np.median((bound / np.sqrt(truth.counts + 1e-9))[bright]),
        **{method: rms((result.residual(method) / bound)[bright]) for method in METHODS},
        "best gain": gain[bright].max(),
        "pull": pull[bright].std(),
        "centre %": 100
        * np.median(np.abs(calibration["CENTER_ERR"] / calibration["CENTER"])[at_snr_50]),
        "width %": 100 * np.median((calibration["SIGMA_ERR"] / calibration["SIGMA"])[at_snr_50]),
    }


def rms(values: np.ndarray) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def draw_sweep(table: Table, path: str) -> None:
    """Draw the bleed and the scatter against the resolving power."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    power = table["R_MKID"]
    left.loglog(power, table["bleed %"], "o-", label="momos")
    left.plot([12, 15], [7.2, 3.5], "ks", label="Kim et al.")
    left.set(ylabel="Mean bleed (%)", ylim=(0.005, 60))
    for method, color in zip(METHODS, ("C0", "C1"), strict=True):
        right.plot(power, table[method], "o-", color=color, label=method)
    right.axhline(1, color="black", linewidth=0.8)
    right.set_ylabel("Scatter / Cramér–Rao bound")
    for axes in (left, right):
        axes.set_xlabel("Detector resolving power at 600 nm")
        axes.set_xticks([5, 8, 12, 20, 30, 60], ["5", "8", "12", "20", "30", "60"])
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    """Run the part that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["benches", "sweep"])
    parser.add_argument("--seeds", type=int, default=5, help="detectors for each bench")
    parser.add_argument("--powers", type=float, nargs="+", default=RESOLVING_POWERS)
    parser.add_argument("--flat", type=float, default=20, help="the sweep's flat, in seconds")
    parser.add_argument("--figure", help="a picture of the sweep to write")
    options = parser.parse_args()
    if options.part == "benches":
        table = Table([judge_bench(name, options.seeds) for name in BENCHES])
    else:
        table = Table(
            [judge_resolving_power(power, options.flat * u.s) for power in options.powers]
        )
        for column in table.itercols():
            column.format = ".3g"
        if options.figure:
            draw_sweep(table, options.figure)
    print("\n".join(table.pformat(max_lines=-1, max_width=-1)))


if __name__ == "__main__":
    main()
