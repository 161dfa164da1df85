import os
import shutil
import signal
from collections import Counter
from types import SimpleNamespace

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits
from nights import EVENING, SMALL

import momos
from momos import following
from momos.cli import console
from momos.cli.running import run
from momos.events.readouts.arrivals import Arrivals
from momos.events.tally import Counters
from momos.reduction import running_sum

TWO = SMALL.replace({"spectrograph.fibers": 2, "detector.phase_unit": "deg"})
#: Ends a test that would otherwise wait for ever.
AT_MOST = {"until_idle": 20 * u.s, "threads": 1}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(following, "POLL", 0.001)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")

    def expose(source, name, seconds, **options):
        path, options = folder / name, {"instrument": TWO, "threads": 1, **options}
        momos.simulate(source, path, exptime=seconds * u.s, **options)
        return path

    calibration = momos.calibrate(expose("flat", "f.h5", 5), expose("lamp", "l.h5", 3), threads=1)
    calibration.write(folder / "cal.fits")
    tables = [expose("flat", f"{n}.h5", 1, start=EVENING + n, seed=n + 1) for n in range(3)]
    return SimpleNamespace(cal=folder / "cal.fits", tables=tables)


def same_files(one, other):
    with fits.open(one) as ours, fits.open(other) as theirs:
        assert [hdu.name for hdu in ours] == [hdu.name for hdu in theirs]
        for a, b in zip(ours[1:], theirs[1:], strict=True):
            assert a.name == "PROVENANCE" or a.data.tobytes() == b.data.tobytes(), a.name


def feeding(folder, batches, path):
    """Put in the first files. Return what keeps each update, and puts in the next files."""
    batches, updates = iter(batches), []

    def feed():
        return [shutil.copy(each, folder) for each in next(batches, [])]

    def on_update(spectra, snr):
        with fits.open(path) as hdus:
            updates.append(SimpleNamespace(snr=snr, **{n: hdus[n].data.copy() for n in NAMES}))
        return not feed()

    feed()
    return on_update, updates


NAMES = ("COUNTS", "ERR", "DQ")


def check_near(update, path):
    counts, error, quality = (fits.getdata(path, name) for name in NAMES)
    good = (quality == 0) & (update.DQ == 0)
    assert good.sum() > 0.97 * np.sum(quality == 0)
    assert np.std((update.COUNTS - counts)[good] / error[good]) < 0.3
    assert update.COUNTS[good].sum() == pytest.approx(counts[good].sum(), rel=0.003)
    assert np.median(update.ERR[good] / error[good]) == pytest.approx(1, abs=0.03)


def test_updates_read_only_new_files_and_end_as_a_single_run(made, tmp_path, monkeypatch):
    monkeypatch.setattr(running_sum, "RECENT_PIECES", 0)
    out, read, count = tmp_path / "live.fits", Counter(), Counters.count

    def counting(self, task, hits):
        read[task.window.table.path.name] += len(task.blocks) / task.window.table.blocks
        return count(self, task, hits)

    monkeypatch.setattr(Counters, "count", counting)
    on_update, updates = feeding(tmp_path, [[table] for table in made.tables], out)
    momos.follow(tmp_path, made.cal, on_update=on_update, output=out, **AT_MOST)
    assert dict(read) == pytest.approx({table.name: 2 for table in made.tables})
    assert [each.snr / updates[0].snr for each in updates] == pytest.approx(
        np.sqrt([1, 2, 3]), rel=0.03
    )
    momos.extract(made.tables, made.cal, output=tmp_path / "single.fits")
    same_files(out, tmp_path / "single.fits")
    check_near(updates[-1], out)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.filterwarnings("ignore:.*does not hold its date")
def test_gen3_boards_are_kept_in_step(made, tmp_path):
    raw, live, out = tmp_path / "raw", tmp_path / "live", tmp_path / "live.fits"
    live.mkdir()
    for table in made.tables[:2]:
        momos.convert(table, raw, to="gen3", overwrite=True)
    paths, beam_map = sorted(raw.glob("*[0-9].*")), raw / "beam_map.txt"
    paths.sort(key=lambda path: path.stem[-10:])
    # One Gen3 board is a file ahead of the other.
    batches = [paths[:3], paths[3:]]
    on_update, updates = feeding(live, batches, out)
    momos.follow(live, made.cal, on_update=on_update, output=out, beam_map=beam_map, **AT_MOST)
    assert len(updates) == len(batches)
    check_near(updates[-1], out)


def test_a_half_written_raw_file_is_counted_once_when_it_has_grown(made, tmp_path):
    raw, live, out = tmp_path / "raw", tmp_path / "live", tmp_path / "live.fits"
    momos.convert(made.tables[:2], raw, to="gen2")
    live.mkdir()
    first, second = sorted(raw.glob("*.bin"))
    (live / second.name).write_bytes(second.read_bytes()[: second.stat().st_size // 2 + 3])
    on_update, updates = feeding(live, [[first], [second]], out)
    options = {"output": out, "beam_map": raw / "beam_map.txt", **AT_MOST}
    momos.follow(live, made.cal, on_update=on_update, **options)
    table = momos.convert(raw, tmp_path / "all.h5", beam_map=raw / "beam_map.txt", instrument=TWO)
    momos.extract(table, made.cal, output=tmp_path / "single.fits")
    same_files(out, tmp_path / "single.fits")
    check_near(updates[-1], out)


def test_a_table_is_taken_only_when_whole(made, tmp_path):
    arrivals, path, data = Arrivals(tmp_path), tmp_path / "a.h5", made.tables[0].read_bytes()
    for size in (0, 5, len(data) // 2):
        path.write_bytes(data[:size])
        assert not arrivals.look()
        assert not arrivals.look()
    with pytest.warns(momos.MomosWarning, match="a.h5 is left out.*truncated"):
        arrivals.warn_of_unfinished()
    path.write_bytes(data)
    assert not arrivals.look()
    assert list(arrivals.look()) == [path]
    # One that came while an update was made need not wait for the next.
    assert not Arrivals(path.parent).look(still=60)
    assert list(Arrivals(path.parent).look(still=0)) == [path]


def test_a_table_of_another_object_is_left_out(made, tmp_path):
    for table, name in zip(made.tables, ["Vega", "Deneb"], strict=False):
        with h5py.File(shutil.copy(table, tmp_path), "r+") as file:
            file["photons/photontable"].attrs["OBJECT"] = name
    with pytest.warns(momos.MomosWarning, match="1.h5 is left out.*different objects"):
        assert "1 s" in repr(momos.follow(tmp_path, made.cal, until_snr=1, **AT_MOST))


def test_faint_pieces_are_made_again_with_the_next_files_up_to_a_limit(tmp_path):
    sizes = []
    total = running_sum.RunningSum(lambda files: (sizes.append(len(files)), 1), sorted)
    for count in range(1, 40):
        whole = {tmp_path / str(n): (1, 1) for n in range(count)}
        total.update(whole, whole)
    assert sizes == [*range(1, 33), *range(1, 8)]


def command(made, folder, *more):
    return run(["extract", str(folder), "--calibration", str(made.cal), *map(str, more)])


@pytest.mark.parametrize("ending", ["SIGTERM", "idle"])
def test_the_command_ends_with_the_full_result(made, tmp_path, monkeypatch, ending):
    shutil.copy(made.tables[0], tmp_path)
    said, out = [], tmp_path / "live.fits"

    def say(text, quiet):
        said.append(text)
        if "median S/N" in text and len(said) == 2:
            assert "provisional" in str(fits.getheader(out))
            shutil.copy(made.tables[1], tmp_path)
            if ending.startswith("SIG"):
                os.kill(os.getpid(), getattr(signal, ending))

    monkeypatch.setattr(console, "say", say)
    more = {"idle": ["--until-idle", 0.05, "--plot", tmp_path / "a.png"]}
    assert command(made, tmp_path, "--follow", "-o", out, *more.get(ending, [])) == 0
    assert "exposure    2 s" in said[-1]
    assert "provisional" not in str(fits.getheader(out))
    assert (tmp_path / "a.png").exists() == (ending == "idle")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--follow", "--until-idle", "0.01"], "No whole photon table"),
        (["--follow", "--until-snr", "0"], "--until-snr must be"),
        (["--follow", "--plot", "a.txt"], "picture format"),
        (["--follow", "--beam-map", "none.txt"], "none.txt"),
        (["--follow", "--time-range", "0", "1"], "--time-range"),
        (["--until-snr", "5"], "only with --follow"),
    ],
)
def test_mistakes_are_refused(made, tmp_path, capsys, options, message):
    assert command(made, tmp_path, "-o", tmp_path / "a.fits", *options) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
