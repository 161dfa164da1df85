import base64
import re
from dataclasses import replace

import numpy as np
import pytest

import momos
from momos.plots import report, write_report
from momos.response import model
from momos.response.spread_function import select_fiber
from momos.storage.formats import Provenance


@pytest.fixture
def sound(night):
    """The first fiber alone."""
    whole = night.calibration
    arrays = ("solutions", "resids", "flat_rate", "flat_rate_error", "lamp_counts")
    return replace(
        whole,
        instrument=whole.instrument.replace({"spectrograph.fibers": 1}),
        msf=select_fiber(whole.msf, 0),
        notes=(),
        **{name: getattr(whole, name)[:1] for name in arrays},
    )


@pytest.fixture
def page(tmp_path, monkeypatch):
    """Return the report of a calibration, without the slow figures."""
    monkeypatch.setattr(report, "_FIGURES", ())

    def write(calibration):
        write_report(calibration, tmp_path / "report.html", overwrite=True)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return write


def verdict(text):
    return re.search(r"</h1><section[^>]*>(.*?)</section>", text, re.DOTALL)[1]


def with_msf(calibration, **changes):
    return replace(calibration, msf=replace(calibration.msf, **changes))


def with_solution(calibration, **changes):
    return replace(calibration, solutions=(replace(calibration.solutions[0], **changes),))


def test_a_report_holds_its_own_figures(sound, tmp_path):
    write_report(sound, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert verdict(text).startswith("<h2>Trust this calibration")
    pictures = re.findall(r'src="data:image/png;base64,([^"]+)"', text)
    assert len(pictures) == 6 == len(re.findall(r"\b(?:src|href)=\"", text))
    assert all(base64.b64decode(picture).startswith(b"\x89PNG") for picture in pictures)


def test_a_failed_fiber_is_named_and_flags_are_counted(night, page):
    text = page(night.folder / "cal.fits")
    assert "Do not trust fiber 2 of" in verdict(text)
    assert "Fiber 2: not calibrated" in verdict(text)
    dead = "".join(f"<td>{5 * own.sum()}</td>" for own in night.flat.truth.dead)
    assert re.search(f"<td>DEAD</td><td>[^<]*</td>{dead}", text)
    assert str(night.flat.paths[0]) in text


def spoil(calibration, criterion, badly):
    msf, solution, pixel = calibration.msf, calibration.solutions[0], np.arange(512)
    if criterion == "Usable share":
        return with_msf(calibration, quality=msf.quality | 2 * (pixel % (2 if badly else 5) == 0))
    if criterion == "Goodness of fit":
        return with_msf(calibration, goodness=msf.goodness * (4 if badly else 2))
    if criterion == "Bleed":
        wider = np.log(3.5 if badly else 1.9) * (np.arange(model.SHAPE_SIZE) == model.WIDTH)
        return with_msf(calibration, shape=msf.shape + wider)
    changes = {
        "Lamp lines": {"lines": solution.lines[solution.lines["used"]][: 5 if badly else 10]},
        "Line residuals": {"rms": np.nan if badly else 0.2},
        "Wavelength uncertainty": {"uncertainty": np.full(512, 0.4 if badly else 0.15)},
        "Extrapolated share": {"extrapolated": pixel > (100 if badly else 290)},
    }
    return with_solution(calibration, **changes[criterion])


@pytest.mark.parametrize("badly", [False, True])
@pytest.mark.parametrize(
    "criterion",
    [
        "Usable share",
        "Goodness of fit",
        "Bleed",
        "Lamp lines",
        "Line residuals",
        "Wavelength uncertainty",
        "Extrapolated share",
    ],
)
def test_every_criterion_can_caution_and_fail(sound, page, criterion, badly):
    headline = "Do not trust this calibration" if badly else "Use this calibration with care"
    said = verdict(page(spoil(sound, criterion, badly)))
    assert said.startswith(f"<h2>{headline}</h2><ul><li>{criterion}: ")


def test_a_warning_cautions_and_users_text_is_escaped(sound, page):
    odd = '<script>a & "b"</script>'
    text = page(
        replace(
            sound,
            instrument=sound.instrument.replace({"name": odd}),
            notes=(odd,),
            provenance=Provenance({odd: [f"{odd}\udce9"]}, {odd: odd}, odd),
        )
    )
    assert "with care" in verdict(text)
    assert "&lt;script&gt;a &amp; " in verdict(text)
    assert "<script" not in text


def test_the_calibration_is_never_replaced(night):
    with pytest.raises(momos.MomosError, match="also an input"):
        write_report(night.folder / "cal.fits", night.folder / "cal.fits", overwrite=True)
