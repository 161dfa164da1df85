"""Remake the pictures in docs/figures: ``python docs/make_figures.py``, in half a minute."""

import doctest
import io
import tempfile
from contextlib import chdir
from pathlib import Path

import astropy.units as u
from matplotlib.figure import Figure
from PIL import Image

import momos
from momos.plots import plot

FIGURES = Path(__file__).parent / "figures"


def save(figure: Figure, name: str) -> None:
    """Save with a palette, which keeps the repository small."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=90)
    picture = Image.open(png).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    picture.save(FIGURES / f"{name}.png", optimize=True)


def draw_proposal() -> None:
    """Draw the figure of the tutorial, by running it."""
    names: dict = {}
    page = (FIGURES.parent / "tutorial_proposal.rst").read_text(encoding="utf-8")
    for example in doctest.DocTestParser().get_examples(page):
        exec(example.source, names)
    save(names["figure"], "proposal")


def draw_all(folder: Path) -> None:
    """Observe as ``momos demo`` does, then under bright airglow, then through a flare."""
    instrument = momos.Instrument.load().replace({"faults.shift": 7.3})
    flat = momos.simulate("flat", folder / "flat.h5", instrument=instrument, exptime=10 * u.s)
    lamp = momos.simulate("lamp", folder / "lamp.h5", instrument=instrument)
    calibration = momos.calibrate(flat, lamp)
    save(plot(calibration, kind="pixel"), "pixel")
    save(plot(calibration, kind="lines"), "lines")

    star = momos.sources.blackbody(4500 * u.K, magnitude=16.5)
    on_sky = {"exptime": 10 * u.min, "sky": True}
    target = momos.simulate(star, folder / "target.h5", instrument=instrument, **on_sky)
    save(plot(momos.extract(target, calibration), truth=target), "demo")

    wide = instrument.replace({"telescope.fiber_diameter": "40 arcsec"})
    dim = momos.sources.blackbody(5700 * u.K, magnitude=19)
    airglow = momos.simulate(dim, folder / "airglow.h5", instrument=wide, **on_sky)
    ghost = {"order": 7, "band": [535, 545] * u.nm}
    save(plot(airglow, kind="bleed", calibration=calibration, **ghost), "bleed")

    curve = ([0, 7, 7.5, 9, 13] * u.s, [1, 1, 3, 1.6, 1])
    bright = momos.sources.blackbody(3500 * u.K, magnitude=13)
    flare = momos.simulate(bright, folder / "flare.h5", instrument=instrument, light_curve=curve)
    save(plot(momos.extract_series(flare, calibration, time_bin=0.25 * u.s)), "dynamic")


if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        draw_all(Path(name))
        with chdir(name):
            draw_proposal()
