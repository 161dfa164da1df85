"""Light before the instrument: lamps, stars, users' spectra and the sky."""

from momos.sources.base import Sky, Source
from momos.sources.changes import changing
from momos.sources.floods import dark, laser
from momos.sources.lamps import flat, lamp
from momos.sources.phoenix_grid import phoenix
from momos.sources.skies import sky
from momos.sources.stars import blackbody, spectrum

__all__ = [
    "Sky",
    "Source",
    "blackbody",
    "changing",
    "dark",
    "flat",
    "lamp",
    "laser",
    "phoenix",
    "sky",
    "spectrum",
]
