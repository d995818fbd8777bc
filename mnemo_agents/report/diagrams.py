"""Boxes and arrows, as SVG: a state machine, a lifecycle, the dependencies of records."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.contract import State
from mnemo_agents.policy.machine import Machine
from mnemo_agents.report.charts import BLUE, GREY
from mnemo_agents.report.layout import Place, Route, lay_out
from mnemo_agents.report.markup import Markup, svg, tag
from mnemo_agents.store.excerpts import Dependencies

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
