"""Whatever stops a simulation, old files stay whole and no half-written one appears."""

import os
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momos.errors import MomosError
from momos.events.rows import ROW
from momos.events.writing import CHUNK_ROWS, TableHeader, write_table
from momos.parallel.workers import Workers
from momos.simulation.simulate import simulate
from momos.storage.formats import Provenance

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
PREAMBLE = """
import resource, signal, sys
import astropy.units as u
from momos.errors import MomosError
from momos.simulation.simulate import simulate
"""


def start(script, folder):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", PREAMBLE + script],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from([0, 1, CHUNK_ROWS - 1, CHUNK_ROWS, 2 * CHUNK_ROWS + 1]), max_size=4)
)
def test_blocks_of_any_size_are_written_row_for_row(tmp_path_factory, small, read_rows, sizes):
    rows = np.zeros(sum(sizes), ROW)
    rows["time"] = np.arange(rows.size)
    path = tmp_path_factory.getbasetemp() / "blocks.h5"
    path.touch()
    header = TableHeader(small(), Provenance(), np.arange(64)[np.newaxis], 0, 1.0)
    assert (
        write_table(path, header, np.split(rows, np.cumsum(sizes, dtype=int)), Workers(2))
        == rows.size
    )
    assert read_rows(path).rows.tobytes() == rows.tobytes()


def test_an_existing_output_is_refused_before_any_work_unless_overwritten(tmp_path, small):
    path = tmp_path / "étoile 1.h5"
    path.write_text("old")
    with pytest.raises(MomosError, match="`overwrite=True`"):
        simulate("not even a source", path)
    simulation = simulate("flat", path, instrument=small(), exptime=1 * u.ms, overwrite=True)
    assert os.fspath(simulation) == str(path)
    assert path.read_bytes().startswith(b"\x89HDF")


@pytest.mark.parametrize("role", ["source", "instrument", "light_curve"])
def test_an_input_is_never_the_output(role, tmp_path, small):
    path = tmp_path / "input"
    small().write(path)
    with pytest.raises(MomosError, match="also an input"):
        simulate(**{"source": "flat", role: path}, output=path, overwrite=True)


def test_more_photons_than_the_disk_holds_are_refused(tmp_path, small, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=10**6))
    with pytest.raises(MomosError, match=r"has 1 MB free"):
        simulate("flat", tmp_path / "a.h5", instrument=small())
    assert not os.listdir(tmp_path)


def test_a_failure_in_the_last_file_of_a_set_leaves_none_of_the_new_ones(tmp_path, small):
    def interrupt(step, done, total):
        if done > 0.9 * total:
            raise KeyboardInterrupt

    (tmp_path / "a_000.h5").write_text("old")
    options = {"exptime": 3 * u.h, "peak_rate": 0.1 * u.Hz, "overwrite": True}
    with pytest.raises(KeyboardInterrupt):
        simulate("flat", tmp_path / "a.h5", instrument=small(), progress=interrupt, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix_only
def test_a_disk_that_fills_at_any_point_gives_one_message(tmp_path):
    script = """
simulate("flat", "a.h5", exptime=0.5 * u.s)
old = open("a.h5", "rb").read()
for limit in (0, 3000, 100_000, len(old) // 2, len(old) - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        simulate("flat", "a.h5", exptime=0.5 * u.s, overwrite=True)
    except MomosError as error:
        print(error, open("a.h5", "rb").read() == old)
"""
    process = start(script, tmp_path)
    out, err = process.communicate(timeout=120)
    message = "Cannot write a.h5: File too large. Check the folder's space and permissions. True"
    assert (out.splitlines(), err, process.returncode) == ([message] * 5, "", 0)
    assert os.listdir(tmp_path) == ["a.h5"]


@posix_only
def test_ctrl_c_leaves_nothing_and_no_noise_from_hdf5(tmp_path):
    script = """
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    simulate("flat", "a.h5", exptime=100 * u.s)
except KeyboardInterrupt:
    print("stopped", [name for name in ("scipy", "astropy.table") if name in sys.modules])
"""
    process = start(script, tmp_path)
    while process.poll() is None and folder_size(tmp_path) < 5e6:
        time.sleep(0.005)
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=120) == ("stopped []\n", "")
    assert not os.listdir(tmp_path)


def folder_size(folder):
    try:
        return sum(path.stat().st_size for path in folder.iterdir())
    except FileNotFoundError:
        return 0
