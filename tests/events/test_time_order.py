from contextlib import closing

import numpy as np
import pytest

from momos.events import time_order
from momos.events.streaming import Photons


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_photons_come_back_as_one_stable_sort_gives_them(monkeypatch, tmp_path, count):
    monkeypatch.setattr(time_order, "SPAN_PHOTONS", 300)
    monkeypatch.setattr(time_order, "_MOST_BYTES_HELD", 1000)
    random = np.random.default_rng(0)
    # Many share a time, and most come early.
    time = np.round(random.exponential(1, count), 2)
    photons = Photons(time, np.arange(count, dtype="i4"), random.integers(0, 99, count, "i4"))
    with closing(time_order.TimeOrder(time[::5], count, tmp_path)) as order:
        for first in range(0, count, 700):
            order.add(order.prepare(Photons(*(each[first : first + 700] for each in photons))))
        spans = list(order)
    assert max(len(span.time) for span in spans) < 600
    for found, column in zip(zip(*spans, strict=True), photons, strict=True):
        np.testing.assert_array_equal(np.concatenate(found), column[time.argsort(kind="stable")])
    assert not list(tmp_path.iterdir())
