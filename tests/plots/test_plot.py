"""What `plot` takes, refuses and writes."""

import shutil
import sys

import astropy.units as u
import h5py
import matplotlib as mpl
import numpy as np
import pytest

import momos
from momos.plots import plot
from momos.plots.figures import KINDS

SOURCES = {
    "photon table": "star",
    "calibration": "calibration",
    "spectrum": "spectra",
    "series": "series",
    "instrument": "instrument",
}


@pytest.mark.parametrize(
    ("sort", "kind"), [(sort, kind) for sort in SOURCES for kind in KINDS[sort]]
)
def test_every_figure_has_labels_even_of_a_wholly_flagged_fiber(night, sort, kind):
    options = {"calibration": night.calibration} if kind == "bleed" else {}
    figure = plot(getattr(night, SOURCES[sort]), kind=kind, fiber=2, **options)
    assert "fiber 2" in figure.get_suptitle().lower()
    assert any(axes.get_xlabel() for axes in figure.axes)
    for axes in figure.axes:
        siblings = axes.get_shared_y_axes().get_siblings(axes)
        assert any(each.get_ylabel() for each in siblings)


def test_a_foreign_table_needs_its_instrument_and_resids(night, tmp_path):
    path = shutil.copy(night.star, tmp_path / "lab.dat")
    with h5py.File(path, "a") as file:
        for name in ("momos", "truth", "beammap"):
            del file[name]
        file.attrs.clear()
    with pytest.raises(momos.MomosError, match="resids"):
        plot(path, instrument=night.instrument)
    figure = plot(path, instrument=night.instrument, resids=night.calibration.resids)
    images = (each.axes[0].images[0].get_array() for each in (figure, plot(night.star)))
    np.testing.assert_array_equal(*images)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("calibration", {"kind": "dynamic"}, "Choose from: maps, pixel, lines"),
        ("calibration", {"kind": "maps", "pixel": 3}, "takes no pixel.*choose from: pixel"),
        ("series", {"pixel": 3}, "No figure of this series takes pixel"),
        ("calibration", {"fiber": 3}, "from 0 to 2"),
        ("calibration", {"pixel": -1}, "from 0 to 511"),
        ("calibration", {"pixel": 1.5}, "whole number"),
        ("spectra", {"order": 4}, "from 5 to 9"),
        ("spectra", {"band": [1, 2] * u.um}, "too little to draw"),
        ("star", {"kind": "bleed"}, "Give a `calibration`"),
        ("instrument", {"output": "figure.doc"}, r"\.png, \.pdf"),
        ("folder", {}, "There is no file"),
    ],
)
def test_mistakes_name_their_remedy(night, source, options, message):
    with pytest.raises(momos.MomosError, match=message):
        plot(getattr(night, source), **options)


def test_what_is_not_ours_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    for source in (tmp_path / "notes.txt", 42):
        with pytest.raises(momos.MomosError, match="plot"):
            plot(source)


def test_the_whole_truth_is_not_laid_over_a_part(night):
    with pytest.raises(momos.MomosError, match="time range"):
        plot(night.series[3], truth=night.star)


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("é b.pdf", b"%PDF")])
def test_the_suffix_sets_the_format_and_nothing_is_replaced_unasked(night, tmp_path, name, start):
    path = tmp_path / name
    path.write_text("old")
    with pytest.raises(momos.MomosError, match="exists"):
        plot(night.instrument, output=path)
    assert path.read_text() == "old"
    plot(night.instrument, output=path, overwrite=True)
    assert path.read_bytes().startswith(start)
    assert list(tmp_path.iterdir()) == [path]


def test_a_name_is_not_mathematics_and_no_global_state_changes(night, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delattr(mpl, "pyplot", raising=False)
    settings = dict(dict.items(mpl.rcParams))
    instrument = night.instrument.replace({"name": r"$\no_such{$ 星"})
    figure = plot(instrument, output=tmp_path / "name.svg")
    assert figure.get_suptitle().startswith(r"$\no_such{$ \u661f")
    assert dict(dict.items(mpl.rcParams)) == settings


def test_a_window_opens_only_where_it_can(night, monkeypatch):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    with pytest.raises(momos.MomosError, match="no display"):
        plot(night.instrument, show=True)
    shown = []
    monkeypatch.setattr(pyplot, "get_backend", lambda: "tkagg")
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure = plot(night.instrument, show=True)
    pyplot.close(figure)
    assert shown == [figure]


@pytest.mark.parametrize("name", ["merged.fits", "merged.fits.gz"])
def test_a_merged_spectrum_is_drawn_from_its_plain_file(night, tmp_path, name):
    spectra = momos.extract(night.star, night.calibration).to_air()
    spectra.write_merged(tmp_path / name, resolving_power=100)
    figure = plot(tmp_path / name)
    assert figure.get_suptitle().startswith(name)
    assert figure.axes[0].get_xlabel() == "Air wavelength (nm)"
