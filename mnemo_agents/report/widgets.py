"""The small pieces that cards, overviews and the page share. `style.css` dresses them."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files

from mnemo_agents.report.markup import Markup, tag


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
