"""Simulate an MKID echelle spectrometer, and reduce its photon tables to spectra.

The public names load on first use, so that importing momos is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from momos import _specutils_hook
from momos._version import __version__

if TYPE_CHECKING:
    from momos import plots, sources
    from momos.calibration.calibrate import calibrate
    from momos.calibration.calibration import Calibration
    from momos.errors import CalibrationError, MomosError, MomosWarning
    from momos.events.observation import ObservationInfo
    from momos.events.readouts.convert import Conversion, convert
    from momos.following import follow
    from momos.instrument import Instrument
    from momos.night import reduce
    from momos.planning.design import Design, design
    from momos.planning.search import Search, search
    from momos.quality import Quality
    from momos.reduction.extract import extract, extract_series
    from momos.reduction.light_curves import light_curve
    from momos.reduction.night.draft import draft_log
    from momos.reduction.night.run import Night
    from momos.reduction.photon_lists import photon_list
    from momos.reduction.recipe import Recipe
    from momos.simulation.response import PixelResponse, pixel_response
    from momos.simulation.series import simulate_series
    from momos.simulation.simulate import Simulation, simulate
    from momos.simulation.truth import Truth, read_truth
    from momos.spectra.prediction import Likelihood
    from momos.spectra.spectra import Spectra
    from momos.spectra.velocity import RadialVelocity, radial_velocity
    from momos.timing.series import Series

_HOMES = {
    "Calibration": "momos.calibration.calibration",
    "CalibrationError": "momos.errors",
    "Conversion": "momos.events.readouts.convert",
    "Design": "momos.planning.design",
    "Instrument": "momos.instrument",
    "Likelihood": "momos.spectra.prediction",
    "MomosError": "momos.errors",
    "MomosWarning": "momos.errors",
    "Night": "momos.reduction.night.run",
    "ObservationInfo": "momos.events.observation",
    "PixelResponse": "momos.simulation.response",
    "Quality": "momos.quality",
    "RadialVelocity": "momos.spectra.velocity",
    "Recipe": "momos.reduction.recipe",
    "Search": "momos.planning.search",
    "Series": "momos.timing.series",
    "Simulation": "momos.simulation.simulate",
    "Spectra": "momos.spectra.spectra",
    "Truth": "momos.simulation.truth",
    "calibrate": "momos.calibration.calibrate",
    "convert": "momos.events.readouts.convert",
    "design": "momos.planning.design",
    "draft_log": "momos.reduction.night.draft",
    "extract": "momos.reduction.extract",
    "extract_series": "momos.reduction.extract",
    "follow": "momos.following",
    "light_curve": "momos.reduction.light_curves",
    "photon_list": "momos.reduction.photon_lists",
    "pixel_response": "momos.simulation.response",
    "radial_velocity": "momos.spectra.velocity",
    "read_truth": "momos.simulation.truth",
    "reduce": "momos.night",
    "search": "momos.planning.search",
    "simulate": "momos.simulation.simulate",
    "simulate_series": "momos.simulation.series",
}
_PACKAGES = ("plots", "sources")

__all__ = [
    "Calibration",
    "CalibrationError",
    "Conversion",
    "Design",
    "Instrument",
    "Likelihood",
    "MomosError",
    "MomosWarning",
    "Night",
    "ObservationInfo",
    "PixelResponse",
    "Quality",
    "RadialVelocity",
    "Recipe",
    "Search",
    "Series",
    "Simulation",
    "Spectra",
    "Truth",
    "__version__",
    "calibrate",
    "convert",
    "design",
    "draft_log",
    "extract",
    "extract_series",
    "follow",
    "light_curve",
    "photon_list",
    "pixel_response",
    "plots",
    "radial_velocity",
    "read_truth",
    "reduce",
    "search",
    "simulate",
    "simulate_series",
    "sources",
]

_specutils_hook.install()


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"momos.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'momos' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
