"""Builds HTML and SVG in which text stays text, and the small pieces that all pages share.

`style.css` dresses them.
"""

import html
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files

from mnemo_agents.model.text import visible


class Markup(str):
    """Markup that is safe as it stands. Any other text is escaped on its way into a tag."""


def escaped(text: object) -> str:
    """Make text safe inside a tag or an attribute. `Markup` is left as it is."""
    if isinstance(text, Markup):
        return text
    return html.escape(visible(str(text), keep="\n\t"))


def joined(parts: Iterable[object]) -> Markup:
    """Put parts one after another, escaping text and leaving out None."""
    return Markup("".join(escaped(part) for part in parts if part is not None))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """Make an element. Children and attributes that are None are left out.

    In an attribute's name, `font_size` becomes `font-size`, and `class_` becomes `class`.
    """
    rendered = ""
    for key, value in attributes.items():
        if value is not None:
            attribute = key.rstrip("_").replace("_", "-")
            rendered += f' {attribute}="{escaped(_attribute(value))}"'
    return Markup(f"<{name}{rendered}>{joined(children)}</{name}>")


def svg(width: float, height: float, *children: object, shrinks: bool = True) -> Markup:
    """Make a drawing. It is on white, so that it reads in a dark theme too."""
    return tag(
        "svg",
        tag("rect", width="100%", height="100%", fill="white"),
        *children,
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {width:.0f} {height:.0f}",
        width=f"{width:.0f}",
        style="max-width:100%;height:auto" if shrinks else None,
        font_family="system-ui, sans-serif",
        font_size=12,
        fill="#1c2430",
    )


def _attribute(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


@cache
def asset(name: str) -> Markup:
    """The text of a style sheet, script or HTML file that ships in this package."""
    return Markup(files("mnemo_agents.report").joinpath(name).read_text("utf-8"))


def badge(kind: str, text: str | None = None) -> Markup:
    """A small coloured label. Its `kind` sets the colour, and is the text unless one is given."""
    return tag("span", kind.replace("_", " ") if text is None else text, class_=f"badge {kind}")


def quiet(text: object) -> Markup:
    """Text that is greyed out."""
    return tag("span", text, class_="quiet")


def note(text: str) -> Markup:
    """A remark that stands out, such as that something was left out."""
    return tag("p", text, class_="note")


def moment(time: datetime) -> str:
    """Write a time in UTC, to the second."""
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def facts(values: Mapping[str, object]) -> Markup | None:
    """A list of names and values, without those that are empty. None if all are."""
    cells = []
    for name, value in values.items():
        if value:
            cells += [tag("dt", name), tag("dd", value)]
    return tag("dl", *cells) if cells else None


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    """A table that scrolls sideways if it is too wide."""
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="wide")
