"""Fetching a FITS file once, into astropy's cache."""

import http.client
from pathlib import Path
from urllib.error import HTTPError

from astropy.utils import data

from momos.errors import MomosError
from momos.readers.fits_curves import load_fits


def fetch_fits(url: str, remedy: str) -> Path:
    """Return the cached copy of a file. A server gets astropy's ``remote_timeout`` to answer."""
    try:
        path = Path(data.download_file(url, cache=True, timeout=data.conf.remote_timeout))
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise MomosError(f"Cannot download {url} ({cause_of(error)}). {remedy}") from error
    try:
        load_fits(path)
    except MomosError as error:
        data.clear_download_cache(url)  # Or the next try would fail on this copy.
        raise MomosError(f"{url} arrived damaged, or is not FITS. {remedy}") from error
    return path


def cause_of(error: Exception) -> str:
    """Return why a transfer failed, in one line, and close any connection that it holds."""
    if isinstance(error, HTTPError):
        error.close()
    return str(getattr(error, "reason", None) or error).partition("\n")[0] or type(error).__name__
