"""The spectrum file, and the table of one merged spectrum that plain specutils opens."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

import astropy.units as u
import numpy as np
from astropy.io import fits

from momos.events.good_times import GoodTimes
from momos.events.observation import ObservationInfo
from momos.instrument.instrument import parse_toml
from momos.quality import quality_hdu
from momos.response.gain.records import Drift
from momos.spectra.extraction import COUNT_UNIT, Extraction, check_fiber, doppler_factor
from momos.spectra.merging import Merged, Rebinning, merge
from momos.spectra.smoothing import Estimate
from momos.storage.atomic import PathLike
from momos.storage.fits import (
    hdu_text,
    header_text,
    image_hdu,
    native,
    open_fits,
    primary_hdu,
    provenance_hdu,
    read_provenance,
    table_hdu,
    text_hdu,
    write_fits,
)

_SCALARS = {
    "exposure": ("EXPTIME", "[s] the time that the counts stand for"),
    "live_time": ("LIVETIME", "[s] the same, less bursts and the array's gaps"),
    "start": ("UNIXSTR", "[s] Unix time from which times count"),
    "nan_rows": ("NANROWS", "photons left out for having no phase"),
    "unknown_rows": ("UNKNROWS", "photons left out for an unknown resID"),
}
_CORRECTIONS = {
    "flat": ("FLAT", "", "Model of the flat, 1 at its brightest."),
    "sky": ("SKY", COUNT_UNIT, "The part of COUNTS that is due to the sky."),
    "sensitivity": ("SENS", "ct Angstrom cm2 / erg", "Flat-divided rate for unit flux."),
    "extinction": ("EXTINCT", "mag", "Extinction for each airmass."),
    "telluric": ("TELLURIC", "", "The share of light that the air's bands pass."),
}
_IN_PIXELS = {
    "sky_shift": ("SKY_SHIFT", "Each fiber's shift by airglow, taken out of WAVE, and its error."),
    "line_width": ("LINE_FWHM", "Of the lamp's lines, before pixels bin them."),
    "wavelength_error": ("WAVE_ERR", "One sigma error of WAVE."),
}
_OPTIONAL = {
    "airmass": "AIRMASS",
    "standard_airmass": "STDAIRM",
    "velocity": "BARYVEL",
    "delay": "BARYTIME",
}
#: Version 1 of the layout has none of these, and its readers would drop them in silence.
_STEPS_OF_VERSION_2 = {"extinction", "telluric", "barycentric"}


def write_extraction(
    extraction: Extraction,
    path: PathLike,
    *,
    binning: Rebinning = Rebinning(),  # noqa: B008
    overwrite: bool = False,
) -> None:
    """Write the orders and every fiber's merged spectrum."""
    merged = [binning.apply(merge(extraction, fiber)) for fiber in range(len(extraction.counts))]
    hdus = extraction_hdus(extraction, "spectrum")
    _record_steps(hdus[0].header, merged[0].steps, "MSTEP")
    hdus += _flux_hdus(extraction) + [_merged_hdu(one) for one in merged]
    write_fits(path, hdus, overwrite=overwrite, main_table="MERGED")


def read_extraction(path: PathLike) -> Extraction:
    """Read a spectrum file, ready for more steps."""
    with open_fits(path, "spectrum") as hdus:
        return extraction_from_hdus(hdus, path)


def read_merged(path: PathLike, fiber: int = 0) -> Merged:
    """Read one fiber's merged spectrum, binned as it was written."""
    with open_fits(path, "spectrum") as hdus:
        fiber = check_fiber(fiber, hdus["WAVE"].shape[0])
        table = hdus["MERGED", fiber + 1]
        data, header = table.data, table.header
        return Merged(
            edges=np.r_[data["WAVE_LOW"], data["WAVE_HIGH"][-1]].astype(float),
            flux=native(data["FLUX"]),
            variance=native(data["ERR"]) ** 2,
            quality=native(data["DQ"]),
            unit=table.columns["FLUX"].unit,
            medium=header["MEDIUM"],
            fiber=fiber,
            steps=_read_steps(header),
        )


def write_plain(
    extraction: Extraction,
    path: PathLike,
    *,
    fiber: int = 0,
    binning: Rebinning = Rebinning(),  # noqa: B008
    overwrite: bool = False,
) -> None:
    """Write one merged spectrum in the ``tabular-fits`` format of specutils."""
    hdus = plain_hdus(binning.apply(merge(extraction, fiber)), extraction)
    write_fits(path, hdus, overwrite=overwrite)


def plain_hdus(merged: Merged, origin: Extraction) -> list:
    """Return a file that plain specutils opens, with the keywords and provenance of `origin`."""
    primary = primary_hdu("spectrum", origin.provenance)
    # It has no orders, so it must not pass for a spectrum file.
    del primary.header["MOMOSFMT"], primary.header["FORMATV"]
    primary.header["EXPTIME"] = (origin.exposure, _SCALARS["exposure"][1])
    primary.header["INSTRUME"] = header_text(origin.instrument.name)
    primary.header.update(origin.cards())
    _describe(primary.header, merged)
    unit = _fits_unit(merged.unit)
    table = table_hdu(
        "DATA",
        wavelength=(merged.wavelength, "nm"),
        flux=(merged.flux, unit),
        uncertainty=(np.sqrt(merged.variance), unit),
        mask=(merged.quality != 0, ""),
        quality=(merged.quality.astype(np.int32), ""),
    )
    return [primary, table, *_origin_hdus(origin)]


def extraction_hdus(extraction: Extraction, kind: str) -> list:
    """Return the header and the extensions that `extraction_from_hdus` reads."""
    primary = primary_hdu(kind, extraction.provenance)
    for name, (keyword, comment) in _SCALARS.items():
        primary.header[keyword] = (getattr(extraction, name), comment)
    primary.header["NBURSTS"] = (len(extraction.bursts), "cosmic-ray bursts cut out")
    primary.header["FIRSTORD"] = (int(extraction.instrument.orders[0]), "order of the first row")
    primary.header["INSTRUME"] = header_text(extraction.instrument.name)
    primary.header.update(extraction.cards() | extraction.observation.time_axis(extraction.start))
    if extraction.standard_airmass is not None:
        primary.header["STDAIRM"] = (extraction.standard_airmass, "airmass that SENS holds")
    if not extraction.steps.keys() & _STEPS_OF_VERSION_2:
        primary.header["FORMATV"] = 1
    _record_steps(primary.header, extraction.steps)
    hdus = [
        primary,
        image_hdu("WAVE", extraction.wavelength, "nm", "Vacuum, at the pixel's centre."),
        image_hdu("COUNTS", extraction.counts, "count", "Corrected for bleed and dead time only."),
        image_hdu("ERR", extraction.error, "count", "One sigma error of COUNTS."),
        quality_hdu(extraction.quality),
        image_hdu("COVAR", extraction.covariance, "count2", "(fiber, pixel, order, order)"),
    ]
    for name, (extension, unit, note) in _CORRECTIONS.items():
        if (correction := getattr(extraction, name)) is not None:
            hdus += _estimate_hdus(extension, correction, unit, note)
    for name, (extension, note) in _IN_PIXELS.items():
        if (array := getattr(extraction, name)) is not None:
            hdus.append(image_hdu(extension, array, "pixel", note))
    hdus += extraction.drift.hdus() if extraction.drift else []
    start, stop = np.reshape(extraction.bursts, (-1, 2)).astype(float).T
    bursts = table_hdu("BURSTS", START=(start, "s"), STOP=(stop, "s"))
    good_times = extraction.good_times.hdus() if extraction.good_times else []
    return [*hdus, bursts, *good_times, *_origin_hdus(extraction)]


def extraction_from_hdus(hdus: fits.HDUList, path: PathLike) -> Extraction:
    """Return what `extraction_hdus` stored."""
    corrections: dict[str, Any] = {
        name: Estimate(native(hdus[extension].data), native(hdus[f"{extension}_ERR"].data) ** 2)
        for name, (extension, _, _) in _CORRECTIONS.items()
        if extension in hdus
    }
    corrections |= {
        name: native(hdus[key].data) for name, (key, _) in _IN_PIXELS.items() if key in hdus
    }
    return Extraction(
        instrument=parse_toml(hdu_text(hdus["INSTRUMENT"]), path),
        wavelength=native(hdus["WAVE"].data),
        counts=native(hdus["COUNTS"].data),
        covariance=native(hdus["COVAR"].data),
        quality=native(hdus["DQ"].data),
        bursts=np.column_stack([hdus["BURSTS"].data[name] for name in ("START", "STOP")]),
        drift=Drift.from_hdus(hdus),
        good_times=GoodTimes.from_hdus(hdus),
        provenance=read_provenance(hdus),
        steps=_read_steps(hdus[0].header),
        **{name: hdus[0].header[keyword] for name, (keyword, _) in _SCALARS.items()},
        **{name: hdus[0].header.get(keyword) for name, keyword in _OPTIONAL.items()},
        observation=ObservationInfo.from_header(hdus[0].header),
        **corrections,
    )


def _origin_hdus(extraction: Extraction) -> list:
    instrument = text_hdu("INSTRUMENT", extraction.instrument.to_toml())
    return [instrument, provenance_hdu(extraction.provenance)]


def _flux_hdus(extraction: Extraction) -> list:
    hdus = []
    if "barycentric" in extraction.steps:
        moved = extraction.wavelength * doppler_factor(extraction.velocity or 0)
        hdus.append(image_hdu("WAVE_BARY", moved, "nm", "WAVE at the barycentre."))
    if extraction.medium == "air":
        air = extraction.shown(extraction.wavelength)
        hdus.append(image_hdu("WAVE_AIR", air, "nm", "WAVE_BARY, or else WAVE, in standard air."))
    if extraction.steps.keys() - {"air", "barycentric", "sky_lines"}:
        note = "COUNTS after the steps in the primary header."
        hdus += _estimate_hdus("FLUX", extraction.flux, extraction.unit, note)
        hdus.append(quality_hdu(extraction.flux_quality, "FLUX_DQ"))
    return hdus


def _estimate_hdus(name: str, estimate: Estimate, unit: str, note: str) -> list:
    unit = _fits_unit(unit)
    return [
        image_hdu(name, estimate.value, unit, note),
        image_hdu(f"{name}_ERR", np.sqrt(estimate.variance), unit, f"One sigma error of {name}."),
    ]


def _merged_hdu(merged: Merged) -> fits.BinTableHDU:
    unit = _fits_unit(merged.unit)
    hdu = table_hdu(
        "MERGED",
        WAVE=(merged.wavelength, "nm"),
        FLUX=(merged.flux, unit),
        ERR=(np.sqrt(merged.variance), unit),
        DQ=(merged.quality.astype(np.int32), ""),
        WAVE_LOW=(merged.edges[:-1], "nm"),
        WAVE_HIGH=(merged.edges[1:], "nm"),
    )
    hdu.ver = merged.fiber + 1
    _describe(hdu.header, merged)
    return hdu


def _fits_unit(unit: str) -> str:
    return u.Unit(unit).to_string("fits")


def _describe(header: fits.Header, merged: Merged) -> None:
    header["FIBER"] = (merged.fiber, "counted from 0")
    header["MEDIUM"] = (merged.medium, "of the wavelengths")
    header["SPECSYS"] = ("BARYCENT" if "barycentric" in merged.steps else "TOPOCENT", "their frame")
    _record_steps(header, merged.steps)


def _record_steps(header: fits.Header, steps: Mapping[str, str], prefix: str = "STEP") -> None:
    for number, (name, details) in enumerate(steps.items(), start=1):
        header[f"{prefix}{number}"] = header_text(f"{name}: {details}")


def _read_steps(header: fits.Header) -> dict[str, str]:
    cards = (unquote(text).partition(": ") for text in header["STEP*"].values())
    return {name: details for name, _, details in cards}
