"""Draws SVG: bar charts, a state machine, a contract's lifecycle, and the dependencies of records.

All lengths are in pixels.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from itertools import pairwise
from statistics import mean
from typing import Literal

from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.contract import State
from mnemo_agents.policy.machine import Machine
from mnemo_agents.report.widgets import Markup, svg, tag
from mnemo_agents.store.excerpts import Dependencies

GREEN = "#2e8b57"
RED = "#c0392b"
AMBER = "#d98a1f"
GREY = "#8a94a3"
BLUE = "#3a6ea5"

# Bar charts

_BAR_ROW = 26
_BARS_WIDTH = 480
_BARS_TOP = 58
_BAR_CHARACTER = 7


def stacked_bars(
    title: str, colours: Mapping[str, str], bars: Mapping[str, Sequence[float]]
) -> Markup:
    """Draw a chart of horizontal bars. Each bar has a label, and one value for each colour."""
    labels = [clip(label, 50) for label in bars]
    left = 20 + _BAR_CHARACTER * max(map(len, labels), default=0)
    scale = _BARS_WIDTH / (max(map(sum, bars.values()), default=0) or 1)
    parts = [tag("text", title, x=10, y=20, font_size=14, font_weight="bold")]
    parts += _legend(colours, left)
    for row, (label, values) in enumerate(zip(labels, bars.values(), strict=True)):
        y = _BARS_TOP + _BAR_ROW * row
        parts.append(tag("text", label, x=left - 8, y=y + 14, text_anchor="end"))
        parts += _bar(values, colours, scale, left, y)
    width = max(left + _BARS_WIDTH + 70, 8 * len(title) + 20)
    return svg(width, _BARS_TOP + _BAR_ROW * len(bars) + 8, *parts)


def _legend(colours: Mapping[str, str], x: float) -> Iterator[Markup]:
    """Draw a square and a name for each colour, in a row that starts at `x`."""
    for name, colour in colours.items():
        yield tag("rect", x=x, y=32, width=12, height=12, fill=colour)
        yield tag("text", name, x=x + 17, y=42)
        x += 36 + _BAR_CHARACTER * len(name)


def _bar(
    values: Sequence[float], colours: Mapping[str, str], scale: float, x: float, y: float
) -> Iterator[Markup]:
    """Draw one bar's parts, each with its value where that fits, and then their sum."""
    for value, (name, colour) in zip(values, colours.items(), strict=True):
        width = value * scale
        text = f"{value:g}"
        hint = tag("title", f"{name}: {text}")
        yield tag("rect", hint, x=x, y=y, width=width, height=_BAR_ROW - 6, fill=colour)
        if width > _BAR_CHARACTER * len(text) + 4 and len(colours) > 1:
            yield tag("text", text, x=x + width / 2, y=y + 14, text_anchor="middle", fill="white")
        x += width
    yield tag("text", f"{sum(values):g}", x=x + 6, y=y + 14, fill="#555")


# Placing a graph

# A width and a height.
Size = tuple[float, float]

_MARGIN = 12
_COLUMN_GAP = 26
_ROW_GAP = 14


@dataclass(eq=False)
class Place:
    """The room for a box, a label or a passing arrow. `x` and `y` are its middle.

    `before` has the places in the column to its left that lead to it.
    """

    width: float
    height: float
    x: float = 0
    y: float = 0
    before: list["Place"] = field(default_factory=list)


@dataclass(frozen=True)
class Route:
    """The places that an arrow passes, from left to right, whichever way it points."""

    places: Sequence[Place]
    backwards: bool


@dataclass(frozen=True)
class Layout:
    """Where each box and each arrow of a graph goes, and the size of the whole."""

    boxes: Mapping[str, Place]
    routes: Mapping[tuple[str, str], Route]
    size: Size


def lay_out(boxes: Mapping[str, Size], arrows: Mapping[tuple[str, str], Size]) -> Layout:
    """Place a directed graph in columns, from left to right.

    An arrow gets a place in each column that it crosses, and its label takes the first of those. So
    no arrow runs through a box, and no two labels overlap. An arrow's size is its label's. One that
    leads to an earlier box runs backwards, and none may lead to its own.
    """
    order = {name: number for number, name in enumerate(boxes)}
    spans = {arrow: sorted(arrow, key=order.__getitem__) for arrow in arrows}
    earlier: dict[str, list[str]] = {name: [] for name in boxes}
    for left, right in spans.values():
        earlier[right].append(left)
    # Boxes take the even columns, and leave the odd ones to labels.
    rank: dict[str, int] = {}
    for name in TopologicalSorter(earlier).static_order():
        rank[name] = max((rank[other] + 2 for other in earlier[name]), default=0)

    placed = {name: Place(*size) for name, size in boxes.items()}
    columns: dict[int, list[Place]] = defaultdict(list)
    for name, place in placed.items():
        columns[rank[name]].append(place)
    routes = {}
    for arrow, (left, right) in spans.items():
        crossed = range(rank[left] + 1, rank[right])
        stops = [Place(*arrows[arrow]), *(Place(0, 0) for _ in crossed[1:])]
        for column, stop in zip(crossed, stops, strict=True):
            columns[column].append(stop)
        routes[arrow] = Route([placed[left], *stops, placed[right]], left != arrow[0])
        for one, following in pairwise(routes[arrow].places):
            following.before.append(one)
    return Layout(placed, routes, _arrange([columns[number] for number in sorted(columns)]))


def _arrange(columns: Sequence[list[Place]]) -> Size:
    """Give every place its position, and return the size of the whole."""
    x = float(_MARGIN)
    for column in columns:
        width = max(place.width for place in column)
        for place in column:
            place.x = x + width / 2
            place.width = width
        x += width + _COLUMN_GAP
        _stack(column)
    everything = [place for column in columns for place in column]
    top = min((place.y - place.height / 2 for place in everything), default=0)
    for place in everything:
        place.y += _MARGIN - top
    bottom = max((place.y + place.height / 2 for place in everything), default=0)
    return x - _COLUMN_GAP + _MARGIN, bottom + _MARGIN


def _stack(column: list[Place]) -> None:
    """Stack a column's places, each as near as it can be to the middle of what leads to it."""
    wanted = {place: mean(p.y for p in place.before) if place.before else 0 for place in column}
    free = float("-inf")
    for place in sorted(column, key=wanted.__getitem__):
        place.y = max(wanted[place], free + place.height / 2)
        free = place.y + place.height / 2 + _ROW_GAP
    excess = mean(place.y - wanted[place] for place in column)
    for place in column:
        place.y -= excess


# Boxes and arrows

MAX_STATES = 40

_Look = Literal["plain", "marked", "observed", "faded"]

# The width of a character, and the height of a line.
_CHARACTER = 7.8
_LINE = 15
# The most characters to a line of a box, and the most lines.
_LONGEST = 26
_MOST_LINES = 5
_LOOKS: Mapping[_Look, Mapping[str, object]] = {
    "plain": {"fill": "#eef3f9", "stroke": BLUE},
    "marked": {"fill": BLUE, "stroke": BLUE},
    "observed": {"fill": "white", "stroke": BLUE, "stroke_dasharray": "4 3"},
    "faded": {"fill": "#f1f2f4", "stroke": "#c5cad2"},
}
_INKS = {"marked": "white", "faded": "#7c8592"}

# The usual moves. A person can also retry a contract that is escalated, and release any.
_LIFECYCLE: Mapping[State, Sequence[State]] = {
    "live": ("expired", "discharged", "ready", "breached"),
    "ready": ("proposed",),
    "breached": ("proposed",),
    "proposed": ("rejected", "admitted"),
    "rejected": ("proposed", "escalated"),
    "admitted": ("live",),
    "escalated": (),
    "expired": (),
    "discharged": (),
}


@dataclass(frozen=True)
class _Box:
    """A box to draw: its text, its look, and what hovering over it adds."""

    lines: Sequence[str]
    look: _Look = "plain"
    hint: str = ""


@dataclass
class _Graph:
    """The boxes to draw by name, and the arrows between them."""

    boxes: dict[str, _Box] = field(default_factory=dict)
    # With the lines of each one's label.
    arrows: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))


def state_machine(machine: Machine) -> Markup:
    """Draw a machine's states and actions. An action that keeps the state is written in its box."""
    moves = [
        (action, old, new)
        for action, edges in machine.actions.items()
        for old, new in edges.items()
    ]
    reached = {new for _, old, new in moves if old != new}
    graph = _Graph()
    for state in _states_in_order(machine, moves)[:MAX_STATES]:
        look: _Look = "observed"
        if state == machine.initial:
            look = "marked"
        elif state in reached:
            look = "plain"
        loops = [f"↻ {action}" for action, old, new in moves if old == new == state]
        graph.boxes[state] = _Box([state, *loops], look)
    for action, old, new in moves:
        if old != new and old in graph.boxes and new in graph.boxes:
            graph.arrows[old, new].append(action)
    return _drawn(graph)


def _states_in_order(machine: Machine, moves: Sequence[tuple[str, str, str]]) -> list[str]:
    """A machine's states by their distance from the first, and then those that it cannot reach."""
    states = [machine.initial]
    # The list grows as it is walked, which makes this a breadth-first search.
    for state in states:
        for _, old, new in moves:
            if old == state and new not in states:
                states.append(new)
    for _, old, new in moves:
        states += [old, new]
    return list(dict.fromkeys([*states, *sorted(machine.states)]))


def lifecycle(present: State) -> Markup:
    """Draw the states of a contract, with the present one marked."""
    graph = _Graph()
    for state, following in _LIFECYCLE.items():
        graph.boxes[state] = _Box([state], "marked" if state == present else "plain")
        for new in following:
            graph.arrows[state, new] = []
    return _drawn(graph)


def dependency_graph(found: Dependencies) -> Markup:
    """Draw records, with an arrow from each to those that depend on it."""
    graph = _Graph()
    for record in found.records:
        caption = f"#{record.position} {record.action}"
        look: _Look = "plain"
        if record.id in found.withdrawn:
            caption += ", withdrawn"
            look = "faded"
        elif record.kind == "observation":
            look = "observed"
        graph.boxes[record.id] = _Box([record.entity, caption], look, show(record.data, 500))
        for base in record.depends_on:
            if base in graph.boxes:
                graph.arrows[base, record.id] = []
    return _drawn(graph)


def _drawn(graph: _Graph) -> Markup:
    """Lay a graph out, and draw its arrows and then its boxes."""
    layout = lay_out(
        {name: _size(box.lines, 24, 14) for name, box in graph.boxes.items()},
        {arrow: _size(label, 8, 2) if label else (0, 0) for arrow, label in graph.arrows.items()},
    )
    ports = _ports(list(layout.routes.values()))
    parts: list[Markup] = []
    for arrow, route in layout.routes.items():
        is_faded = any(graph.boxes[name].look == "faded" for name in arrow)
        parts += _arrow(route, ports, "#c5cad2" if is_faded else GREY)
        if label := graph.arrows[arrow]:
            parts.append(_rectangle(route.places[1], _size(label, 2, 0)[0], fill="white"))
            parts += _lines(label, route.places[1], None)
    for name, box in graph.boxes.items():
        place = layout.boxes[name]
        outline = _rectangle(place, place.width, rx=7, **_LOOKS[box.look])
        hint = tag("title", "\n".join([*box.lines, box.hint]).strip())
        parts.append(tag("g", hint, outline, *_lines(box.lines, place, _INKS.get(box.look), 600)))
    return tag("div", svg(*layout.size, *parts, shrinks=False), class_="wide")


def _ports(routes: Sequence[Route]) -> dict[tuple[Place, Place], float]:
    """Where each arrow meets its box, by the box and the place next to it. They fan out."""
    sides: dict[tuple[Place, bool], list[Place]] = defaultdict(list)
    for route in routes:
        sides[route.places[0], True].append(route.places[1])
        sides[route.places[-1], False].append(route.places[-2])
    return {
        (box, other): box.y + box.height * (number / (len(others) + 1) - 0.5)
        for (box, _), others in sides.items()
        for number, other in enumerate(sorted(others, key=lambda place: place.y), 1)
    }


def _arrow(route: Route, ports: Mapping[tuple[Place, Place], float], ink: str) -> Iterator[Markup]:
    """Draw an arrow: a curve from each place on its route to the next, and a head."""
    hops = []
    for one, other in pairwise(route.places):
        start = one.x + one.width / 2, ports.get((one, other), one.y)
        end = other.x - other.width / 2, ports.get((other, one), other.y)
        hops.append((start, end))
    tip = hops[0][0] if route.backwards else hops[-1][1]
    # From the head's tip to its base, where the line ends.
    back = 7 if route.backwards else -7

    path = ""
    for (x1, y1), (x2, y2) in hops:
        if (x1, y1) == tip:
            x1 += back
        if (x2, y2) == tip:
            x2 += back
        middle = (x1 + x2) / 2
        path += "L" if path else "M"
        path += f"{x1:g},{y1:g}C{middle:g},{y1:g} {middle:g},{y2:g} {x2:g},{y2:g}"
    yield tag("path", d=path, fill="none", stroke=ink, stroke_width=1.3)
    yield tag("path", d=f"M{tip[0]:g},{tip[1]:g}l{back},-3.5v7z", fill=ink)


def _rectangle(place: Place, width: float, **look: object) -> Markup:
    corner = {"x": place.x - width / 2, "y": place.y - place.height / 2}
    return tag("rect", **corner, width=width, height=place.height, **look)


def _lines(
    lines: Sequence[str], place: Place, ink: str | None, first_weight: int | None = None
) -> Iterator[Markup]:
    """Write lines of text in the middle of a place."""
    shown = _fitted(lines)
    for number, line in enumerate(shown):
        y = place.y + _LINE * (number - len(shown) / 2) + 11.5
        weight = None if number else first_weight
        yield tag("text", line, x=place.x, y=y, text_anchor="middle", fill=ink, font_weight=weight)


def _fitted(lines: Sequence[str]) -> list[str]:
    """Cut lines down to as many, and as long, as a box takes."""
    shown = list(lines[:_MOST_LINES])
    if len(lines) > _MOST_LINES:
        shown.append(f"and {len(lines) - _MOST_LINES} more")
    return [clip(line, _LONGEST) for line in shown]


def _size(lines: Sequence[str], across: int, down: int) -> tuple[float, float]:
    """The room that lines of text need, with this much added across and down."""
    shown = _fitted(lines)
    return _CHARACTER * max(map(len, shown)) + across, _LINE * len(shown) + down
