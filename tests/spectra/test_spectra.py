import copy
import pickle
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from specutils import Spectrum, SpectrumList

from momos import _specutils_hook, sources
from momos.errors import MomosError
from momos.spectra.spectra import Spectra

FIBERS = {
    "detector.pixels": 128,
    "spectrograph.fibers": 2,
    "faults.reversed": [True, False],
}


@pytest.fixture(scope="module")
def raw(make_bench):
    bench = make_bench(FIBERS, dead=0.05)
    return Spectra(bench.observe([sources.blackbody(), sources.sky()], 100))


@pytest.fixture(scope="module")
def reduced(raw):
    net = raw.subtract_sky(1)
    return net.calibrate_flux(net, sources.blackbody(), fiber=0).to_air()


@pytest.fixture(scope="module")
def path(reduced, tmp_path_factory):
    _specutils_hook.install()
    path = tmp_path_factory.mktemp("spectra") / "étoile 1.fits"
    reduced.write(path, resolving_power=2000)
    return path


def assert_same(one, other):
    assert one.unit == other.unit
    np.testing.assert_allclose(one.spectral_axis.value, other.spectral_axis.value, rtol=1e-14)
    np.testing.assert_allclose(one.flux.value, other.flux.value, rtol=1e-12)
    np.testing.assert_allclose(one.uncertainty.array, other.uncertainty.array, rtol=1e-12)
    np.testing.assert_array_equal(one.mask, other.mask)


def test_orders_come_fiber_by_fiber_and_ascend(raw):
    assert isinstance(raw, SpectrumList)
    labels = [(order.meta["fiber"], order.meta["order"]) for order in raw]
    assert labels == [(fiber, order) for fiber in (0, 1) for order in range(5, 10)]
    assert all(np.all(np.diff(order.spectral_axis) > 0) for order in raw)
    assert np.array_equal(raw[2].flux, raw.counts[0, 2, ::-1])
    assert np.array_equal(raw[7].uncertainty.quantity, raw.error[1, 2])
    assert np.array_equal(raw[2].mask, raw.quality[0, 2, ::-1] != 0)


def test_air_wavelengths_are_83_km_s_shorter(raw):
    air = raw.to_air()
    for one, other in ((air[1], raw[1]), (air.merge(), raw.merge())):
        shift = 299792.458 * (other.spectral_axis.value / one.spectral_axis.value - 1)
        np.testing.assert_allclose(shift, 83.5, atol=1.5)
        assert (one.meta["medium"], other.meta["medium"]) == ("air", "vacuum")


def test_the_file_keeps_counts_apart_from_flux(path, raw):
    with fits.open(path) as hdus:
        hdus.verify("exception")
        for name, kept in (("WAVE", raw.wavelength), ("COUNTS", raw.counts), ("ERR", raw.error)):
            assert np.array_equal(hdus[name].data * u.Unit(hdus[name].header["BUNIT"]), kept)
        assert np.array_equal(hdus["DQ"].data, raw.quality)
        assert u.Unit(hdus["FLUX"].header["BUNIT"], format="fits") == u.Unit("erg/(s cm2 AA)")
        steps = [text.split(":")[0] for text in hdus["MERGED", 2].header["STEP*"].values()]
    assert steps == ["sky", "flat", "flux", "air", "merge", "rebin"]


def test_specutils_reads_the_orders_and_the_merged_spectrum(path, reduced):
    orders = SpectrumList.read(path)
    assert orders.steps == reduced.steps
    for one, other in zip(orders, reduced, strict=True):
        assert_same(one, other)
    assert_same(SpectrumList.read(path, fiber=1)[0], reduced[5])
    assert_same(Spectrum.read(str(path), fiber=1), reduced.merge(1, resolving_power=2000))
    with pytest.raises(MomosError, match="from 0 to 1"):
        Spectrum.read(path, fiber=2)


def test_a_file_can_be_taken_further(raw, tmp_path):
    _specutils_hook.install()
    raw.write(tmp_path / "raw.fits.gz")
    again = Spectra.read(tmp_path / "raw.fits.gz")
    assert_same(again.subtract_sky(1).merge(), raw.subtract_sky(1).merge())
    assert_same(Spectrum.read(tmp_path / "raw.fits.gz"), raw.merge())
    with pytest.raises(MomosError, match="exists"):
        raw.write(tmp_path / "raw.fits.gz")


@pytest.mark.parametrize("which", ["raw", "reduced"])
def test_specutils_own_reader_opens_the_plain_table(request, tmp_path, which):
    spectra = request.getfixturevalue(which)
    spectra.write_merged(tmp_path / "plain.fits")
    assert_same(Spectrum.read(tmp_path / "plain.fits", format="tabular-fits"), spectra.merge())
    spectra.merge().write(str(tmp_path / "theirs.fits"), format="tabular-fits")
    for name in ("plain.fits", "theirs.fits"):
        assert_same(Spectrum.read(tmp_path / name), spectra.merge())


def test_spectra_can_be_copied_and_pickled(reduced):
    for other in (copy.deepcopy(reduced), pickle.loads(pickle.dumps(reduced))):
        assert len(other) == len(reduced)
        assert_same(other.merge(), reduced.merge())


def test_a_bare_import_teaches_specutils_without_loading_it(path):
    script = """
import importlib.util, sys
import momos
importlib.util.find_spec("specutils")
assert not {"specutils", "astropy"} & set(sys.modules)
from specutils import Spectrum, SpectrumList
assert len(SpectrumList.read(sys.argv[1])) == 10
assert Spectrum.read(sys.argv[1], fiber=1).meta["fiber"] == 1
"""
    subprocess.run([sys.executable, "-c", script, path], check=True)
