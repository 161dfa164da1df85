"""Asking ESO's SkyCalc for a sky.

The addresses, parameters and limits are those of ESO's own client, ``skycalc_cli`` 1.5.
"""

import hashlib
import http.client
import json
import math
import os
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

import numpy as np
from astropy.utils import data

from momos.errors import MomosError
from momos.readers.fits_curves import load_fits
from momos.sources.downloads import cause_of

_URL = "https://etimecalret-002.eso.org/observing/etc"
_URL_VARIABLES = ("MOMOS_SKYCALC_URL", "SKYCALC_CLI_BASE_URL")
_REMEDY = (
    "Save a FITS table from SkyCalc's web form and name it with `table`, or use the offline sky."
)
_FAILURES = (OSError, http.client.HTTPException, ValueError)
_LONGEST_REASON = 500
_ROUNDING_DEGREES = 0.01


@dataclass(frozen=True)
class _Range:
    low: float
    high: float = math.inf


_SWITCH = ("Y", "N")
#: The service knows a site by its height.
_SITES = {"paranal": "2640", "lasilla": "2400", "armazones": "3060", "3060m": "3060"}
#: Each parameter's default, and its range or choices. The defaults are ESO's, but for a moonless
#: sky, like the offline one, sampled well past any MKID spectrometer's resolution.
_PARAMETERS: dict[str, tuple[object, _Range | tuple[str | float, ...]]] = {
    "observatory": ("paranal", (*_SITES, *dict.fromkeys(_SITES.values()))),
    "airmass": (1.0, _Range(1, 3)),
    "pwv_mode": ("pwv", ("pwv", "season")),
    "pwv": (3.5, (-1.0, 0.5, 1.0, 1.5, 2.5, 3.5, 5.0, 7.5, 10.0, 20.0)),
    "season": (0, tuple(range(7))),
    "time": (0, tuple(range(4))),
    "msolflux": (130.0, _Range(0)),
    "incl_moon": ("N", _SWITCH),
    "moon_sun_sep": (90.0, _Range(0, 360)),
    "moon_target_sep": (45.0, _Range(0, 180)),
    "moon_alt": (45.0, _Range(-90, 90)),
    "moon_earth_dist": (1.0, _Range(0.91, 1.08)),
    "ecl_lon": (135.0, _Range(-180, 180)),
    "ecl_lat": (90.0, _Range(-90, 90)),
    **{
        f"incl_{part}": ("Y", _SWITCH)
        for part in ("starlight", "zodiacal", "loweratm", "upperatm", "airglow")
    },
    "incl_therm": ("N", _SWITCH),
    **{f"therm_t{number}": (0.0, _Range(0)) for number in "123"},
    **{f"therm_e{number}": (0.0, _Range(0, 1)) for number in "123"},
    "vacair": ("vac", ("vac", "air")),
    "wmin": (300.0, _Range(300, 30_000)),
    "wmax": (2000.0, _Range(300, 30_000)),
    "wgrid_mode": (
        "fixed_spectral_resolution",
        ("fixed_spectral_resolution", "fixed_wavelength_step", "user"),
    ),
    "wdelta": (0.1, _Range(0, 30_000)),
    "wres": (60_000, _Range(0, 1e6)),
    "wgrid_user": ([500.0, 510.0, 520.0, 530.0, 540.0, 550.0], _Range(300, 30_000)),
    "lsf_type": ("none", ("none", "Gaussian", "Boxcar")),
    "lsf_gauss_fwhm": (5.0, _Range(0)),
    "lsf_boxcar_fwhm": (5.0, _Range(0)),
    "temp_flag": (1, (0, 1)),
}


def query(parameters: Mapping[str, object]) -> Path:
    """Return a file with SkyCalc's table for its own `parameters`, kept in astropy's cache."""
    base = next(filter(None, map(os.environ.get, _URL_VARIABLES)), _URL).rstrip("/")
    body = json.dumps(_completed(parameters)).encode()
    key = f"{base}/{hashlib.sha256(body).hexdigest()}/skytable.fits"
    # Before the first download there is no cache, which is no cause for a warning.
    with warnings.catch_warnings(action="ignore", category=data.CacheMissingWarning):
        cached = data.is_url_in_cache(key)
    if not cached:
        try:
            folder = _submit(base, body)
            _collect(base, folder, key)
        except MomosError:
            raise
        except _FAILURES as error:
            raise MomosError(f"SkyCalc at {base} failed ({cause_of(error)}). {_REMEDY}") from error
    return Path(data.download_file(key, cache=True, sources=[]))


def _completed(given: Mapping[str, object]) -> dict[str, object]:
    """Return every parameter, once those given are known to be within the service's limits."""
    if unknown := sorted(map(str, set(given) - set(_PARAMETERS))):
        raise MomosError(
            f"SkyCalc has no parameter {', '.join(unknown)}. It has: {', '.join(_PARAMETERS)}."
        )
    full = {key: _checked(key, given.get(key, usual)) for key, (usual, _) in _PARAMETERS.items()}
    number = {key: value for key, value in full.items() if isinstance(value, int | float)}
    if number["wmin"] >= number["wmax"]:
        raise MomosError(f"SkyCalc's wmin, {full['wmin']}, must be below wmax, {full['wmax']}.")
    target, moon = math.degrees(math.acos(1 / number["airmass"])), 90 - number["moon_alt"]
    nearest, farthest = abs(target - moon), target + moon
    possible = (
        nearest - _ROUNDING_DEGREES <= number["moon_target_sep"] <= farthest + _ROUNDING_DEGREES
    )
    if full["incl_moon"] == "Y" and not possible:
        raise MomosError(
            f"At airmass {full['airmass']} and moon_alt {full['moon_alt']}, SkyCalc's "
            f"moon_target_sep must be from {nearest:.1f} to {min(farthest, 180):.1f} degrees, "
            f"not {full['moon_target_sep']}."
        )
    site = str(full["observatory"])
    return full | {"observatory": _SITES.get(site, site)}


def _checked(key: str, value: object) -> object:
    """Return a value as the service spells it."""
    usual, allowed = _PARAMETERS[key]
    if isinstance(allowed, tuple):
        for choice in allowed:
            same_number = isinstance(value, Real) and value == choice
            if same_number or str(value).lower() == str(choice).lower():
                return choice
        raise MomosError(
            f"SkyCalc's {key} must be one of {', '.join(map(str, allowed))}, not {value}."
        )
    with suppress(TypeError, ValueError):
        numbers = np.asarray(value, dtype=float)
        inside = np.isfinite(numbers) & (numbers >= allowed.low) & (numbers <= allowed.high)
        if numbers.ndim == np.ndim(np.array(usual)) and inside.all() and not hasattr(value, "unit"):
            return (numbers.astype(int) if isinstance(usual, int) else numbers).tolist()
    kind = "a list of bare numbers" if isinstance(usual, list) else "a bare number"
    upper = f"to {allowed.high:g}" if math.isfinite(allowed.high) else "up"
    raise MomosError(f"SkyCalc's {key} must be {kind} from {allowed.low:g} {upper}, not {value}.")


def _submit(base: str, body: bytes) -> str:
    """Return the name of the server's folder that holds the answer."""
    address = f"{base}/bin/script/skycalc_api.py"
    try:
        reply = _as_reply(_fetch(Request(address, body, {"Content-Type": "application/json"})))
    except HTTPError as error:
        if "error" not in (reply := _as_reply(error.read())):
            raise
        error.close()
    if reply.get("status") == "success" and reply.get("tmpdir"):
        return quote(str(reply["tmpdir"]))
    if "error" not in reply:
        raise ValueError("its reply is not SkyCalc's")
    reason = " ".join(str(reply["error"]).split())[:_LONGEST_REASON]
    raise MomosError(f"SkyCalc refused the query, saying {reason!r}. {_REMEDY}")


def _as_reply(text: bytes) -> dict[str, object]:
    with suppress(ValueError):
        if isinstance(reply := json.loads(text), dict):
            return reply
    return {}


def _collect(base: str, folder: str, key: str) -> None:
    """Put a sound table in the cache, and ask the server to clear its copy."""
    try:
        table = _fetch(f"{base}/tmp/{folder}/skytable.fits")
    finally:
        with suppress(*_FAILURES):
            try:
                _fetch(f"{base}/bin/script/rmtmp.py?d={folder}")
            except HTTPError as error:
                error.close()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        (path := Path(scratch) / "skytable.fits").write_bytes(table)
        try:
            load_fits(path)[1].data["lam"]
        except (MomosError, LookupError, TypeError) as error:
            raise ValueError("its table arrived damaged") from error
        data.import_file_to_cache(key, str(path))


def _fetch(request: Request | str) -> bytes:
    if not data.conf.allow_internet:
        raise OSError("astropy's allow_internet is off")
    with urlopen(request, timeout=data.conf.remote_timeout) as response:
        return response.read()
