"""What takes a pixel's width or neighbours from its wavelengths, across gaps between chips."""

from dataclasses import replace

import numpy as np
import pytest
from arcs import Bench, extraction

from momos.instrument import geometry
from momos.quality import Quality
from momos.spectra.merging import merge
from momos.spectra.sky import subtract_sky
from momos.spectra.smoothing import model_flat

BENCH = Bench(512, gaps=(8.5, 2.6, 7.0))


def light(bench):
    """Return a spectrum that changes quickly, as the flat divides it out."""
    return 1e4 * (2 + np.sin(bench.wavelength / 0.9))


@pytest.mark.parametrize("reverse", [False, True])
def test_merging_leaves_the_gaps_empty_and_the_pixels_beside_them_whole(reverse):
    bench = replace(BENCH, reverse=reverse)
    merged = merge(extraction(bench.instrument(4, 5.5), [bench], [light(bench) * bench.blaze]), 0)
    good = merged.quality == 0
    expected = 1e4 * (2 + np.sin(merged.wavelength / 0.9))
    within = (merged.wavelength > 590) & (merged.wavelength < 625)  # order 6 alone
    np.testing.assert_allclose(merged.flux[good & within], expected[good & within], rtol=1e-3)
    assert np.sum(within & (merged.quality == Quality.NO_DATA)) == 3  # the middle gap
    assert np.diff(merged.edges)[within].max() < 1.2 * np.abs(bench.width[1]).max()


def test_the_sky_is_never_drawn_across_a_gap():
    benches = [replace(BENCH, shift=3.4), BENCH]
    counts = [light(bench) * bench.blaze for bench in benches]
    result = subtract_sky(extraction(BENCH.instrument(4, 5.5, fibers=2), benches, counts), 1)
    known = result.flux_quality[0, 1] == 0
    assert np.abs(result.net.value[0, 1] / counts[0][1])[known].max() < 0.02
    assert not known[128:131].any()
    assert known[np.r_[5:128, 133:256]].all()


def test_the_flat_is_smoothed_across_a_gap_at_its_true_spacing():
    truth = BENCH.flat(3000)[np.newaxis]
    slots = geometry.layout(BENCH.instrument(4, 5.5)).slots(BENCH.wavelength[0])[np.newaxis]
    beside = np.s_[0, 1:4, [127, 128, 383, 384]]
    spaced, packed = (
        np.abs(model_flat(truth, np.sqrt(truth + 1), truth > 0, each).value / truth - 1)[
            beside
        ].max()
        for each in (slots, None)
    )
    assert spaced < 0.004 < 0.01 < packed
