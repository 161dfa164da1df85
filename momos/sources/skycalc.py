"""Asking ESO's SkyCalc for a sky, through the optional skycalc-ipy."""

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from astropy.config import set_temp_cache
from astropy.utils import data

from momos.errors import MomosError
from momos.sources.downloads import cause_of

_URL_VARIABLE = "MOMOS_SKYCALC_URL"
_REMEDY = (
    "Save a FITS table from SkyCalc's web form and name it with `table`, or use the offline sky."
)
#: A moonless sky, like the offline one, sampled well past any MKID spectrometer's resolution.
_DEFAULTS = {
    "incl_moon": "N",
    "wmin": 300.0,
    "wmax": 2000.0,
    "wgrid_mode": "fixed_spectral_resolution",
    "wres": 60_000,
}


@contextmanager
def query(parameters: Mapping[str, Any]) -> Iterator[Path]:
    """Yield a file with SkyCalc's table for its own `parameters`. The client caches answers."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "SkyCalc"
        # Importing the client silences astropy for good, and it fetches through astropy's cache,
        # where a broken table would stay.
        with warnings.catch_warnings(action="ignore"), set_temp_cache(folder):
            _ask(_client(parameters), path)
        yield path


def _client(parameters: Mapping[str, Any]) -> Any:
    try:
        from skycalc_ipy.core import SkyModel
    except ImportError as error:
        raise MomosError(
            "A live SkyCalc query needs an extra: in the folder of momos, run "
            f'pip install ".[skycalc]". {_REMEDY}'
        ) from error
    client = SkyModel()
    if unknown := sorted(set(parameters) - set(client.params)):
        raise MomosError(
            f"SkyCalc has no parameter {', '.join(unknown)}. It has: {', '.join(client.params)}."
        )
    client.params.update(_DEFAULTS | dict(parameters))
    client.BASE_URL = os.environ.get(_URL_VARIABLE, client.BASE_URL).rstrip("/")
    client.REQUEST_TIMEOUT = data.conf.remote_timeout
    return client


def _ask(client: Any, path: Path) -> None:
    try:
        client()
        if client.data is not None:
            with client.data as hdus:
                hdus[1].data  # noqa: B018 - fails if the table is cut short
                hdus.writeto(path, output_verify="ignore")
    except Exception as error:  # From httpx, urllib, json or astropy.
        _forget(client)
        cause = cause_of(error)
        raise MomosError(f"SkyCalc at {client.BASE_URL} failed ({cause}). {_REMEDY}") from error
    if client.data is None:
        raise MomosError(
            "SkyCalc refused the query. It takes an airmass from 1 to 3, and a pwv of 0.5, 1, 1.5, "
            "2.5, 3.5, 5, 7.5, 10 or 20 mm. Check these and any other parameters."
        )


def _forget(client: Any) -> None:
    """Remove a broken answer from the client's cache, where it would fail every later query."""
    from skycalc_ipy.core import get_cache_dir

    if client.data is not None:
        client.data.close()
    with suppress(OSError):
        (get_cache_dir() / client.get_cache_filenames("skymodel", "fits")).unlink()
