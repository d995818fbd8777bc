"""Builds HTML and SVG in which text stays text."""

import html
from collections.abc import Iterable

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
