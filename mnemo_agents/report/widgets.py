"""The small pieces that cards, overviews and the page share. `style.css` dresses them."""

import html
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files

from mnemo_agents.model.text import visible


class Markup(str):
    """Markup that is safe as it stands. Any other text is escaped on its way into a tag."""


def escaped(text: object) -> str:
    if isinstance(text, Markup):
        return text
    return html.escape(visible(str(text), keep="\n\t"))


def joined(parts: Iterable[object]) -> Markup:
    return Markup("".join(escaped(part) for part in parts if part is not None))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """`font_size` becomes `font-size`, and `class_` becomes `class`."""
    given = (
        (key.rstrip("_").replace("_", "-"), v) for key, v in attributes.items() if v is not None
    )
    rendered = "".join(f' {key}="{escaped(_attribute(value))}"' for key, value in given)
    return Markup(f"<{name}{rendered}>{joined(children)}</{name}>")


def svg(width: float, height: float, *children: object, shrinks: bool = True) -> Markup:
    """On white, so that it reads in a dark theme too."""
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
    return Markup(files("mnemo_agents.report").joinpath(name).read_text("utf-8"))


def badge(kind: str, text: str | None = None) -> Markup:
    return tag("span", kind.replace("_", " ") if text is None else text, class_=f"badge {kind}")


def quiet(text: object) -> Markup:
    return tag("span", text, class_="quiet")


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def moment(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def facts(values: Mapping[str, object]) -> Markup | None:
    """Those that are empty are left out."""
    cells = [part for name, v in values.items() if v for part in (tag("dt", name), tag("dd", v))]
    return tag("dl", *cells) if cells else None


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="wide")
