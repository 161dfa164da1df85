"""Work on threads, and on a real Dask cluster of processes on loopback."""

import itertools
import os
import socket
import sys
from functools import partial

import h5py
import numpy as np
import pytest

from momos.errors import MomosError, MomosWarning
from momos.events.exposure import open_exposure
from momos.events.grid import HeightGrid, TimeBins
from momos.events.histograms import histogram
from momos.events.rows import ROW
from momos.parallel import cluster
from momos.parallel.workers import Workers

RESIDS = np.arange(200).reshape(2, 100)
GRID = HeightGrid(1 / 16, 16)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def exposure(tmp_path, monkeypatch):
    """Two files, sorted each way, with a burst in each, at paths that workers must resolve."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    for start, order in enumerate(["resID", "time"]):
        rows = np.ones(270_000, ROW)
        rows["resID"] = random.integers(0, RESIDS.size, len(rows))
        rows["time"] = random.integers(0, 10**7, len(rows))
        rows["time"][:300] = 4_000_000 + random.integers(0, 100, 300)
        rows["wavelength"] = -1.1 * random.random(len(rows))
        with h5py.File(f"{order}.h5", "w") as file:
            file["photons/photontable"] = rows[np.lexsort((rows["time"], rows[order]))]
            file["photons/photontable"].attrs.update(EXPTIME=10, UNIXSTR=10 * start)
    return open_exposure(["resID.h5", "time.h5"])


def count(exposure, workers):
    classes = np.broadcast_to(np.arange(16) % 3 - 1, (2, 100, 16))
    time_bins = TimeBins(np.arange(21), classes, 2)
    return vars(histogram(exposure, RESIDS, GRID, time_bins=time_bins, workers=workers))


@pytest.fixture(params=["threads", "cluster"])
def workers(request):
    return Workers(3, request.getfixturevalue("client") if request.param == "cluster" else None)


def test_results_come_in_order(workers):
    assert list(workers.map_tasks(partial(pow, 2), range(20))) == [2**n for n in range(20)]


def test_tasks_are_not_interpreted(workers):
    assert list(workers.map_tasks(len, [(abs, -1), {"a": 1}])) == [2, 1]


def test_few_tasks_run_ahead(workers):
    tasks = itertools.count()
    results = workers.map_tasks(abs, tasks)
    assert next(results) == 0
    results.close()
    assert next(tasks) <= 5


def test_errors_reach_the_caller(workers):
    with pytest.raises(MomosError, match="positive step"):
        list(workers.map_tasks(partial(HeightGrid, bins=1), [1, -1]))
    with pytest.raises(TypeError):
        list(workers.map_tasks(abs, ["text"]))


def test_interrupt_stops_the_reading(exposure):
    def interrupt(step, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        count(exposure, Workers(2, progress=interrupt))
    # This fails while any thread still has the file open.
    h5py.File("time.h5", "r+").close()


def test_cluster_gives_the_local_result(client, exposure):
    local = count(exposure, Workers())
    assert len(local["bursts"]) == 2
    np.testing.assert_equal(count(exposure, Workers(scheduler=client.scheduler.address)), local)


def test_cluster_and_threads_find_the_same_faults(client, exposure):
    with h5py.File("time.h5", "a") as file:
        rows, attributes = file["photons/photontable"][:], dict(file["photons/photontable"].attrs)
        rows = rows[(rows["resID"] > 40) | (rows["time"] < 3_000_000)]
        del file["photons/photontable"]
        file["photons/photontable"] = np.r_[rows[:150_000], rows[180_000:], rows[:50_000]]
        file["photons/photontable"].attrs.update(attributes)
    found = []
    for workers in (Workers(1), Workers(3), Workers(scheduler=client.scheduler.address)):
        with pytest.warns(UserWarning, match="are copies|recorded nothing|stopped recording"):
            found.append(count(open_exposure(exposure.paths), workers) | {"kept": None})
        np.testing.assert_equal(found[-1], found[0])
    assert len(found[0]["good_times"].pixel_gaps) == 41
    assert found[0]["live_time"] < 19


def test_worker_dies_midway(client, exposure):
    victim = client.run(os.getpid).popitem()[1]

    def kill(step, done, total):
        if step.startswith("Reading") and done == 3:
            os.kill(victim, 9)

    found = count(exposure, Workers(scheduler=client, progress=kill))
    np.testing.assert_equal(found, count(exposure, Workers()))
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()


def test_other_version_on_the_workers(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0")
    with pytest.raises(MomosError, match="same version"):
        list(Workers(scheduler=client).map_tasks(abs, [1]))


def test_cluster_without_workers_then_without_scheduler(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "WORKER_PATIENCE", 0.05)
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 1)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    brief = pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "1s"})
    with brief, distributed.LocalCluster(n_workers=0, **options) as local:
        workers = Workers(scheduler=local.scheduler_address)
        with pytest.raises(MomosWarning, match="no workers"):
            list(workers.map_tasks(abs, [1]))

        def tasks():
            yield 1
            local.sync(local.scheduler.close)
            yield 2

        with pytest.raises(MomosError, match="went away"):
            list(workers.map_tasks(abs, tasks()))


def test_unreachable_scheduler(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        workers = Workers(scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(MomosError, match="No Dask scheduler answers"):
            list(workers.map_tasks(abs, [1]))


def test_dask_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MomosError, match=r"\.\[dask\]"):
        list(Workers(scheduler=object()).map_tasks(abs, [1]))


def test_thread_count_is_checked():
    with pytest.raises(MomosError, match="threads must be"):
        Workers(0)
