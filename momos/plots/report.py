"""The report on a calibration: one HTML file that needs no other."""

import base64
import io
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np
from matplotlib.figure import Figure

from momos.calibration import verdict
from momos.calibration.calibration import Calibration, CalibrationLike, as_calibration
from momos.calibration.verdict import Finding, Verdict, judge
from momos.plots import lines, maps, phases, pixels, spectra
from momos.plots.figures import make_figure
from momos.plots.subjects import Subject, View
from momos.quality import MEANINGS
from momos.storage.atomic import PathLike, atomic_output, check_output

_DOTS_PER_INCH = 100
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 1000px; margin: 1.5em auto; padding: 0 1em; overflow-wrap: anywhere }
#verdict { border-left: 10px solid var(--edge); padding: .2em 1em }
.pass { background: #e3f1fa; --edge: #0072b2 }
.caution { background: #fdf0d0; --edge: #e69f00 }
.fail { background: #f9d5c0; --edge: #b03a00 }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-size: 14px; overflow-wrap: break-word }
th, td { border-bottom: 1px solid #ccc; padding: .3em .7em; text-align: left }
td.pass, td.caution, td.fail { white-space: nowrap }
small { display: block; color: #555 }
figure { margin: 1.5em 0; break-inside: avoid }
figcaption { font-size: 14px; color: #555 }
img { max-width: 100% }
pre { white-space: pre-wrap; font-size: 13px }
"""
_FIGURES = (
    (maps.draw, "Each sample's resolving power and bleed, and each pixel's fit and flags."),
    (lines.draw, "The sorted lamp. Its lines should scatter about zero, with no trend."),
    (phases.draw_calibration, "The flat. In energy, each order should be one smooth band."),
    (spectra.draw_flat, "The sorted flat should follow the blaze, with no spikes."),
    (partial(pixels.draw_calibration, guess=False), "A pixel from the middle of the array."),
)


def write_report(calibration: CalibrationLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write one HTML file that says whether to trust a calibration, with figures of each fiber.

    Parameters
    ----------
    calibration : Calibration or path-like
        What `momos.calibrate` made, or its file.
    path : path-like
        The HTML file to write.
    overwrite : bool
        Whether to replace an existing file.
    """
    read = as_calibration(calibration)
    inputs = [name for names in read.provenance.inputs.values() for name in names]
    check_output(path, overwrite=overwrite, inputs=[calibration, *inputs])
    name = read.instrument.name if isinstance(calibration, Calibration) else Path(calibration).name
    text = f"<!DOCTYPE html>\n{tostring(_page(read, name), 'unicode', method='html')}\n"
    with atomic_output(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def _tag(tag: str, /, *content: Element | str, **attributes: str) -> Element:
    """Make an element. All text enters the page here, and is escaped when that is written."""
    element = Element(tag, {key.rstrip("_"): value for key, value in attributes.items()})
    element.text = "".join(part for part in content if isinstance(part, str))
    element.extend(part for part in content if isinstance(part, Element))
    return element


def _table(head: Sequence[str], rows: Iterable[Sequence[Element | str]]) -> Element:
    cells = ((_tag("td", cell) if isinstance(cell, str) else cell for cell in row) for row in rows)
    heading = _tag("tr", *(_tag("th", text) for text in head))
    return _tag("div", _tag("table", heading, *(_tag("tr", *row) for row in cells)), class_="table")


def _page(calibration: Calibration, name: str) -> Element:
    fibers = range(calibration.instrument.shape[0])
    judged = judge(calibration)
    title = f"Calibration report: {name}"
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", title),
        _tag("style", _STYLE),
    )
    body = _tag(
        "body",
        _tag("h1", title),
        _verdict(judged),
        *_criteria(judged.findings),
        *_flag_counts(calibration),
        *(_fiber_section(calibration, fiber) for fiber in fibers),
        *_origin(calibration),
    )
    return _tag("html", head, body, lang="en")


def _verdict(judged: Verdict) -> Element:
    reasons = judged.reasons or ["It meets every criterion below, and was made with no warning."]
    listed = _tag("ul", *(_tag("li", reason) for reason in reasons))
    headline = _tag("h2", judged.headline)
    return _tag("section", headline, listed, id="verdict", class_=judged.grade.name.lower())


def _criteria(findings: list[list[Finding]]) -> list[Element]:
    rows: list[list[Element | str]] = []
    for across in zip(*findings, strict=True):
        rule = across[0].criterion
        limits = [f"{rule.side} {rule.show(limit)}" for limit in (rule.caution, rule.fail)]
        name = _tag("td", rule.name, _tag("small", rule.meaning))
        rows.append([name, *limits, *map(_graded_cell, across)])
    head = ["Criterion", "Caution", "Fail", *_fiber_names(len(findings))]
    caveat = (
        "These judge the flat and the lamp by themselves. They cannot show a drift since then, "
        "or an error that all the atlas's lines share, such as air wavelengths given as vacuum."
    )
    return [_tag("h2", "Criteria"), _table(head, rows), _tag("p", caveat)]


def _graded_cell(finding: Finding) -> Element:
    grade = finding.grade.name.lower()
    return _tag("td", finding.criterion.show(finding.value), _tag("small", grade), class_=grade)


def _flag_counts(calibration: Calibration) -> list[Element]:
    quality = calibration.quality
    flags = [verdict.flagged(calibration, fiber) for fiber in range(len(quality))]
    rows = [["None", "usable", *(f"{count:,}" for count in np.sum(quality == 0, axis=(1, 2)))]]
    for flag, meaning in MEANINGS.items():
        if any(flag in own for own in flags):
            counts = (f"{np.sum(own.get(flag, 0)):,}" for own in flags)
            rows.append([str(flag.name), meaning, *counts])
    text = (
        f"Each fiber has {quality[0].size:,} samples: {quality.shape[1]} orders in each of "
        f"{quality.shape[2]:,} pixels. A sample may carry several flags."
    )
    head = ["Flag", "Meaning", *_fiber_names(len(quality))]
    return [_tag("h2", "Flags"), _tag("p", text), _table(head, rows)]


def _fiber_section(calibration: Calibration, fiber: int) -> Element:
    subject, view = Subject("calibration", calibration), View(fiber)
    figures = (_figure(make_figure(draw, subject, view), text) for draw, text in _FIGURES)
    heading = _tag("h2", f"Fiber {fiber}")
    summary = _tag("p", _describe(calibration, fiber))
    return _tag("section", heading, summary, *figures, id=f"fiber-{fiber}")


def _describe(calibration: Calibration, fiber: int) -> str:
    solution, power = calibration.solutions[fiber], verdict.resolving_power(calibration, fiber)
    if np.isnan(power).all():
        return "This fiber is flagged throughout."
    detector = calibration.instrument.detector
    return (
        f"The median resolving power is {np.nanmedian(power):.1f} at "
        f"{detector.reference_wavelength.to_value('nm'):g} nm; the design says "
        f"{detector.resolving_power:g}. The peaks have "
        f"{'a' if calibration.msf.has_tail[fiber] else 'no'} low-energy tail. The spectrum lies "
        f"{solution.shift:+z.1f} pixels from the design's and is {solution.scale:.4f} times as long"
        f"{', on a reversed array' * solution.reversed}."
    )


def _figure(figure: Figure, caption: str) -> Element:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    picture = _tag("img", src=source, alt=figure.get_suptitle())
    return _tag("figure", picture, _tag("figcaption", caption))


def _origin(calibration: Calibration) -> list[Element]:
    made = calibration.provenance
    inputs = [(role, name) for role, names in made.inputs.items() for name in names]
    options = [(key, "default" if it is None else str(it)) for key, it in made.options.items()]
    design = _tag("pre", calibration.instrument.to_toml())
    return [
        _tag("h2", "Inputs and options"),
        _table(["Input", "File"], inputs),
        _table(["Option", "Value"], [*options, ("momos version", made.version)]),
        _tag("details", _tag("summary", f"Instrument: {calibration.instrument.name}"), design),
    ]


def _fiber_names(fibers: int) -> list[str]:
    return [f"Fiber {fiber}" for fiber in range(fibers)]
