"""Time whole momos commands beside two bare NumPy baselines, and each kernel beside its limit.

Run ``python benchmarks/speed.py`` on a quiet machine. It needs a POSIX system, and about 2.5 GB of
disk for each 100 million photons, or ten times that for the night and the scaling. It gives the
main table; ``--only`` chooses other sections, and ``--only all`` runs every one.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import h5py
import hdf5plugin
import numpy as np

TABLE = "photons/photontable"
ROW = np.dtype([("resID", "u4"), ("time", "u4"), ("wavelength", "f4"), ("weight", "f4")])
PIXELS, FIRST_RESID, PHASE_BINS, READ_ROWS = 2048, 10_000, 256, 1 << 20
#: The rows a second of an on-blaze flat.
FLAT_RATE = 1.236e6
#: Tables in other layouts are made in memory, so they are kept to this many rows.
LAYOUT_ROWS = 25e6
#: A photon list takes just under this many.
LIST_ROWS = 9.9e7
SECTIONS = (
    "commands",
    "products",
    "shapes",
    "convert",
    "night",
    "follow",
    "layouts",
    "scaling",
    "kernels",
    "peer",
)
FIVE_FIBERS = "--set=spectrograph.fibers=5"
#: Lines with tails and floors, and pulses that ride on those before them.
REAL_LINES = (
    "faults.tail_fraction=0.2",
    "faults.floor_fraction=0.03",
    "faults.pulse_decay_time=30 us",
    "faults.riding_share=0.5",
)
#: Ten times the default's orders, on a detector that tells them apart as well.
MANY_ORDERS = (
    "grating.groove_spacing=64818 nm",
    "spectrograph.orders=[45, 94]",
    "spectrograph.focal_length=3500 mm",
    "spectrograph.resolving_power=35000",
    "detector.resolving_power=150",
)

# A process inherits the peak memory of its parent, so a small one starts each command.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_maxrss, used.ru_utime + used.ru_stime)
sys.exit(code)
"""


class Cost(NamedTuple):
    """The wall time, the peak memory and the processor time of a command."""

    seconds: float
    megabytes: float
    cpu: float


def draw_baseline(path: str, photons: str) -> None:
    """Draw times, orders and phases pixel by pixel, and write them uncompressed."""
    random, count = np.random.default_rng(0), int(photons) // PIXELS
    centers, shares = -np.linspace(0.21, 0.5, 5), np.array([0.25, 0.25, 0.2, 0.2, 0.1])
    rows = np.ones(count, ROW)
    with h5py.File(path, "w") as file:
        table = file.create_dataset(TABLE, (count * PIXELS,), ROW)
        for pixel in range(PIXELS):
            rows["resID"] = FIRST_RESID + pixel
            rows["time"] = np.sort(random.uniform(0, 2e7, count))
            rows["wavelength"] = random.normal(centers[random.choice(5, count, p=shares)], 0.011)
            table[pixel * count : (pixel + 1) * count] = rows


def bin_baseline(path: str) -> None:
    """Read a table in chunks, and histogram it with ``bincount``."""
    counts = np.zeros(PIXELS * PHASE_BINS, np.int64)
    with h5py.File(path) as file:
        table = file[TABLE]
        for start in range(0, len(table), READ_ROWS):
            rows = table[start : start + READ_ROWS]
            bins = np.clip((rows["wavelength"] * -PHASE_BINS).astype(int), 0, PHASE_BINS - 1)
            index = (rows["resID"].astype(int) - FIRST_RESID) * PHASE_BINS + bins
            counts += np.bincount(index, minlength=counts.size)


def unpack_baseline(folder: str) -> None:
    """Unpack each Gen2 photon's place, time and phase, and write nothing."""
    for path in sorted(Path(folder).glob("*.bin")):
        words = np.fromfile(path, ">u8").astype(np.uint64)
        is_header = words >> 56 == 0xFF
        packet = np.cumsum(is_header)[~is_header] - 1
        clock, photons = words[is_header] & (2**36 - 1), words[~is_header]
        rows = np.empty(len(photons), ROW)
        rows["resID"] = photons >> 44
        rows["time"] = clock[packet] * 500 + (photons >> 35 & 0x1FF)
        rows["wavelength"] = ((photons << 29).view(np.int64) >> 46) * np.degrees(2.0**-15)


BASELINES: dict[str, Callable[..., None]] = {
    "draw": draw_baseline,
    "bin": bin_baseline,
    "unpack": unpack_baseline,
}


class Bench:
    """Runs commands in a scratch folder, and prints and keeps what is measured."""

    def __init__(self, folder: Path, repeats: int) -> None:
        self.folder, self.repeats = folder, repeats
        self.results: dict[str, list[dict[str, Any]]] = {}

    def run(self, *arguments: Any, makes: str | None = None) -> Cost:
        """Return the least time and the most memory of a Python command over the repeats."""
        costs = []
        for _ in range(self.repeats):
            if makes:
                self.remove(makes)
            command = [sys.executable, "-c", LAUNCHER, sys.executable, *map(str, arguments)]
            done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
            if done.returncode:
                sys.exit(f"{' '.join(command[4:])} failed:\n{done.stderr}")
            costs.append([float(word) for word in done.stdout.split()])
        seconds, memory, cpu = np.array(costs).T
        megabytes = memory.max() * (1 if sys.platform == "darwin" else 1024) / 1e6
        return Cost(seconds.min(), megabytes, cpu.min())

    def remove(self, name: str) -> None:
        """Remove a scratch file or folder."""
        shutil.rmtree(self.folder / name, ignore_errors=True)
        (self.folder / name).unlink(missing_ok=True)

    def prepare(self, output: str, *arguments: Any) -> None:
        """Run once a momos command that only makes an input."""
        Bench(self.folder, 1).momos(output, *arguments)

    def flat(self, photons: float, name: str = "flat.h5", *options: str) -> int:
        """Make a flat of about so many photons, and return how many."""
        self.prepare(name, "simulate", "flat", "--exptime", f"{photons / FLAT_RATE:.3f}", *options)
        return self.rows(name)

    def baseline(self, *arguments: Any, makes: str | None = None) -> Cost:
        """Time one of the `BASELINES`."""
        return self.run(Path(__file__).resolve(), "--baseline", *arguments, makes=makes)

    def momos(self, output: str, *arguments: Any) -> Cost:
        """Time a momos command that writes `output`."""
        return self.run("-m", "momos", *arguments, "-o", output, makes=output)

    def reduce(
        self, photons: float, fibers: int = 1, changes: Sequence[str] = (), atlas: str = "hgar"
    ) -> dict[str, Cost]:
        """Simulate a flat of about so many photons, calibrate with it, and extract it."""
        setting = [f"--set={each}" for each in (f"spectrograph.fibers={fibers}", *changes)]
        exptime, lamp = f"{photons / fibers / FLAT_RATE:.3f}", ["--atlas", atlas]
        self.prepare("lamp.h5", "simulate", "lamp", *lamp, *setting)
        return {
            "simulate": self.momos("flat.h5", "simulate", "flat", "--exptime", exptime, *setting),
            "calibrate": self.momos(
                "cal.fits", "calibrate", "--flat", "flat.h5", "--lamp", "lamp.h5", *lamp
            ),
            "extract": self.momos("out.fits", "extract", "flat.h5", "--calibration", "cal.fits"),
        }

    def rows(self, name: str) -> int:
        """Return the length of a photon table."""
        with h5py.File(self.folder / name) as file:
            return len(file[TABLE])

    def show(self, title: str, records: list[dict[str, Any]]) -> None:
        """Print a table."""
        self.results[title] = records
        names = list(dict.fromkeys(name for record in records for name in record))
        lines = [names] + [[_cell(record.get(name, "")) for name in names] for record in records]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        print(f"\n{title}")
        for line in lines:
            print("  ".join(map(str.ljust, line, widths)).rstrip(), flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)


def commands(bench: Bench, photons: float) -> None:
    """Time each command beside its baseline."""
    costs = bench.reduce(photons)
    rows = bench.rows("flat.h5")
    baselines = {
        "draw": bench.baseline("draw", "bare.h5", rows, makes="bare.h5"),
        "bin": bench.baseline("bin", "flat.h5"),
    }
    (bench.folder / "bare.h5").unlink()
    records = [{"command": f"{name} baseline", **c._asdict()} for name, c in baselines.items()]
    targets = {"simulate": ("draw", 0.2), "calibrate": ("bin", 2), "extract": ("bin", 0.8)}
    for name, (baseline, target) in targets.items():
        ratio = costs[name].seconds / baselines[baseline].seconds
        goal = f"{target} x {baseline}, 500 MB"
        records.append({"command": name, **costs[name]._asdict(), "ratio": ratio, "target": goal})
    helping = bench.run("-m", "momos", "--help")
    records.append({"command": "--help", **helping._asdict(), "target": "0.4 s"})
    bench.show(f"Whole commands on {rows:,} photons", records)


def products(bench: Bench, photons: float) -> None:
    """Time ``extract`` with a spectrum alone, and with more products."""
    bench.prepare("lamp.h5", "simulate", "lamp")
    rows = bench.flat(min(photons, LIST_ROWS))
    bench.prepare("cal.fits", "calibrate", "--flat", "flat.h5", "--lamp", "lamp.h5")
    timed = ["--series", "series.fits", "--light-curve", "curve.fits", "--time-bin", "1"]
    records = []
    for name, options in [
        ("spectrum", []),
        ("with series and light curve", timed),
        ("with a photon list too", [*timed, "--photon-list", "list.fits"]),
    ]:
        cost = bench.momos(
            "out.fits", "extract", "flat.h5", "--calibration", "cal.fits", "--overwrite", *options
        )
        records.append({"products": name, **cost._asdict()})
    bench.remove("list.fits")
    bench.show(f"Products of extract, from {rows:,} photons", records)


def shapes(bench: Bench, photons: float) -> None:
    """Time a detector whose line shapes and riding must be learnt, beside a Gaussian one."""
    import momos

    plain, real = bench.reduce(photons), bench.reduce(photons, changes=REAL_LINES)
    riding = momos.Calibration.read(bench.folder / "cal.fits").rate_effects.riding
    records = [
        {"command": name, **real[name]._asdict(), "Gaussian s": plain[name].seconds}
        | {"ratio": real[name].seconds / plain[name].seconds, "target": 1.5}
        for name in ("calibrate", "extract")
    ]
    found = "" if riding else " (not found in so few photons)"
    bench.show(f"Learnt shapes and riding pulses{found}", records)


def convert(bench: Bench, photons: float) -> None:
    """Time ``convert`` beside a NumPy unpacking."""
    rows, costs = bench.flat(photons, "flat.h5", "--start", "2025-09-02T00:00:00"), {}
    for kind in ("gen2", "gen3"):
        bench.prepare("raw", "convert", "flat.h5", "--to", kind)
        if kind == "gen2":
            costs["unpacking baseline"] = bench.baseline("unpack", "raw")
        costs[kind] = bench.momos("table.h5", "convert", "raw", "--beam-map", "raw/beam_map.txt")
    for name in ("raw", "table.h5"):
        bench.remove(name)
    records = [
        {"files": name, **cost._asdict(), "million/s": rows / cost.seconds / 1e6}
        | {"ratio": cost.seconds / costs["unpacking baseline"].seconds}
        for name, cost in costs.items()
    ]
    bench.show(f"Converting {rows:,} photons (target: 30 million/s, or a ratio of 1.5)", records)


def night(bench: Bench, photons: float) -> None:
    """Time ``reduce`` on five fibers: a flat, a lamp, and four or forty targets."""
    seconds, records = round(photons / 5 / FLAT_RATE, 3), []
    exposures = [("flat", "flat"), ("lamp", "lamp"), *[("target", "flat")] * 40]
    lines = ["file,kind,object,fiber,sky"]
    for number, (kind, source) in enumerate(exposures):
        start = f"2025-09-02T00:{number:02}:00"
        options = ["--exptime", seconds, "--seed", number, "--start", start]
        bench.prepare(f"night{number}.h5", "simulate", source, FIVE_FIBERS, *options)
        # Every fiber is as bright as the flat, and holds an object to reduce.
        objects = [f"star {fiber},{fiber},none" for fiber in range(5)] if kind == "target" else []
        lines += [f"night{number}.h5,{kind},{each}" for each in objects or [",,"]]
        if number + 1 in (6, len(exposures)):
            (bench.folder / "night.csv").write_text("\n".join(lines) + "\n")
            cost, observed = bench.momos("night", "reduce", "night.csv"), seconds * (number + 1)
            rows = sum(bench.rows(f"night{each}.h5") for each in range(number + 1))
            record = {"targets": number - 1, "observed s": observed, "million photons": rows / 1e6}
            records.append(record | {**cost._asdict(), "times faster": observed / cost.seconds})
    for number in range(len(exposures)):
        bench.remove(f"night{number}.h5")
    bench.show("A night of five fibers (target: 5 times faster)", records)


def follow(bench: Bench, photons: float) -> None:
    """Time how far ``extract --follow`` lags, as five fibers give a table each second."""
    from astropy.io import fits

    folder, count = bench.folder / "incoming", max(round(photons / 5e6), 4)
    bench.prepare("lamp.h5", "simulate", "lamp", FIVE_FIBERS)
    bench.flat(photons / 5, "flat.h5", FIVE_FIBERS)
    bench.prepare("cal.fits", "calibrate", "--flat", "flat.h5", "--lamp", "lamp.h5")
    bench.remove("incoming")
    folder.mkdir()
    options = ["--exptime", 1, "--exposures", count, "--peak-rate", 1650, FIVE_FIBERS]
    bench.prepare("second.h5", "simulate", "flat", *options)
    tables = sorted(bench.folder.glob("second_*.h5"), key=lambda path: int(path.stem[7:]))
    rate, live = bench.rows(tables[0].name), bench.folder / "live.fits"
    command = [sys.executable, "-m", "momos", "extract", "incoming", "--follow", "-q", "-o", live]
    command += ["--calibration", "cal.fits", "--plot", "live.png", "--until-idle", "4"]
    arrived, lags = [], []
    with subprocess.Popen(command, cwd=bench.folder) as process:
        start = time.perf_counter() + 2
        while len(lags) < count and process.poll() is None:
            if tables and time.perf_counter() > start + len(arrived):
                table = tables.pop(0)
                table.touch()
                table.rename(folder / table.name)
                arrived.append(time.perf_counter())
            shown = round(fits.getval(live, "EXPTIME")) if live.exists() else 0
            lags += [time.perf_counter() - each for each in arrived[len(lags) : shown]]
            time.sleep(0.1)
    bench.remove("incoming")
    live.unlink()
    record = {"million/s": rate / 1e6, "first s": lags[0], "median s": float(np.median(lags))}
    record |= {"worst after five s": max(lags[5:] or lags), "target s": 2}
    bench.show("From a table's arrival to the spectrum that holds it", [record])


def peer(bench: Bench, photons: float, python: str) -> None:
    """Compare the photons that ``simulate`` and PyEchelle make in a second of processor time."""
    script = Path(__file__).resolve().with_name("pyechelle_peer.py")
    command = [os.path.abspath(shutil.which(python) or python), str(script), str(photons)]
    try:
        done = subprocess.run(command, cwd=bench.folder, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = (getattr(error, "stderr", "") or str(error)).strip().splitlines()[-1]
        print(f"\nPyEchelle is skipped: {cause}. Give a Python that has it with --pyechelle.")
        return
    traced, seconds, version = done.stdout.split()[-3:]
    ours = bench.momos("flat.h5", "simulate", "flat", "--exptime", f"{photons / FLAT_RATE:.3f}")
    runs = [
        ("momos, the whole command", bench.rows("flat.h5"), ours.cpu),
        (f"PyEchelle {version}, once compiled", int(traced), float(seconds)),
    ]
    records = [
        {"simulator": name, "million photons": n / 1e6, "million/CPU s": n / cpu / 1e6}
        for name, n, cpu in runs
    ]
    bench.show("Beside PyEchelle, which traces a 2-D image and draws no phases or times", records)


def layouts(bench: Bench, photons: float) -> None:
    """Time the reading of tables as other software writes them."""
    from momos.events.exposure import open_exposure
    from momos.events.grid import HeightGrid
    from momos.events.histograms import histogram

    bench.flat(min(photons, LAYOUT_ROWS))
    with h5py.File(bench.folder / "flat.h5") as file:
        by_pixel, attributes = file[TABLE][()], dict(file[TABLE].attrs)
    by_time = by_pixel[np.argsort(by_pixel["time"], kind="stable")]
    resids = np.arange(PIXELS, dtype=np.uint32)[np.newaxis] + FIRST_RESID
    path, grid, records = bench.folder / "layout.h5", HeightGrid(1 / PHASE_BINS, PHASE_BINS), []
    for order, rows in (("resID", by_pixel), ("time", by_time)):
        for chunk in (65_536, 250):
            with h5py.File(path, "w") as file:
                options = hdf5plugin.Blosc(cname="lz4", clevel=1)
                table = file.create_dataset(TABLE, data=rows, chunks=(chunk,), **options)
                table.attrs.update(attributes)
            seconds = _best(lambda: histogram(open_exposure(path), resids, grid), bench.repeats)
            rate = len(rows) / seconds / 1e6
            records.append({"sorted by": order, "chunk": chunk, "million/s": rate})
    bench.show(f"Reading and histogramming {len(by_pixel):,} photons", records)


def scaling(bench: Bench, photons: float, largest: float) -> None:
    """Time the commands on fewer and more photons, and on ten times the fibers and the orders."""
    records = []
    for name, arguments in [
        ("fewer photons", (photons / 4,)),
        ("the usual", (photons,)),
        ("more photons", (largest,)),
        ("10 fibers", (photons, 10)),
        ("50 orders", (photons, 1, MANY_ORDERS, "thar")),
    ]:
        costs = bench.reduce(*arguments)
        record = {"case": name, "million photons": bench.rows("flat.h5") / 1e6}
        for command, cost in costs.items():
            record |= {f"{command} s": cost.seconds, f"{command} MB": cost.megabytes}
        records.append(record)
    bench.show("Scaling", records)


def kernels(bench: Bench, photons: float) -> None:
    """Time each kernel on one core, within a real simulation and reduction."""
    import astropy.units as u
    import blosc

    import momos
    from momos._ext import heights, histogram, mixture, unmix
    from momos.simulation import drawing, optics

    flat, lamp = bench.folder / "flat.h5", bench.folder / "lamp.h5"
    momos.simulate("lamp", lamp, overwrite=True)
    simulating = [(optics, "blur_into_pixels"), (drawing, "draw_triggers"), (blosc, "compress")]
    with _timed(simulating) as seconds:
        exptime = photons / FLAT_RATE * u.s
        rows = momos.simulate("flat", flat, exptime=exptime, overwrite=True, threads=1).photons
    with _timed([(mixture, "fit")]) as fitting:
        calibration = momos.calibrate(flat, lamp, threads=1)
    counting = [(histogram, name) for name in ("add_heights", "add_hits", "add_activity")]
    counting += [(heights, "height_bins"), (blosc, "decompress_ptr")]
    with _timed([*counting, (unmix, "amplitudes"), (unmix, "errors")]) as sorting:
        momos.extract(flat, calibration, threads=1)
    seconds |= fitting | sorting
    seconds["amplitudes, errors"] = seconds["amplitudes"] + seconds["errors"]

    limits = _limits()
    # Each peak's shape takes the like of an erfc for each bin edge within six sigma of its centre.
    peak_edges = 5 * 12 * calibration.sigma.mean() / calibration.msf.grid.step
    work = [
        ("draw_triggers", rows, "photon", "NumPy's three deviates", limits["deviates"]),
        ("compress", rows, "photon", "copying its row", limits["copy"]),
        *((name, rows, "photon", "copying its row", limits["copy"]) for _, name in counting),
        ("blur_into_pixels", PIXELS, "pixel", "16 cells x 18 erfc", 288 * limits["erfc"]),
        ("fit", PIXELS, "pixel", "its peaks' erfc, once", peak_edges * limits["erfc"]),
        ("amplitudes, errors", PIXELS, "pixel", "the same", peak_edges * limits["erfc"]),
    ]
    records = [
        {"kernel": name, "for each": item, "ns": seconds[name] / count * 1e9}
        | {"limit": what, "limit ns": limit * 1e9}
        for name, count, item, what, limit in work
    ]
    bench.show("Kernels on one core", records)


@contextmanager
def _timed(functions: list[tuple[Any, str]]) -> Iterator[dict[str, float]]:
    """Add up the processor time spent in some functions, each given by its module and name."""
    seconds: dict[str, float] = defaultdict(float)

    def timing(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = time.thread_time()
            result = function(*arguments, **options)
            seconds[name] += time.thread_time() - start
            return result

        return call

    with ExitStack() as stack:
        for owner, name in functions:
            stack.enter_context(mock.patch.object(owner, name, timing(getattr(owner, name), name)))
        yield seconds


def _limits() -> dict[str, float]:
    """Return the seconds that one core takes for the least that a kernel must do for an item."""
    from scipy.special import erfc

    size, random = 1 << 22, np.random.default_rng(0)
    values, out = np.linspace(-4, 4, size), np.zeros(size)
    source, target = np.ones((2, size * ROW.itemsize), np.uint8)
    draws = (random.random, random.standard_exponential, random.standard_normal)
    tasks = {
        "deviates": lambda: [draw(out=out) for draw in draws],
        "copy": lambda: np.copyto(target, source),
        "erfc": lambda: erfc(values, out=out),
    }
    return {name: _best(task, 5) / size for name, task in tasks.items()}


def _best(task: Callable[[], Any], repeats: int) -> float:
    return min(timeit.repeat(task, number=1, repeat=repeats))


def main() -> None:
    """Run the sections asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*SECTIONS, "all"], default=["commands"])
    parser.add_argument("--pyechelle", default=sys.executable, help="a Python that has PyEchelle")
    parser.add_argument("--photons", type=float, default=1e8, help="in the flat (default: 1e8)")
    parser.add_argument("--largest", type=float, help="for scaling (default: 10 x photons)")
    parser.add_argument("--repeats", type=int, default=3, help="the best is kept (default: 3)")
    parser.add_argument("--folder", help="where the scratch files go")
    parser.add_argument("--json", type=Path, help="also save the results here")
    parser.add_argument("--baseline", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.baseline:
        BASELINES[options.baseline[0]](*options.baseline[1:])
        return

    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    sections = {
        "commands": commands,
        "products": products,
        "shapes": shapes,
        "convert": convert,
        "night": night,
        "follow": follow,
        "peer": partial(peer, python=options.pyechelle),
        "layouts": layouts,
        "scaling": partial(scaling, largest=options.largest or 10 * options.photons),
        "kernels": kernels,
    }
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        bench = Bench(Path(folder), options.repeats)
        for name in SECTIONS if "all" in options.only else options.only:
            sections[name](bench, options.photons)
    if options.json:
        options.json.write_text(json.dumps(bench.results, indent=1))


if __name__ == "__main__":
    main()
