"""The report on a calibration: one HTML file that needs no other."""

from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from momos.calibration import verdict
from momos.calibration.calibration import Calibration, CalibrationLike, as_calibration
from momos.calibration.verdict import Finding, Verdict, judge
from momos.plots import line_shapes, lines, maps, pages, phases, pixels, spectra
from momos.plots.figures import make_figure
from momos.plots.pages import picture, table, tag
from momos.plots.subjects import Subject, View
from momos.quality import MEANINGS
from momos.storage.atomic import PathLike, check_output

_FIGURES = (
    (maps.draw, "Each sample's resolving power and bleed, and each pixel's fit and flags."),
    (lines.draw, "The sorted lamp. Its lines should scatter about zero, with no trend."),
    (phases.draw_calibration, "The flat. In energy, each order should be one smooth band."),
    (line_shapes.draw, "The lines' shape, on a log scale. It should follow the flat's points."),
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
    title = f"Calibration report: {name}"
    pages.write(path, title, _body(read), generator="momos calibrate", overwrite=overwrite)


def _body(calibration: Calibration) -> list[Element]:
    fibers = range(calibration.instrument.shape[0])
    judged = judge(calibration)
    return [
        _verdict(judged),
        *_criteria(judged.findings),
        *_flag_counts(calibration),
        *(_fiber_section(calibration, fiber) for fiber in fibers),
        *_origin(calibration),
    ]


def _verdict(judged: Verdict) -> Element:
    reasons = judged.reasons or ["It meets every criterion below, and was made with no warning."]
    listed = tag("ul", *(tag("li", reason) for reason in reasons))
    headline = tag("h2", judged.headline)
    return tag("section", headline, listed, id="verdict", class_=judged.grade.name.lower())


def _criteria(findings: list[list[Finding]]) -> list[Element]:
    rows: list[list[Element | str]] = []
    for across in zip(*findings, strict=True):
        rule = across[0].criterion
        limits = [f"{rule.side} {rule.show(limit)}" for limit in (rule.caution, rule.fail)]
        name = tag("td", rule.name, tag("small", rule.meaning))
        rows.append([name, *limits, *map(_graded_cell, across)])
    head = ["Criterion", "Caution", "Fail", *_fiber_names(len(findings))]
    caveat = (
        "These judge the flat and the lamp by themselves. They cannot show a drift since then, "
        "or an error that all the atlas's lines share, such as air wavelengths given as vacuum."
    )
    return [tag("h2", "Criteria"), table(head, rows), tag("p", caveat)]


def _graded_cell(finding: Finding) -> Element:
    grade = finding.grade.name.lower()
    return tag("td", finding.criterion.show(finding.value), tag("small", grade), class_=grade)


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
    return [tag("h2", "Flags"), tag("p", text), table(head, rows)]


def _fiber_section(calibration: Calibration, fiber: int) -> Element:
    subject, view = Subject("calibration", calibration), View(fiber)
    figures = (picture(make_figure(draw, subject, view), text) for draw, text in _FIGURES)
    heading = tag("h2", f"Fiber {fiber}")
    summary = tag("p", _describe(calibration, fiber))
    return tag("section", heading, summary, *figures, id=f"fiber-{fiber}")


def _describe(calibration: Calibration, fiber: int) -> str:
    solution, power = calibration.solutions[fiber], verdict.resolving_power(calibration, fiber)
    if np.isnan(power).all():
        return "This fiber is flagged throughout."
    detector = calibration.instrument.detector
    return (
        f"The median resolving power is {np.nanmedian(power):.1f} at "
        f"{detector.reference_wavelength.to_value('nm'):g} nm; the design says "
        f"{detector.resolving_power:g}. The peaks have "
        f"{calibration.msf.peaks(fiber).description}. The spectrum lies "
        f"{solution.shift:+z.1f} pixels from the design's and is {solution.scale:.4f} times as long"
        f"{', on a reversed array' * solution.reversed}."
    )


def _origin(calibration: Calibration) -> list[Element]:
    made = calibration.provenance
    inputs = [(role, name) for role, names in made.inputs.items() for name in names]
    options = [(key, "default" if it is None else str(it)) for key, it in made.options.items()]
    design = tag("pre", calibration.instrument.to_toml())
    return [
        tag("h2", "Inputs and options"),
        table(["Input", "File"], inputs),
        table(["Option", "Value"], [*options, ("momos version", made.version)]),
        tag("details", tag("summary", f"Instrument: {calibration.instrument.name}"), design),
    ]


def _fiber_names(fibers: int) -> list[str]:
    return [f"Fiber {fiber}" for fiber in range(fibers)]
