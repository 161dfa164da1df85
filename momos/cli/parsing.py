"""Turning the text of options into what the library takes, and refusing what has no effect."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from momos.errors import MomosError

if TYPE_CHECKING:
    from momos.instrument import Instrument, InstrumentLike


def flag(keyword: str) -> str:
    """Return the option that stands for a keyword."""
    return "--" + keyword.replace("_", "-")


def given(**options: object) -> dict[str, Any]:
    """Keep the options that the user gave, so that the library's defaults hold for the rest."""
    return {
        name: value
        for name, value in options.items()
        if value is not None and value is not False and not (isinstance(value, list) and not value)
    }


def only_with(needed: str, present: object, **options: object) -> None:
    """Refuse options that have no effect, since what they need is not `present`."""
    for keyword in () if present else given(**options):
        raise MomosError(f"{flag(keyword)} applies only with {needed}. Add that, or leave it out.")


def number(text: str) -> float | str:
    """Return a number, or else the text, which the library refuses under the option's name."""
    with suppress(ValueError):
        return float(text)
    return text


def quantity(text: str | None, unit: str) -> Any:
    """Return text such as "5 ms" as a quantity, and a bare number as one in `unit`."""
    import astropy.units as u

    if text is None:
        return None
    with suppress(TypeError, ValueError):
        value = number(text)
        return u.Quantity(value, unit if isinstance(value, float) else None)
    return text


def quantities(texts: Iterable[str] | None, unit: str) -> list[Any] | None:
    """Return several texts as `quantity` does."""
    return None if texts is None else [quantity(text, unit) for text in texts]


def changed_instrument(
    base: "InstrumentLike", settings: list[str] | None, filters: list[str] | None = None
) -> "Instrument":
    """Load an instrument, apply ``--set``, and add the curves of ``--filter``."""
    from momos.instrument import Instrument

    instrument = Instrument.load(base).replace(settings or [])
    if filters:
        return instrument.replace({"filters": [*instrument.filters, *filters]})
    return instrument


def check_outputs(
    outputs: Iterable[Path | None], overwrite: bool, inputs: Iterable[object]
) -> None:
    """Refuse, before any work, an output that cannot be written or that is named twice."""
    from momos.storage.atomic import check_output

    inputs, seen = list(inputs), set()
    for output in filter(None, outputs):
        place = check_output(output, overwrite=overwrite, inputs=inputs).resolve()
        if place in seen:
            raise MomosError(f"{output} is named for two outputs. Give each a name of its own.")
        seen.add(place)


def instrument_like(
    base: str, settings: list[str] | None, filters: list[str] | None, like: Path | None
) -> "InstrumentLike":
    """Return the instrument that options describe; with ``--like``, they change that one's.

    Unchanged, it stays a name or a path, which outputs record among their inputs.
    """
    from momos.calibration.calibration import Calibration

    if not (settings or filters):
        return base
    start = Calibration.read(like).instrument if like and base == "on-blaze" else base
    return changed_instrument(start, settings, filters)
