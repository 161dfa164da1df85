"""The page that shows a night: one HTML file that needs no other."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from urllib.parse import quote
from xml.etree.ElementTree import Element

import numpy as np
from astropy.io import fits
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momos.calibration.verdict import Grade
from momos.events.observation import iso_time
from momos.plots import pages, spectra, style
from momos.plots.pages import table, tag
from momos.plots.subjects import View
from momos.reduction.night.plan import Entry
from momos.reduction.night.run import PAGE_MARK, Night, NightObject

#: An exposure's time, and a value.
Point = tuple[float | None, float | None]
#: The throughput's axis spans at least this either way, so that noise does not look like cloud.
_LEAST_RANGE = 0.05


def write_page(night: Night) -> None:
    """Write a night's page, in place of any earlier one."""
    body = [
        _summary(night),
        tag("h2", "Objects"),
        table(["Object", "Verdict", "Exposure", "Median S/N", "File"], _object_rows(night)),
        *_failures_and_warnings(night),
        tag("h2", "Through the night"),
        pages.picture(_trends(night), _TRENDS),
        tag("p", _air(night)),
        *(_object_section(number, each) for number, each in enumerate(night.objects)),
        tag("h2", "Exposures"),
        table(_EXPOSURE_HEAD, (_exposure_row(night, entry) for entry in night.plan.entries)),
        tag("h2", "Calibrations"),
        table(["Flat and lamp", "Verdict", "File"], _calibration_rows(night)),
    ]
    title = f"Night: {night.plan.log.name}"
    pages.write(night.page, title, body, generator=PAGE_MARK, overwrite=True)


_TRENDS = (
    "Throughput is a standard's response above the air over the middle standard's, or an "
    "exposure's light over its object's. Gain is against the calibration's flat. Shift is where "
    "the lamps and the sky's lines put the spectrum, against the design."
)
_EXPOSURE_HEAD = ("File", "Kind", "Objects", "Sky", "Start (UTC)", "Airmass", "Calibration", "Used")


def _summary(night: Night) -> Element:
    worst = max(each.grade for each in night.objects)
    worst = max(worst, Grade.CAUTION if night.failed else Grade.PASS)
    exposures = len(night.plan.entries)
    text = (
        f"{len(night.spectra)} of {len(night.objects)} objects have a spectrum. "
        f"{len(night.failed) or 'None'} of the {exposures} exposures failed, and there are "
        f"{len(night.warnings) or 'no'} warnings."
    )
    return tag("section", tag("p", text), id="verdict", class_=worst.name.lower())


def _object_rows(night: Night) -> Iterable[list[Element | str]]:
    for number, each in enumerate(night.objects):
        row: list[Element | str] = [
            tag("td", tag("a", each.name, href=f"#object-{number}")),
            tag("td", each.verdict, class_=each.grade.name.lower()),
        ]
        if each.path is None:
            yield [*row, "", "", ""]
        else:
            link = tag("td", tag("a", each.path.name, href=f"./{quote(each.path.name)}"))
            yield [*row, f"{each.facts['exposure']:g} s", f"{each.facts['snr']:.1f}", link]


def _list(texts: Iterable[str]) -> Element:
    return tag("ul", *(tag("li", text) for text in texts))


def _failures_and_warnings(night: Night) -> Iterable[Element]:
    if night.failed:
        yield tag("h2", "Exposures that failed")
        yield table(["File", "Cause"], night.failed.items())
    if night.warnings:
        yield tag("h2", "Warnings")
        yield _list(night.warnings)


def _air(night: Night) -> str:
    curve = night.scale.curve
    if not any("extinction" in each.facts.get("steps", {}) for each in night.objects):
        return "Extinction was not corrected."
    wavelength = np.array([400, 500, 600, 700])
    values = zip(curve.at(wavelength).value, wavelength, strict=True)
    figures = ", ".join(f"{k:.3f} at {nm} nm" for k, nm in values if np.isfinite(k))
    return f"Extinction is {curve.description}. In magnitudes for each airmass: {figures}."


def _object_section(number: int, each: NightObject) -> Element:
    heading = tag("h2", f"{each.name}: {each.verdict}")
    parts = [heading, *([_list(each.reasons)] if each.reasons else [])]
    if each.path is not None:
        steps = "; ".join(f"{name}: {text}" for name, text in each.facts["steps"].items())
        parts.append(pages.picture(_spectrum(each), steps))
    return tag("section", *parts, id=f"object-{number}")


def _spectrum(each: NightObject) -> Figure:
    figure = Figure(layout="constrained")
    (axes,) = style.panels(figure, 2.2)
    with fits.open(each.path, memmap=False) as hdus:
        data, unit = hdus["DATA"].data, hdus["DATA"].columns["flux"].unit
        frame = "Barycentric" if hdus[0].header["SPECSYS"] == "BARYCENT" else "Observed"
    columns = (data[name].astype(float) for name in ("wavelength", "flux", "uncertainty"))
    wavelength, flux, error = columns
    spectra.one_curve(axes, wavelength, flux, error, View())
    axes.set_xlabel(f"{frame} vacuum wavelength (nm)")
    axes.set_ylabel(spectra.flux_label(unit), fontsize="small")
    style.set_title(figure, f"{style.shorten(each.name)}, ±1σ")
    return figure


def _trends(night: Night) -> Figure:
    figure = Figure(layout="constrained")
    throughput, gain, shift = style.panels(figure, 1.5, 1.5, 1.5)
    standards = [(sighting.seen.time, level) for sighting, level in night.scale.throughput]
    times = {entry.label: entry.seen.time for entry in night.plan.entries}
    known = {sighting.seen.object for sighting, _ in night.scale.throughput}
    targets = [
        (times[label], level)
        for each in night.objects
        if each.name not in known and len(each.facts.get("labels", [])) > 1
        for label, level in zip(each.facts["labels"], each.facts["levels"], strict=True)
    ]
    _dots(throughput, "Throughput", {"Standards": standards, "Targets": targets})
    low, high = throughput.get_ylim()
    throughput.set_ylim(min(low, 1 - _LEAST_RANGE), max(high, 1 + _LEAST_RANGE))
    exposures = [(e.entry.seen.time, e.outcome.facts, e.calibration) for e in night.exposures]
    gains = [(time, 100 * (g - 1)) for _, facts, _ in exposures for time, g in facts["gain"]]
    _dots(gain, "Gain change (%)", {"Exposures": gains})
    lamps = [(each.lamp.seen.time, each.outcome.facts["shift"]) for each in night.calibrations]
    sky = [
        (time, facts["shift"] + calibration.outcome.facts["shift"])
        for time, facts, calibration in exposures
        if None not in (facts["shift"], calibration.outcome.facts["shift"])
    ]
    _dots(shift, "Shift (pixels)", {"Lamps": lamps, "Sky lines": sky})
    if any(times.values()):
        locator = dates.AutoDateLocator(tz=UTC)
        shift.xaxis.set_major_locator(locator)
        shift.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=UTC))
        first, last = style.span(np.array([time for time in times.values() if time]))
        margin = 0.03 * (last - first) if last - first < first else 1
        shift.set_xlim(_date(first - margin), _date(min(last, first + 1e8) + margin))
    shift.set_xlabel("UTC")
    style.set_title(figure, "Throughput, gain and shift against time")
    return figure


def _date(unix: float) -> float:
    return float(dates.date2num(datetime.fromtimestamp(unix, UTC)))


def _dots(axes: Axes, label: str, series: Mapping[str, Sequence[Point]]) -> None:
    axes.set_ylabel(label)
    looks = [(style.order_color(0), "o"), (style.order_color(1), "s")]
    for (name, points), (color, marker) in zip(series.items(), looks, strict=False):
        if known := [(_date(time), value) for time, value in points if time and value is not None]:
            axes.plot(*np.transpose(known), marker, color=color, markersize=4, label=name)
    if not axes.lines:
        style.say(axes, "Not measured")
    elif len(series) > 1:
        style.legend(axes, loc="best")


def _exposure_row(night: Night, entry: Entry) -> list[Element | str]:
    done = next((each for each in night.exposures if each.entry is entry), None)
    sightings = done.sightings if done else []
    objects = [f"{each.seen.object} in fiber {each.fiber}" for each in sightings]
    failed = entry.label in night.failed
    chosen = [each.calibration for each in night.exposures]
    used = done or any(entry is each for c in chosen for each in (*c.flat, c.lamp, *c.dark))
    return [
        entry.label,
        "standard" if any(sight.reference for sight in entry.sights) else entry.kind,
        ", ".join(objects or (sight.name for sight in entry.sights)),
        " ".join(map(str, done.outcome.facts["sky"])) if done else "",
        iso_time(entry.seen.start)[:19] if entry.seen.start else "",
        f"{sightings[0].airmass:.2f}" if sightings and sightings[0].airmass else "",
        done.calibration.label if done else "",
        tag("td", "failed", class_="fail") if failed else "yes" if used else "not needed",
    ]


def _calibration_rows(night: Night) -> Iterable[list[Element | str]]:
    for each in night.calibrations:
        facts = each.outcome.facts
        reasons = (tag("small", reason) for reason in facts["reasons"] if facts["grade"])
        verdict = tag("td", facts["headline"], *reasons)
        yield [each.label, verdict, each.path.relative_to(night.page.parent).as_posix()]
