"""Teach specutils to read our spectrum files, without importing it before its user does."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

FORMAT = "momos"
# Above the generic FITS readers, which claim most files.
_PRIORITY = 100


def install() -> None:
    """Register the readers now if specutils is loaded, or else as soon as it is."""
    if "specutils" in sys.modules:
        register_readers()
    elif not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())


def register_readers() -> None:
    """Add the format to ``Spectrum.read`` and ``SpectrumList.read``."""
    from specutils import Spectrum, SpectrumList
    from specutils.io.registers import data_loader

    for kind, reader in ((Spectrum, _read_merged), (SpectrumList, _read_orders)):
        data_loader(
            FORMAT,
            identifier=_is_ours,
            dtype=kind,
            extensions=["fits"],
            priority=_PRIORITY,
            force=True,
            autogenerate_spectrumlist=False,
        )(reader)


def _is_ours(origin: str, *args: Any, **kwargs: Any) -> bool:
    """Claim every kind of our FITS files, so that the wrong kind is refused by name."""
    from specutils.io.parsing_utils import read_fileobj_or_hdulist

    if origin != "read":
        return False
    with read_fileobj_or_hdulist(*args) as hdus:
        return "MOMOSFMT" in hdus[0].header


def _read_merged(file: Any, fiber: int = 0) -> Any:
    """Read one fiber's merged spectrum from a momos spectrum file."""
    from momos.spectra import files, spectra

    return spectra.merged_spectrum(files.read_merged(_path(file), fiber))


def _read_orders(file: Any, fiber: int | None = None) -> Any:
    """Read the orders of one fiber, or of all, from a momos spectrum file."""
    from momos.spectra.spectra import Spectra

    spectra = Spectra.read(_path(file))
    return spectra if fiber is None else spectra.orders(fiber)


def _path(file: Any) -> Any:
    """Return the name of a file that astropy may have opened already."""
    from astropy.io.fits import HDUList

    from momos.errors import MomosError

    if isinstance(file, str) or hasattr(file, "__fspath__"):
        return file
    name = file.filename() if isinstance(file, HDUList) else getattr(file, "name", None)
    if not isinstance(name, str) or not name:
        raise MomosError("A momos spectrum is read from a file on disk. Give its name.")
    return name


class _Finder:
    """Finds specutils as the other finders would, and wraps its loader."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "specutils" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)
        return spec


class _Loader:
    """Runs specutils with its own loader, and then registers the readers."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        register_readers()
