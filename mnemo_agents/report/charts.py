"""Bar charts, as SVG."""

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

GREEN, RED, AMBER, GREY, BLUE = "#2e8b57", "#c0392b", "#d98a1f", "#8a94a3", "#3a6ea5"

_BAR_ROW, _BARS_WIDTH, _BARS_TOP, _BAR_CHARACTER = 26, 480, 58, 7


def stacked_bars(
    title: str, colours: Mapping[str, str], bars: Mapping[str, Sequence[float]]
) -> Markup:
    """Each bar has one value for each colour."""
    labels = [clip(label, 50) for label in bars]
    left = 20 + _BAR_CHARACTER * max(map(len, labels), default=0)
    scale = _BARS_WIDTH / (max(map(sum, bars.values()), default=0) or 1)
    parts, x = [tag("text", title, x=10, y=20, font_size=14, font_weight="bold")], float(left)
    for name, colour in colours.items():
        parts += (
            tag("rect", x=x, y=32, width=12, height=12, fill=colour),
            tag("text", name, x=x + 17, y=42),
        )
        x += 36 + _BAR_CHARACTER * len(name)
    for row, (label, values) in enumerate(zip(labels, bars.values(), strict=True)):
        x, y = left, _BARS_TOP + _BAR_ROW * row
        parts.append(tag("text", label, x=left - 8, y=y + 14, text_anchor="end"))
        for value, (name, colour) in zip(values, colours.items(), strict=True):
            width, hint = value * scale, tag("title", f"{name}: {value:g}")
            parts.append(tag("rect", hint, x=x, y=y, width=width, height=_BAR_ROW - 6, fill=colour))
            if width > _BAR_CHARACTER * len(f"{value:g}") + 4 and len(colours) > 1:
                parts.append(
                    tag(
                        "text",
                        f"{value:g}",
                        x=x + width / 2,
                        y=y + 14,
                        text_anchor="middle",
                        fill="white",
                    )
                )
            x += width
        parts.append(tag("text", f"{sum(values):g}", x=x + 6, y=y + 14, fill="#555"))
    return svg(
        max(left + _BARS_WIDTH + 70, 8 * len(title) + 20),
        _BARS_TOP + _BAR_ROW * len(bars) + 8,
        *parts,
    )


Size = tuple[float, float]

_MARGIN, _COLUMN_GAP, _ROW_GAP = 12, 26, 14


@dataclass(eq=False)
class Place:
    width: float
    height: float
    x: float = 0
    y: float = 0
    before: list["Place"] = field(default_factory=list)


@dataclass(frozen=True)
class Route:
    """From left to right, whichever way its arrow points."""

    places: Sequence[Place]
    backwards: bool


@dataclass(frozen=True)
class Layout:
    boxes: Mapping[str, Place]
    routes: Mapping[tuple[str, str], Route]
    size: Size


def lay_out(boxes: Mapping[str, Size], arrows: Mapping[tuple[str, str], Size]) -> Layout:
    """An arrow to an earlier box runs backwards. Its size is its label's. None may be a loop."""
    order = {name: number for number, name in enumerate(boxes)}
    spans = {arrow: sorted(arrow, key=order.__getitem__) for arrow in arrows}
    earlier: dict[str, list[str]] = {name: [] for name in boxes}
    for left, right in spans.values():
        earlier[right].append(left)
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
    x = float(_MARGIN)
    for column in columns:
        width = max(place.width for place in column)
        for place in column:
            place.x, place.width = x + width / 2, width
        x += width + _COLUMN_GAP
        _stack(column)
    everything = [place for column in columns for place in column]
    top = min((place.y - place.height / 2 for place in everything), default=0)
    for place in everything:
        place.y += _MARGIN - top
    bottom = max((place.y + place.height / 2 for place in everything), default=0)
    return x - _COLUMN_GAP + _MARGIN, bottom + _MARGIN


def _stack(column: list[Place]) -> None:
    """Each goes as near as it can to the middle of what leads to it."""
    wanted = {place: mean(p.y for p in place.before) if place.before else 0 for place in column}
    free = float("-inf")
    for place in sorted(column, key=wanted.__getitem__):
        place.y = max(wanted[place], free + place.height / 2)
        free = place.y + place.height / 2 + _ROW_GAP
    excess = mean(place.y - wanted[place] for place in column)
    for place in column:
        place.y -= excess


MAX_STATES = 40

_Look = Literal["plain", "marked", "observed", "faded"]

_CHARACTER, _LINE, _LONGEST, _MOST_LINES = 7.8, 15, 26, 5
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
    lines: Sequence[str]
    look: _Look = "plain"
    hint: str = ""


@dataclass
class _Graph:
    boxes: dict[str, _Box] = field(default_factory=dict)
    # With the lines of each one's label.
    arrows: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))


def state_machine(machine: Machine) -> Markup:
    graph, states = _Graph(), [machine.initial]
    moves = [(a, old, new) for a, edges in machine.actions.items() for old, new in edges.items()]
    # The list grows as it is walked, so the states come in order of their distance from the first.
    for state in states:
        states += dict.fromkeys(new for _, old, new in moves if old == state and new not in states)
    states += dict.fromkeys(s for move in moves for s in move[1:] if s not in states)
    reached = {new for _, old, new in moves if old != new}
    for state in [*states, *sorted(machine.states.difference(states))][:MAX_STATES]:
        loops = [f"↻ {action}" for action, old, new in moves if old == new == state]
        look: _Look = "plain" if state in reached else "observed"
        graph.boxes[state] = _Box([state, *loops], "marked" if state == machine.initial else look)
    for action, old, new in moves:
        if old != new and {old, new} <= graph.boxes.keys():
            graph.arrows[old, new].append(action)
    return _drawn(graph)


def lifecycle(present: State) -> Markup:
    boxes: dict[str, _Box] = {
        s: _Box([s], "marked" if s == present else "plain") for s in _LIFECYCLE
    }
    return _drawn(_Graph(boxes, {(old, new): [] for old in _LIFECYCLE for new in _LIFECYCLE[old]}))


def dependency_graph(found: Dependencies) -> Markup:
    graph = _Graph()
    for record in found.records:
        lines, hint = [record.entity, f"#{record.position} {record.action}"], show(record.data, 500)
        if record.id in found.withdrawn:
            graph.boxes[record.id] = _Box([lines[0], f"{lines[1]}, withdrawn"], "faded", hint)
        else:
            look: _Look = "observed" if record.kind == "observation" else "plain"
            graph.boxes[record.id] = _Box(lines, look, hint)
        graph.arrows |= {(name, record.id): [] for name in record.depends_on if name in graph.boxes}
    return _drawn(graph)


def _drawn(graph: _Graph) -> Markup:
    layout = lay_out(
        {name: _size(box.lines, 24, 14) for name, box in graph.boxes.items()},
        {arrow: _size(label, 8, 2) if label else (0, 0) for arrow, label in graph.arrows.items()},
    )
    ports, parts = _ports(list(layout.routes.values())), list[Markup]()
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
    hops = [
        (
            (one.x + one.width / 2, ports.get((one, other), one.y)),
            (other.x - other.width / 2, ports.get((other, one), other.y)),
        )
        for one, other in pairwise(route.places)
    ]
    (tip_x, tip_y), back = (hops[0][0], 7) if route.backwards else (hops[-1][1], -7)
    path = ""
    for hop in hops:
        # The line ends where the head begins.
        (x1, y1), (x2, y2) = ((x + back * ((x, y) == (tip_x, tip_y)), y) for x, y in hop)
        middle = (x1 + x2) / 2
        path += (
            f"{'L' if path else 'M'}{x1:g},{y1:g}C{middle:g},{y1:g} {middle:g},{y2:g} {x2:g},{y2:g}"
        )
    yield tag("path", d=path, fill="none", stroke=ink, stroke_width=1.3)
    yield tag("path", d=f"M{tip_x:g},{tip_y:g}l{back},-3.5v7z", fill=ink)


def _rectangle(place: Place, width: float, **look: object) -> Markup:
    corner = {"x": place.x - width / 2, "y": place.y - place.height / 2}
    return tag("rect", **corner, width=width, height=place.height, **look)


def _lines(
    lines: Sequence[str], place: Place, ink: str | None, first_weight: int | None = None
) -> Iterator[Markup]:
    shown = _fitted(lines)
    for number, line in enumerate(shown):
        y = place.y + _LINE * (number - len(shown) / 2) + 11.5
        weight = None if number else first_weight
        yield tag("text", line, x=place.x, y=y, text_anchor="middle", fill=ink, font_weight=weight)


def _fitted(lines: Sequence[str]) -> list[str]:
    more = [f"and {len(lines) - _MOST_LINES} more"] * (len(lines) > _MOST_LINES)
    return [clip(line, _LONGEST) for line in [*lines[:_MOST_LINES], *more]]


def _size(lines: Sequence[str], across: int, down: int) -> tuple[float, float]:
    shown = _fitted(lines)
    return _CHARACTER * max(map(len, shown)) + across, _LINE * len(shown) + down
