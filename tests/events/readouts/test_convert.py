"""From a simulation to raw files and back, and the ways of asking."""

from datetime import datetime

import astropy.units as u
import h5py
import numpy as np
import pytest
import raw_files as raw
from astropy.time import Time
from raw_files import T0, read

import momos
from momos import MomosError, MomosWarning
from momos.cli.running import run
from momos.events.exposure import open_exposure
from momos.events.pixels import pixel_map
from momos.events.readouts import export
from momos.events.readouts.convert import unix_microseconds

WIDE = momos.Instrument.load().replace({"detector.pixels": 1100, "spectrograph.fibers": 2})


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "flat.h5"
    return momos.simulate(
        "flat", path, instrument=WIDE, exptime=2.5 * u.s, peak_rate=60 / u.s, threads=1
    )


@pytest.mark.parametrize(("readout", "step"), [("gen2", 0.00175), ("gen3", 0.0055)])
def test_a_table_comes_back_from_raw_files(table, tmp_path, monkeypatch, readout, step):
    monkeypatch.setattr(export, "_PIECE_BYTES", 100_000)
    folder = tmp_path / "night"
    assert momos.convert(table, folder, to=readout).photons == table.photons
    before, stated, _ = read(table)
    start, beam_map = stated["UNIXSTR"], folder / "beam_map.txt"
    back = momos.convert(
        folder, tmp_path / "back.h5", beam_map=beam_map, start=start, exptime=2.5 * u.s
    )
    after = read(back)[0]
    np.testing.assert_array_equal(after[["resID", "time"]], before[["resID", "time"]])
    degrees = (180 * before["wavelength"]).clip(-np.degrees(4) if readout == "gen2" else None)
    miss = (after["wavelength"] - degrees + 180) % 360 - 180
    assert abs(miss).max() < 0.51 * step
    assert back.live_time == 2.5 * u.s
    for resids in (None, *folder.glob("resids.txt")):
        pixels = pixel_map(open_exposure(back), WIDE, resids)
        np.testing.assert_array_equal(pixels.resids, pixel_map(open_exposure(table), WIDE).resids)
        assert not pixels.flagged.any()


@pytest.mark.parametrize("readout", ["gen2", "gen3"])
def test_exposures_share_a_folder(table, tmp_path, readout):
    start, folder = read(table)[1]["UNIXSTR"], tmp_path / "night"
    spans = [{"start": start + second, "exptime": 1 * u.s} for second in (0, 1)]
    written = [momos.convert(table, folder, to=readout, **span) for span in spans]
    for span, part in zip(spans, written, strict=True):
        options = {"beam_map": folder / "beam_map.txt", "overwrite": True}
        assert momos.convert(folder, tmp_path / "a.h5", **options, **span).photons == part.photons
    with pytest.raises(MomosError, match="exists"):
        momos.convert(table, folder, to=readout)


def test_converted_files_calibrate_and_extract_to_the_truth(tmp_path):
    design = momos.Instrument.load().replace(
        {"detector.pixels": 512, "detector.pixel_size": "80 um"}
    )
    tables = {}
    for seed, (name, readout) in enumerate([("flat", "gen2"), ("lamp", "gen3")]):
        simulated = momos.simulate(
            name, tmp_path / f"{name}.h5", instrument=design, exptime=6 * u.s, seed=seed, threads=1
        )
        files = momos.convert(simulated, tmp_path / name, to=readout)
        tables[name] = momos.convert(
            files.paths,
            tmp_path / f"{name}_back.h5",
            beam_map=tmp_path / name / "beam_map.txt",
            start=files.start,
            instrument=design,
        )
    calibration = momos.calibrate(**tables, threads=1)
    spectra = momos.extract(tables["lamp"], calibration, threads=1)
    good, truth = spectra.quality == 0, simulated.truth
    assert good.mean() > 0.7
    assert np.median(abs(spectra.wavelength - truth.wavelength)[good]) < 0.02 * u.nm
    expected = u.Quantity(truth.counts).value[good]
    assert abs(u.Quantity(spectra.counts).value[good] - expected).sum() < 0.1 * expected.sum()

    # With a second missing and another cut short, the counts still stand for all six.
    seconds = sorted((tmp_path / "flat").glob("*.bin"))
    seconds[2].unlink()
    seconds[4].write_bytes(seconds[4].read_bytes()[:800_003])
    beam_map = tmp_path / "flat" / "beam_map.txt"
    with pytest.warns(MomosWarning, match="live time"):
        short = momos.convert(
            beam_map.parent, tmp_path / "short.h5", beam_map=beam_map, instrument=design
        )
    assert short.photons < 0.8 * tables["flat"].photons
    with pytest.warns(MomosWarning, match="lost data"):
        after = momos.extract(short, calibration, threads=1)
    before = momos.extract(tables["flat"], calibration, threads=1)
    good = (before.quality | after.quality) == 0
    assert float(after.counts[good].sum() / before.counts[good].sum()) == pytest.approx(
        1, abs=0.003
    )


def test_a_table_is_cut_with_its_gaps_and_its_object(tmp_path):
    drawn = raw.photons(4)
    sent = [p for p in raw.packets(drawn) if p[1] == 7 or p[0] // 2000 != T0 + 1]
    folder, beam_map = raw.write_gen2(tmp_path / "raw", sent), raw.write_map(tmp_path / "map.txt")
    with pytest.warns(MomosWarning, match="lost"):
        whole = momos.convert(folder, tmp_path / "whole.h5", beam_map=beam_map)
    with h5py.File(whole, "r+") as file:
        file["photons/photontable"].attrs["OBJECT"] = "Feige 110"
    span = {"start": T0 + 1.5, "exptime": 3 * u.s}
    with pytest.warns(MomosWarning, match="live time"):
        part = momos.convert(whole, tmp_path / "part.h5", **span)
    with pytest.warns(MomosWarning, match="live time"):
        direct = momos.convert(folder, tmp_path / "direct.h5", beam_map=beam_map, **span)
    np.testing.assert_array_equal(read(part)[0], read(direct)[0])
    assert part.live_time.value == pytest.approx(2.25, abs=0.002)
    assert read(part)[1]["OBJECT"] == "Feige 110"
    with pytest.raises(MomosError, match="pass that off as darkness"):
        momos.convert(whole, tmp_path / "again", to="gen3")


@pytest.mark.parametrize(
    "start",
    [
        T0,
        np.int64(T0),
        f" {T0}.0",
        "2018-12-18T11:07:20",
        "2018-12-18 11:07:20 UTC",
        "2018-12-18T11:07:20.000Z",
        "2018-12-18T01:07:20-10:00",
        datetime(2018, 12, 18, 11, 7, 20),
        Time("2018-12-18T11:07:57", scale="tai"),
    ],
)
def test_ways_to_give_the_start(start):
    assert unix_microseconds(start) == T0 * 10**6


@pytest.mark.parametrize("start", ["18/12/2018", "", "nan", -1, 1000.0 * T0, 3 * u.m, [1, 2]])
def test_other_starts_are_refused(start):
    with pytest.raises(MomosError, match="`start` is"):
        unix_microseconds(start)


def test_bad_paths_are_refused(table, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "notes.txt").write_text("cloudy")
    np.save(tmp_path / "a.npy", raw.gen3_words(raw.photons(0.1)))
    for given, output, cause in [
        ([], "o.h5", "No raw file"),
        (tmp_path / "none.bin", "o.h5", "No such file"),
        (tmp_path / "empty", "o.h5", "holds no Gen2"),
        (tmp_path / "notes.txt", "o.h5", "holds no photons that momos can read"),
        ([table, tmp_path / "a.npy"], "o.h5", "one kind at a time"),
        (table, table.paths[0], "also an input"),
        (table, "o.fits", "would hold HDF5"),
    ]:
        with pytest.raises(MomosError, match=cause):
            momos.convert(given, tmp_path / output, overwrite=True)


def test_the_command_reports_what_was_lost(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sent = [p for p in raw.packets(raw.photons(3)) if p[0] // 2000 != T0 + 1]
    raw.write_gen2(tmp_path / "raw", sent)
    raw.write_map(tmp_path / "map.txt")
    assert run(["convert", "raw", "-o", "a.h5"]) == 1
    assert "--beam-map" in capsys.readouterr().err
    span = ["--start", "2018-12-18T11:07:20.5", "--exptime", "2"]
    assert run(["convert", "raw", "-o", "a.h5", "--beam-map", "map.txt", *span]) == 0
    printed = capsys.readouterr()
    assert "1 second(s) missing" in printed.err
    assert "live time  0.99" in printed.out
