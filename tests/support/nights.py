"""A simulated night on a small array, from the readout's files to its log."""

from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter1d

import momos
from momos import sources

SITE = {"latitude": -29.015 * u.deg, "longitude": -70.692 * u.deg, "height": 2380 * u.m}
SMALL = momos.Instrument.load().replace({
    "spectrograph.resolving_power": 500,
    "detector.pixels": 256,
    "detector.pixel_size": "160 um",
    "telescope.fiber_diameter": "24 arcsec",
    **{f"telescope.{key}": value for key, value in SITE.items()},
})  # fmt: skip
FIVE = SMALL.replace({"spectrograph.fibers": 5})
#: 2025-09-02 00:00 UTC.
EVENING = 1_756_771_200
WAVELENGTH = np.arange(320, 900, 0.05)
LINES = np.array([434.17, 486.27, 517.5, 545.0, 610.0, 656.46])
FIELD = ("01:02:03.4", "-30:00:00")
FEIGE = ("23:19:58.4", "-05:09:56")


def true_flux(name, wavelength=WAVELENGTH):
    """Return erg/s/cm²/Å at the barycentre."""
    level, slope, depth = {
        "Feige 110": (1.3e-13, -0.7, 0.0),
        "WD 1": (9e-14, -0.7, 0.5),
        "Companion": (8e-14, -0.3, 0.0),
    }[name]
    lines = np.exp(-0.5 * ((wavelength[:, None] - LINES) / 0.8) ** 2).sum(axis=1)
    return level * (wavelength / 550) ** slope * (1 - depth * lines)


def write_star(folder, name):
    path = Path(folder, f"{name.lower().replace(' ', '')}.csv")
    heading = "vacuum wavelength [nm], flux [erg/s/cm2/AA]"
    np.savetxt(path, np.column_stack([WAVELENGTH, true_flux(name)]), "%.7g", ",", header=heading)
    return path


def simulate_night(folder, seed=0):
    """Write Gen2 files, an instrument, a reference and a log. The third target is ruined."""
    folder = Path(folder)
    stars = {name: write_star(folder, name) for name in ("Feige 110", "WD 1", "Companion")}
    standard = ["sky", "sky", stars["Feige 110"], "sky", "sky"]
    field = ["sky", stars["WD 1"], "sky", stars["Companion"], "sky"]
    # Kind, source, hour, seconds, flexure in pixels, and gain at the start and the end.
    exposures = [
        ("flat", "flat", 0.0, 15, 0.0, [0, 0]),
        ("lamp", "lamp", 0.1, 5, 0.0, [0, 0]),
        ("standard", standard, 1.5, 10, 0.1, [-0.005, -0.008]),
        ("target", field, 2.3, 8, 0.2, [-0.01, -0.02]),
        ("target", field, 3.5, 8, 0.35, [-0.02, -0.025]),
        ("target", field, 4.5, 1, 0.45, [-0.4, -0.4]),
        ("standard", standard, 5.3, 10, 0.55, [0.01, 0.0]),
        ("target", field, 6.5, 8, 0.7, [0.02, 0.01]),
        ("lamp", "lamp", 8.0, 5, 0.9, [0, 0]),
    ]
    rows = ["file,kind,object,ra,dec,reference,fiber,sky,start,exptime,beam_map"]
    for number, (kind, source, hour, seconds, flexure, gains) in enumerate(exposures):
        faults = {
            "faults.shift": (np.array([0, 1.3, -2.1, 0.6, 2.4]) + flexure).tolist(),
            "faults.gain_drift": gains,
            "faults.dead_fraction": 0.01,
            "faults.cosmic_ray_rate": "0.5 Hz",
            "faults.fiber_throughput": [0.9, 1, 0.8, 0.95, 0.85],
        }
        start, place = EVENING + round(3600 * hour), FEIGE if kind == "standard" else FIELD
        pointing = {"ra": place[0], "dec": place[1], "sky": sources.sky()}
        table = momos.simulate(
            source,
            folder / "table.h5",
            instrument=FIVE.replace(faults),
            exptime=seconds * u.s,
            start=start,
            seed=100 * seed + number,
            threads=1,
            **pointing if kind in ("standard", "target") else {},
        )
        momos.convert(table, folder / "raw", to="gen2", overwrite=True, threads=1)
        table.paths[0].unlink()
        what = {
            "standard": [f"Feige 110,{','.join(FEIGE)},feige110.csv,2,0 1 3 4"],
            "target": [f"WD 1,{','.join(FIELD)},,1,0 2 4", "Companion,15.514,-30.001,,3,"],
        }.get(kind, [",,,,,"])
        rows += [f"raw,{kind},{cells},{start},{seconds}," for cells in what]
    rows[1] += "raw/beam_map.txt"
    FIVE.write(folder / "five.toml")
    (folder / "night.csv").write_text("\n".join(rows) + "\n")
    return folder / "night.csv"


def against_truth(path, name):
    """Return a spectrum over the truth in 10 nm bands from 400 to 770 nm, and each bin's pull."""
    data = fits.getdata(path)
    data = data[~data["mask"] & (data["wavelength"] > 400) & (data["wavelength"] < 770)]
    step, pixel = 5e-5, np.median(np.diff(np.log(data["wavelength"])))
    grid = np.exp(np.arange(np.log(350), np.log(850), step))
    blur = np.hypot(1 / (2.355 * SMALL.spectrograph.resolving_power), pixel / np.sqrt(12))
    true = np.interp(
        data["wavelength"], grid, gaussian_filter1d(true_flux(name, grid), blur / step)
    )
    band = (data["wavelength"] // 10 - 40).astype(int)
    ratio = np.bincount(band, data["flux"]) / np.bincount(band, true)
    return ratio, (data["flux"] - true) / data["uncertainty"]
