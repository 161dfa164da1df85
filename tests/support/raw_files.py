"""Raw files written one word at a time from the readouts' description, with no code of momos."""

import struct
from datetime import UTC, datetime

import h5py
import hdf5plugin  # noqa: F401 - lets h5py read Blosc
import numpy as np

T0 = 1_545_131_240
FILLER = 0x7FFF_FFFF_FFFF_FFFF
#: Two boards, each with a row of 8 pixels.
WIDTH, BOARDS = 8, (232, 7)
PHOTON = np.dtype([(name, np.int64) for name in ("time", "x", "y", "phase", "baseline")])


def resid(x, y):
    return 10_000 * (y + 1) + (5 * x) % WIDTH


def write_map(path, flags=None):
    pixels = [(x, y) for y in range(len(BOARDS)) for x in range(WIDTH)]
    rows = [f"{resid(x, y)} {(flags or {}).get((x, y), 0)} {x} {y}\n" for x, y in pixels]
    path.write_text("".join(rows))
    return path


def photons(seconds, rate=6000, start=T0, seed=0):
    """Return photons in order of Unix microseconds, with raw phases and baselines."""
    rng = np.random.default_rng(seed)
    drawn = np.empty(round(seconds * rate), PHOTON)
    offsets = np.sort(rng.integers(0, round(seconds * 1e6), len(drawn)))
    drawn["time"] = round(start * 1e6) + offsets
    drawn["x"], drawn["y"] = rng.integers(0, [[WIDTH], [len(BOARDS)]], (2, len(drawn)))
    drawn["phase"] = rng.integers(-30_000, -3000, len(drawn))
    drawn["baseline"] = rng.integers(-5000, 2000, len(drawn))
    return drawn


def new_year(year):
    return int(datetime(year, 1, 1, tzinfo=UTC).timestamp())


def packets(drawn, origin=None):
    """Return (Unix tick, board, words) for each packet. A tick with no photon sends none."""
    origin = new_year(2018) if origin is None else origin
    cells, counters, result = {}, dict.fromkeys(BOARDS, 4000), []
    for time, x, y, phase, baseline in drawn.tolist():
        word = x << 54 | y << 44 | time % 500 << 35 | phase % 2**18 << 17 | baseline % 2**17
        cells.setdefault((time // 500, BOARDS[y % len(BOARDS)]), []).append(word)
    for (tick, board), words in sorted(cells.items()):
        for first in range(0, len(words), 100):
            counters[board] = (counters[board] + 1) % 4096
            clock = (tick - 2000 * origin) % 2**36
            header = 0xFF << 56 | board << 48 | counters[board] << 36 | clock
            part = words[first : first + 100]
            result.append((tick, board, [header, *part, *[FILLER] * (len(part) < 100)]))
    return result


def write_gen2(folder, sent, late=0.0):
    """Write packets into a file for each second, by a clock that is `late` seconds behind."""
    folder.mkdir(exist_ok=True)
    files = {}
    for tick, _, words in sent:
        files.setdefault((tick - round(2000 * late)) // 2000, []).extend(words)
    for second, words in files.items():
        (folder / f"{second}.bin").write_bytes(struct.pack(f">{len(words)}Q", *words))
    return folder


def gen3_words(drawn, zero=0):
    """Pack photons, with x as the channel, on a clock that read zero at `zero` microseconds."""
    words = [(t - zero) % 2**36 << 28 | x << 16 | p % 2**16 for t, x, _, p, _ in drawn.tolist()]
    return np.array(words, "<u8")


def read(path):
    """Return a table's rows by time and resID, its attributes, and its gaps."""
    with h5py.File(path) as file:
        table = file["photons/photontable"]
        gaps = file["momos/gaps"][()] if "momos/gaps" in file else np.empty((0, 3), int)
        return np.sort(table[()], order=["time", "resID", "wavelength"]), dict(table.attrs), gaps


def assert_holds(path, drawn, resids, degrees, start=T0):
    """Check that a table has exactly these photons."""
    rows = read(path)[0]
    order = np.lexsort((degrees, resids, drawn["time"]))
    np.testing.assert_array_equal(rows["time"], drawn["time"][order] - round(start * 1e6))
    np.testing.assert_array_equal(rows["resID"], resids[order])
    np.testing.assert_allclose(rows["wavelength"], degrees[order], rtol=1e-6, atol=1e-5)
    assert (rows["weight"] == 1).all()


def between(drawn, start, stop):
    return drawn[(drawn["time"] >= round(start * 1e6)) & (drawn["time"] < round(stop * 1e6))]
