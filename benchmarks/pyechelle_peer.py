"""Print the photons that PyEchelle traces, the CPU seconds that it takes, and its version.

``speed.py`` runs this in a Python that has PyEchelle, with the photons wanted. The spectrograph is
PyEchelle's built-in one of a single order, which needs no download.
"""

import sys
import time
from importlib.metadata import version

from pyechelle.simulator import Simulator
from pyechelle.sources import ConstantPhotonFlux
from pyechelle.spectrograph import SimpleSpectrograph


def trace(exposure: float) -> tuple[int, float]:
    """Return the photons in an exposure of a continuum, and the CPU seconds."""
    simulator = Simulator(SimpleSpectrograph())
    simulator.set_ccd(1)
    simulator.set_fibers(1)
    simulator.set_sources(ConstantPhotonFlux(1000))
    simulator.set_exposure_time(exposure)
    simulator.set_output("pyechelle.fits", overwrite=True)
    start = time.process_time()
    photons = simulator.run()
    return int(photons), time.process_time() - start


# The first run compiles its kernels, and tells the photons in a second.
rate, _ = trace(1)
print(*trace(float(sys.argv[1]) / rate), version("pyechelle"))
