"""Whether a match can be believed, and if not, the likely cause."""

import numpy as np

from momos.calibration.wavelength.matching import (
    SEARCH_SCALE,
    SEARCH_SHIFT,
    Catalog,
    Match,
    find_matches,
    lay_atlas,
)
from momos.calibration.wavelength.peaks import Peaks
from momos.calibration.wavelength.profiles import Arc
from momos.calibration.wavelength.terms import Correction, Terms
from momos.errors import CalibrationError
from momos.instrument.instrument import Instrument
from momos.sources.atlas import BUILT_IN, Atlas, load_atlas

MIN_LINES = 5
#: Log odds against chance, and against any other alignment, that a match must reach.
LEAST_EVIDENCE = np.log(1e4)
_LEAST_LEAD = np.log(1e6)
#: Below this share of the bright lines explained, a match may be only a piece of the truth.
_CONVINCING_SHARE = 0.8
_WIDE_SCALE = 0.35
#: A spectrum with less of its light in lines, and no match, is called a continuum.
_CONTINUUM_SHARE = 0.1
#: The numbers of equal chips that an array is suspected of, and the σ of their gaps in pixels.
CHIP_COUNTS = (2, 3, 4, 5, 6, 8, 16)
_UNKNOWN_GAP = 15.0
_LEAST_GAP = 1.0
#: A step under this share of the widest is no gap.
_NO_GAP = 0.15


def identify(arc: Arc, peaks: Peaks, atlas: Atlas, instrument: Instrument) -> tuple[Match, Catalog]:
    """Return the one alignment of the lamp with the atlas, or raise `CalibrationError`."""
    if len(peaks) < MIN_LINES:
        raise CalibrationError(_no_match(arc, peaks, atlas))
    catalog = _lay(peaks, atlas, instrument, instrument.orders, SEARCH_SHIFT, SEARCH_SCALE)
    drawn = Terms.as_drawn(instrument)
    matches = find_matches(peaks, catalog, drawn)
    doubtful = not matches or not _is_convincing(matches[0])
    pieces = None if doubtful else _in_pieces(matches[0], catalog)
    counts = CHIP_COUNTS if doubtful or pieces else ()
    matches = match_other_gaps(peaks, catalog, drawn, matches[:1], counts) or matches
    if not matches or not _is_significant(matches[0]):
        raise CalibrationError(
            _wrong_geometry(peaks, atlas, instrument, matches[0] if matches else None)
            or _wrong_atlas(peaks, atlas, instrument)
            or _no_match(arc, peaks, atlas)
        )
    best = matches[0]
    cause = (
        (doubtful and _wrong_geometry(peaks, atlas, instrument, best))
        or (best.terms.layout != drawn.layout and unlisted_gaps(best, best.reversed))
        or ((doubtful or pieces) and _in_pieces(best, catalog))
        or _ambiguous(matches, atlas)
        or _in_one_order(best, instrument)
    )
    if cause:
        raise CalibrationError(cause)
    return best, catalog


def match_other_gaps(
    peaks: Peaks, catalog: Catalog, drawn: Terms, held: list[Match], counts: tuple[int, ...]
) -> list[Match]:
    """Return matches with any gaps, for the chips drawn or `counts`, if they beat those held."""
    bar = LEAST_EVIDENCE + max([0.0, *(match.evidence for match in held)])
    best: list[Match] = []
    for chips in sorted({*counts, len(drawn.layout.chips)} - {1}):
        if len(peaks) > 3 * chips:
            found = find_matches(peaks, catalog, drawn.with_chips(chips, _UNKNOWN_GAP))
            if found and found[0].evidence > bar and _has_gaps(found[0]):
                best, bar = found, found[0].evidence
    return best


def unlisted_gaps(found: Correction, reverse: bool) -> str:
    """Say where the lines jump, and what the instrument file should say if that is at chips."""
    detector, gaps = found.terms.instrument.detector, found.gaps[:: -1 if reverse else 1]
    wide = gaps > _NO_GAP * gaps.max()
    sizes = ", ".join(f"{gap:.1f}" for gap in gaps[wide])
    advice = "look for missing pixels in the beam map or the resIDs."
    if not wide.all():
        places = ", ".join(map(str, np.array(found.terms.layout.breaks)[wide]))
        return (
            f"The lamp's lines jump by {sizes} pixels near pixels {places}. Chips must be of equal "
            f"length and listed in detector.chips; if the array has no such gaps, {advice}"
        )
    size = np.median(gaps) * detector.pixel_size.to_value("um")
    return (
        f"The lamp's lines jump by {sizes} pixels, as if the array were {len(gaps) + 1} chips, not "
        f"{detector.chips}. If it is, set detector.chips = {len(gaps) + 1} and detector.chip_gap = "
        f'"{size:.0f} um" in the instrument. If not, {advice}'
    )


def _has_gaps(match: Match) -> bool:
    """Tell chips with gaps between them from steps that only follow a bent curve."""
    return bool(match.gaps.min() > -_LEAST_GAP and match.gaps.max() > _LEAST_GAP)


def _is_convincing(match: Match) -> bool:
    return _is_significant(match) and explained_share(match) >= _CONVINCING_SHARE


def explained_share(match: Match) -> float:
    """Return the share of the brightest peaks that lie on atlas lines."""
    return float(match.matched[np.argsort(-match.peaks.counts)[:40]].mean())


def _lay(
    peaks: Peaks,
    atlas: Atlas,
    instrument: Instrument,
    orders: np.ndarray,
    shift: float,
    scale: float,
) -> Catalog:
    margin = shift + scale * instrument.detector.pixels / 2 + 200
    return lay_atlas(atlas, instrument, orders, float(np.median(peaks.sigma)), margin)


def _is_significant(match: Match) -> bool:
    return match.evidence > LEAST_EVIDENCE and match.matched.sum() >= MIN_LINES


def _best(
    peaks: Peaks,
    atlas: Atlas,
    instrument: Instrument,
    renumber: int = 0,
    shift: float = SEARCH_SHIFT,
    scale: float = SEARCH_SCALE,
) -> Match | None:
    catalog = _lay(peaks, atlas, instrument, instrument.orders + renumber, shift, scale)
    matches = find_matches(peaks, catalog, Terms.as_drawn(instrument), shift, scale)
    return matches[0] if matches and _is_significant(matches[0]) else None


def _in_pieces(match: Match, catalog: Catalog) -> str | None:
    """Say so if the peaks that a match leaves over fit the atlas somewhere else."""
    left = match.peaks[~match.matched]
    others = find_matches(left, catalog, match.terms) if len(left) >= MIN_LINES else []
    if not (others and _is_significant(others[0]) and others[0].differs_from(match)):
        return None
    return (
        "The lamp's lines match the atlas in pieces that no smooth curve joins. The likely cause "
        "is the wrong instrument, or a gap or misplaced pixels in the beam map or the resIDs."
    )


def _ambiguous(matches: list[Match], atlas: Atlas) -> str | None:
    """Say so if another alignment is nearly as likely as the best."""
    best = matches[0]
    bar = max(best.evidence - _LEAST_LEAD, LEAST_EVIDENCE / 3)
    if not any(match.evidence > bar and match.differs_from(best) for match in matches[1:]):
        return None
    return (
        f"The lamp fits the atlas {atlas.name} in more than one way. Use a lamp with more lines, "
        "unevenly spaced, or an atlas with their strengths."
    )


def _in_one_order(match: Match, instrument: Instrument) -> str | None:
    """Say so if one order alone matches, which a grating of other orders could also bring about."""
    row = match.peaks.row
    best = np.argmax(np.bincount(row, match.gain))
    others = row != best
    if others.sum() < 2 * MIN_LINES or np.bincount(row[others], match.gain[others]).max() > 3:
        return None
    return (
        f"Only order {instrument.orders[best]} matches the atlas; the {others.sum()} lines in the "
        "others do not. The likely cause is the wrong instrument (check its grating and orders), "
        "or else an atlas that lacks most of the lamp's lines."
    )


def _wrong_atlas(peaks: Peaks, atlas: Atlas, instrument: Instrument) -> str | None:
    others = [name for name in BUILT_IN if name != atlas.name]
    found = {name: _best(peaks, load_atlas(name), instrument) for name in others}
    evidence = {name: match.evidence for name, match in found.items() if match}
    if not evidence:
        return None
    name = max(evidence, key=lambda name: evidence[name])
    return (
        f"Wrong atlas: the lamp's lines do not match {atlas.name}, but they do match {name}. "
        f"Use `atlas='{name}'`."
    )


def _wrong_geometry(
    peaks: Peaks, atlas: Atlas, instrument: Instrument, held: Match | None
) -> str | None:
    """Name another numbering of the orders, or another bench, that beats the match held."""
    bar = held.evidence if held else 0
    first, last = instrument.spectrograph.orders
    for step in (1, -1, 2, -2):
        match = _best(peaks, atlas, instrument, step) if first + step > 0 else None
        if match and match.evidence > bar:
            return (
                f"Wrong order numbers: the lamp matches {atlas.name} if its orders are "
                f"{first + step} to {last + step}, not {first} to {last}. "
                "Check spectrograph.orders in the instrument."
            )
    pixels = instrument.detector.pixels
    match = _best(peaks, atlas, instrument, 0, max(0.6 * pixels, 2 * SEARCH_SHIFT), _WIDE_SCALE)
    if match and match.evidence > bar and (held is None or match.differs_from(held)):
        shift, stretch = match.coefficients[:2]
        scale = 1 / (1 + 2 * stretch / pixels)
        return (
            f"Wrong instrument: the lamp matches {atlas.name} only with the spectrum "
            f"{abs(shift * scale):.0f} pixels from where {instrument.name} puts it and {scale:.3f} "
            "times as long. Check the grating's angles, the focal length and the pixel size."
        )
    return None


def _no_match(arc: Arc, peaks: Peaks, atlas: Atlas) -> str:
    """Name the likely cause when nothing tried matches the lamp."""
    photons = max(arc.counts.sum(), 0)
    if not arc.usable.any():
        return "No pixel is usable for the wavelength solution. Check the flat and the beam map."
    if photons > 3 * arc.usable.sum() and peaks.counts.sum() < _CONTINUUM_SHARE * photons:
        return (
            "The lamp exposure is a continuum, with too few emission lines to match. Check that "
            "the flat and the lamp are not swapped, and that no stray light gets in."
        )
    if len(peaks) < MIN_LINES:
        return (
            f"The lamp is dark, or has too few lines: {len(peaks)} stand above the noise in "
            f"{photons:,.0f} photons, and {MIN_LINES} are needed. Check that it was on, or expose "
            "it for longer."
        )
    if len(peaks) < 3 * MIN_LINES:
        return (
            f"Too few lines: the lamp shows {len(peaks)}, which match the atlas {atlas.name} no "
            "better than chance. Expose the lamp for longer, or check the atlas and the instrument."
        )
    return (
        f"The lamp's {len(peaks)} lines match neither {atlas.name} nor another built-in atlas. "
        "The likely cause is the wrong instrument (check its grating, focal length and orders), "
        "or else the wrong atlas."
    )
