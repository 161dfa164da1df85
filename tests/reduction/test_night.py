"""What a night does with its log and with trouble, on one small fiber."""

import os
import shutil
import warnings
from html.parser import HTMLParser
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from nights import EVENING, FEIGE, FIELD, SMALL, true_flux, write_star

import momos
from momos.cli.running import run
from momos.reduction.night.objects import file_names

HEAD = "file,kind,object,ra,dec,reference,sky\n"
CALIBRATIONS = "flat.h5,flat\narc1.h5,lamp\n"
STANDARD = f"std.h5,standard,Feige 110,{','.join(FEIGE)},feige110.csv,none\n"
TARGETS = f"a1.h5,target,WD 1,{','.join(FIELD)},,none\na2.h5,target,WD 1,,,,none\n"
LOG = HEAD + CALIBRATIONS + STANDARD + TARGETS
QUIET = SMALL.replace({"telescope.fiber_diameter": "2 arcsec"})


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables") / "night"
    folder.mkdir()

    def expose(source, name, hour, seconds, shift=0, **pointing):
        options = {"start": EVENING + 3600 * hour, "exptime": seconds * u.s, "threads": 1}
        instrument = QUIET.replace({"faults.shift": shift})
        momos.simulate(source, folder / name, instrument=instrument, **options, **pointing)

    expose("flat", "flat.h5", 0, 5)
    expose("lamp", "arc1.h5", 1, 5)
    expose("lamp", "arc2.h5", 7, 5, 0.1)
    feige, white_dwarf = (write_star(folder, name) for name in ("Feige 110", "WD 1"))
    expose(feige, "std.h5", 5, 2, target="Feige 110", ra=FEIGE[0], dec=FEIGE[1])
    for name, hour in (("a1.h5", 2.5), ("a2.h5", 6)):
        expose(white_dwarf, name, hour, 2, target="WD 1", ra=FIELD[0], dec=FIELD[1])
    return folder


@pytest.fixture
def folder(tables, monkeypatch):
    """The tables, and no results but the work that earlier tests have done on them."""
    monkeypatch.chdir(tables.parent)
    for path in Path("out").glob("*.*"):
        path.unlink()
    return Path("night")


@pytest.fixture(scope="module")
def calibration(tables):
    momos.calibrate(tables / "flat.h5", tables / "arc1.h5", output=tables.parent / "cal.fits")
    return "cal.fits"


def reduce(text, home="night", **options):
    Path(home, "log.csv").write_text(text, encoding="utf-8")
    with warnings.catch_warnings(action="ignore", category=momos.MomosWarning):
        return momos.reduce(f"{home}/log.csv", options.pop("output", "out"), **options)


def flux_ratio(path, low=410, high=750):
    data = fits.getdata(path)
    band = ~data["mask"] & (data["wavelength"] > low) & (data["wavelength"] < high)
    return data["flux"][band].sum() / true_flux("WD 1", data["wavelength"][band]).sum()


def set_attributes(path, **attributes):
    with h5py.File(path, "r+") as file:
        file["photons/photontable"].attrs.update(attributes)


def stamps():
    return {path.name: path.stat().st_mtime_ns for path in Path("out").rglob("*.fits")}


def test_a_drafted_log_reduces_and_a_second_run_redoes_only_what_changed(folder):
    drafted = momos.draft_log(folder, folder / "draft.csv").read_text()
    kinds = [line.split(",")[1] for line in drafted.splitlines()[1:]]
    assert kinds == ["flat", "lamp", "target", "standard", "target", "lamp"]
    log = drafted.replace("standard,WD 1", "target,WD 1").replace(",,2025", ",none,2025")
    night = reduce(log, threads=2)
    assert (night.verdicts, night.warnings) == ({"WD 1": "good", "Feige 110": "good"}, [])
    assert flux_ratio(night.spectra["WD 1"], 400, 430) == pytest.approx(1, abs=0.03)
    assert [each.calibration.lamp.label for each in night.exposures] == [
        "arc1.h5",
        *["arc2.h5"] * 2,
    ]
    before, first = stamps(), night.spectra["WD 1"].read_bytes()
    reduce(log)
    assert stamps() == before
    # As a kill would leave it: one step with no record, and another's file cut short.
    next(Path("out/work/exposures").glob("a1*.json")).unlink()
    os.truncate(next(Path("out/work/exposures").glob("a2*.fits")), 100)
    reduce(log, threads=1)
    redone = {name[:2] for name, stamp in stamps().items() if stamp != before[name]}
    assert redone == {"a1", "a2", "WD"}
    assert night.spectra["WD 1"].read_bytes() == first
    reference = np.loadtxt(folder / "feige110.csv", delimiter=",") * [1, 2]
    np.savetxt("twice.csv", reference, header="vacuum nm, flux [erg/s/cm2/AA]")
    assert flux_ratio(
        reduce(log.replace("feige110.csv", "../twice.csv")).spectra["WD 1"]
    ) == pytest.approx(2, rel=0.02)


def test_bad_exposures_fail_alone_and_set_the_exit_status(folder, capsys):
    os.truncate(shutil.copy(folder / "a2.h5", "cut.h5"), 50_000)
    shutil.copy(folder / "std.h5", "other.h5")
    set_attributes(shutil.copy(folder / "a1.h5", "star.h5"), UNIXSTR=EVENING + 3600 * 6)
    set_attributes(shutil.copy(folder / "std.h5", "set.h5"), UNIXSTR=EVENING + 3600 * 16)
    rows = "../cut.h5,target,WD 1\n../star.h5,lamp\n../other.h5,target,WD 1\n../set.h5,target,Lost"
    (folder / "log.csv").write_text(LOG + rows)
    assert run(["reduce", "night/log.csv", "-o", "out"]) == 3
    assert (
        "4 exposure(s) failed: ../cut.h5, ../star.h5, ../other.h5, ../set.h5."
        in capsys.readouterr().err
    )
    page = Path("out/index.html").read_text()
    assert all(cause in page for cause in ("different objects", "below the horizon", "no spectrum"))
    assert sorted(path.name for path in Path("out").glob("*.fits")) == [
        "Feige_110.fits",
        "WD_1.fits",
    ]
    assert flux_ratio("out/WD_1.fits") == pytest.approx(1, abs=0.02)


def test_the_whole_log_is_checked_before_any_work(folder):
    rows = {
        "b1.h5,target,WD 1": "no file b1.h5",
        "a1.h5,tagret": "'tagret'",
        "a1.h5,target,WD 1": "named twice",
        "./flat.h5,lamp": "repeats photons of line 2",
        "arc2.h5,standard,Vega": "needs its true spectrum",
        "arc2.h5,lamp,,,,neon.txt": "no file neon.txt",
        "a2.h5,target,WD 1,15,30,,1": "no fiber 1",
    }
    with pytest.raises(momos.MomosError) as refusal:
        reduce(LOG + "\n".join(rows), output="new")
    for line, cause in enumerate(rows.values(), start=7):
        assert any(
            t.startswith(f"Line {line}:") and cause in t for t in str(refusal.value).split("\n")
        )
    assert "Line 13: WD 1 is at two places" in str(refusal.value)
    with pytest.raises(momos.MomosError, match="It has no lamp"):
        reduce(HEAD + "flat.h5,flat\n" + TARGETS, output="new")
    assert not Path("new").exists()
    Path("new").mkdir()
    Path("new/WD_1.fits").write_text("a user's own")
    with pytest.raises(momos.MomosError, match=r"WD_1\.fits exists"):
        reduce(LOG, output="new")
    assert os.listdir("new") == ["WD_1.fits"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags |= {tag, *dict(attributes)}

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_what_the_log_lacks_is_said(folder):
    names = ["../<script>x</script> $\\α$", "../<SCRIPT>x<:script> $\\α$", "星 'a' & b"]
    for path in Path(shutil.copytree(folder, "bare")).glob("*.h5"):
        with h5py.File(path, "r+") as file:
            del file["momos"].attrs["instrument"]
        set_attributes(path, OBJECT="")
    set_attributes("bare/std.h5", RA="", DEC="")
    rows = [
        f"{file}.h5,target,{name}" for file, name in zip(("a1", "a2", "std"), names, strict=True)
    ]
    nowhere = QUIET.replace(
        {f"telescope.{key}": None for key in ("latitude", "longitude", "height")}
    )
    night = reduce(HEAD + CALIBRATIONS + "\n".join(rows), "bare", instrument=nowhere)
    assert not night.failed
    assert {path.parent for path in night.spectra.values()} == {Path("out").resolve()}
    assert len({path.name.lower() for path in night.spectra.values()}) == 3
    page = Page(night.page)
    assert "script" not in page.tags
    assert all(name in page.text for name in names)
    lacks = [
        "no standard",
        "No fiber holds sky",
        "Earth's centre",
        "Extinction is not",
        "coordinates",
    ]
    assert all(lack in page.text and lack in " ".join(night.warnings) for lack in lacks)
    frames = [fits.getval(night.spectra[name], "SPECSYS") for name in names]
    assert frames == ["BARYCENT", "BARYCENT", "TOPOCENT"]


@given(st.lists(st.text(min_size=1) | st.text("aA _/.-2", min_size=1), unique=True, max_size=6))
def test_every_object_gets_a_file_of_its_own_inside_the_folder(names):
    paths = list(file_names(names, Path("/out"), [Path("/out/a.fits")]).values())
    assert len({path.name.casefold() for path in paths} - {"a.fits"}) == len(names)
    for path in paths:
        assert path.parent == Path("/out")
        assert path.name[0] not in ".-"
        assert len(os.fsencode(path.name)) < 255


def test_on_dask_the_spectra_are_the_same(folder):
    distributed = pytest.importorskip("distributed")
    log = HEAD + CALIBRATIONS + TARGETS
    with distributed.Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as client:
        remote = reduce(log, output="remote", scheduler=client)
    local = reduce(log)
    assert remote.warnings == local.warnings != []
    flux = (fits.getdata(night.spectra["WD 1"])["flux"] for night in (remote, local))
    np.testing.assert_array_equal(*flux)


def test_a_recipe_does_in_python_what_the_command_does(folder, calibration, capsys):
    steps = {"standard": folder / "std.h5", "reference": folder / "feige110.csv"}
    recipe = momos.Recipe(**steps, barycentric=True)
    spectra = momos.extract(folder / "a1.h5", "cal.fits", recipe=recipe)
    flags = [text for name, path in steps.items() for text in (f"--{name}", str(path))]
    command = ["extract", "night/a1.h5", "--calibration", "cal.fits"]
    assert run([*command, *flags, "--barycentric", "--merged", "one.fits"]) == 0
    np.testing.assert_array_equal(fits.getdata("one.fits")["flux"], spectra.merge().flux.value)
    assert list(spectra.steps) == ["flat", "flux", "extinction", "barycentric"]
    assert flux_ratio("one.fits", 400, 430) == pytest.approx(1, abs=0.03)
    assert run([*command, "night/std.h5", "-o", "both.fits"]) == 1
    assert "are of different objects: 'WD 1' and 'Feige 110'" in capsys.readouterr().err
    with pytest.raises(momos.MomosError, match="sky fiber must be 0"):
        momos.extract(folder / "a1.h5", "cal.fits", recipe=momos.Recipe(sky_fibers=[1]))


def test_products_are_dated_and_corrected_at_the_photons_mean_time(folder, calibration):
    fading = {"light_curve": ([0, 2] * u.s, [1, 0]), "exptime": 2 * u.s, "start": EVENING + 20_000}
    pointing = {"target": "α", "ra": FIELD[0], "dec": FIELD[1], "instrument": QUIET}
    momos.simulate(folder / "wd1.csv", "fading.h5", **fading, **pointing)
    seen = momos.extract("fading.h5", calibration).observation
    assert seen.mean_time - seen.start == pytest.approx(2 / 3, abs=0.01)
    outputs = "--light-curve curve.fits --photon-list photons.fits --series series.fits"
    command = (
        f"extract fading.h5 --calibration cal.fits --time-bin 0.1 --time-range 1 1.2 {outputs}"
    )
    assert run([*command.split(), "--topocentric"]) == 0
    for name in ("curve.fits", "photons.fits"):
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(name, astropy_native=True)
        assert table["time"].utc.unix.mean() - seen.start == pytest.approx(1.1, abs=0.01)
        assert (table.meta["OBJECT"], table.meta["DEC"]) == ("%CE%B1", -30)
    part = momos.Series.read("series.fits")[1].observation
    assert (part.object, part.time - seen.start) == ("α", pytest.approx(1.15))
