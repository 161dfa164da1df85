"""The line width that a lamp shows, whatever the design promised."""

import numpy as np
import pytest


@pytest.mark.parametrize("atlas", ["hgar", "thar"])
@pytest.mark.parametrize("fwhm", [2.2, 4.0])
def test_the_width_is_the_lamps(draw, atlas, fwhm):
    lamp = draw(atlas=atlas, fwhm=fwhm)
    found = lamp.solve().line_width[lamp.flat > 1000]
    assert np.median(found) == pytest.approx(fwhm, rel=0.02)
    np.testing.assert_allclose(found, fwhm, rtol=0.07)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_width_follows_the_focus_along_the_array(draw, reverse):
    sharp, soft = (draw(atlas="thar", fwhm=fwhm, reverse=reverse) for fwhm in (2.6, 3.2))
    share = np.linspace(0, 1, sharp.counts.shape[1])
    sharp.counts = (1 - share) * sharp.counts + share * soft.counts
    found = sharp.solve().line_width[2, [400, 1000, 1600]]
    np.testing.assert_allclose(found, 2.6 + 0.6 * share[[400, 1000, 1600]], rtol=0.025)
