"""The steps that ``momos extract`` takes on spectra: checked first, and applied after sorting."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py

from momos.events.exposure import open_exposure
from momos.reduction.request import Request
from momos.spectra import files, flux, sky
from momos.spectra.extraction import Extraction, check_fiber
from momos.storage.formats import Provenance


@dataclass
class Steps:
    """The options of the steps. Making this refuses those that cannot work."""

    request: Request
    divide_flat: bool
    sky_fibers: list[int]
    sky_scales: list[float]
    standard: list[Path]
    standard_fiber: int | None
    reference: Any
    telluric: bool
    air: bool

    def __post_init__(self) -> None:
        for fiber in self.sky_fibers:
            check_fiber(fiber, self.request.calibration.instrument.shape[0], "sky fiber")
        if self.reference is not None:
            flux.standard_fiber(self.request.calibration, self.standard_fiber)
            flux.load_reference(self.reference)
        self._opened_standard = self._open_standard()

    def apply(self, extraction: Extraction) -> Extraction:
        """Return an extraction after all the steps."""
        extraction = self._without_sky(extraction)
        if self.reference is not None:
            standard = self._opened_standard or extraction
            if isinstance(standard, Request):
                standard = self._without_sky(standard.extraction())
            extraction = flux.calibrate_flux(
                extraction,
                standard,
                self.reference,
                fiber=self.standard_fiber,
                telluric=self.telluric,
            )
        extraction = extraction.divide_flat() if self.divide_flat else extraction
        return extraction.to_air() if self.air else extraction

    def _without_sky(self, extraction: Extraction) -> Extraction:
        if not self.sky_fibers:
            return extraction
        scale = self.sky_scales if len(self.sky_scales) > 1 else self.sky_scales[0]
        return sky.subtract_sky(extraction, self.sky_fibers, scale)

    def _open_standard(self) -> Extraction | Request | None:
        """Read a spectrum file, or make ready to extract photon tables as the target is."""
        if not self.standard:
            return None
        if len(self.standard) == 1 and not h5py.is_hdf5(self.standard[0].expanduser()):
            return files.read_extraction(self.standard[0])
        provenance = Provenance({"target": [str(path) for path in self.standard]})
        exposure = open_exposure(self.standard)
        return replace(self.request, exposure=exposure, provenance=provenance, time_range=None)
