"""Making an HTML file that needs no other, in which text is only ever text."""

import base64
import io
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

from matplotlib.figure import Figure

from momos.storage.atomic import PathLike, atomic_output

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


def write(
    path: PathLike, title: str, body: Iterable[Element], *, generator: str, overwrite: bool
) -> None:
    """Write a page under its title. `generator` says what made it."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="generator", content=generator),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _STYLE),
    )
    page = tag("html", head, tag("body", tag("h1", title), *body), lang="en")
    text = f"<!DOCTYPE html>\n{tostring(page, 'unicode', method='html')}\n"
    with atomic_output(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def tag(tag: str, /, *content: Element | str, **attributes: str) -> Element:
    """Make an element. All text enters the page here, and is escaped when that is written."""
    element = Element(tag, {key.rstrip("_"): value for key, value in attributes.items()})
    element.text = "".join(part for part in content if isinstance(part, str))
    element.extend(part for part in content if isinstance(part, Element))
    return element


def table(head: Sequence[str], rows: Iterable[Sequence[Element | str]]) -> Element:
    """Make a table from text, or from cells that are made already."""
    cells = ((tag("td", cell) if isinstance(cell, str) else cell for cell in row) for row in rows)
    heading = tag("tr", *(tag("th", text) for text in head))
    return tag("div", tag("table", heading, *(tag("tr", *row) for row in cells)), class_="table")


def picture(figure: Figure, caption: str) -> Element:
    """Hold a figure in the page itself."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    picture = tag("img", src=source, alt=figure.get_suptitle())
    return tag("figure", picture, tag("figcaption", caption))
