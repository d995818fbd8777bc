"""Places a directed graph in columns, from left to right.

An arrow gets a place in each column that it crosses, and its label takes the first of those. So no
arrow runs through a box, and no two labels overlap.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from itertools import pairwise
from statistics import mean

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
