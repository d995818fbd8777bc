"""A Gantt chart of a schedule before and after its repair, as SVG."""

from collections.abc import Iterator, Sequence
from html import escape

from .shop import Outage, Schedule, makespan, queues

_LEFT, _WIDTH, _HEADING, _AXIS = 80, 900, 34, 26
_KEPT, _MOVED, _DOWN = "#b8c7d9", "#f0a030", "#c0392b"


def gantt(before: Schedule, after: Schedule, outages: Sequence[Outage]) -> str:
    machines = sorted(queues(before), key=lambda name: (len(name), name))
    row = max(9, min(24, 360 // len(machines)))
    panel = _HEADING + row * len(machines) + _AXIS
    end = max(makespan(before), makespan(after), *(outage.end for outage in outages))
    moved = {operation for operation in before if after[operation] != before[operation]}

    def x(time: float) -> float:
        return round(_LEFT + _WIDTH * time / end, 1)

    def bar(machine: str, start: int, stop: int, style: str, title: str) -> str:
        place = f'x="{x(start)}" y="{_HEADING + row * machines.index(machine)}"'
        size = f'width="{max(x(stop) - x(start), 0.8):.1f}" height="{row - 2}"'
        return f"<rect {place} {size} {style}><title>{escape(title)}</title></rect>"

    def draw(schedule: Schedule, heading: str) -> Iterator[str]:
        yield _text(
            _LEFT,
            22,
            f"{heading}: makespan {makespan(schedule)}",
            'font-size="14" font-weight="bold"',
        )
        for line, machine in enumerate(machines):
            y = _HEADING + row * (line + 0.5) + 2
            yield _text(_LEFT - 6, y, machine, f'text-anchor="end" font-size="{min(row - 1, 11)}"')
        for operation, start in schedule.items():
            stop, colour = start + operation.duration, _MOVED if operation in moved else _KEPT
            style = f'fill="{colour}" stroke="white" stroke-width="0.5"'
            yield bar(operation.machine, start, stop, style, f"{operation.name}: {start} to {stop}")
            if row > 14 and x(stop) - x(start) > 6.5 * len(operation.name):
                y = _HEADING + row * (machines.index(operation.machine) + 0.5) + 2
                yield _text(
                    x((start + stop) / 2), y, operation.name, 'text-anchor="middle" font-size="10"'
                )
        for outage in outages:
            style = f'fill="{_DOWN}" fill-opacity="0.45" stroke="{_DOWN}"'
            for machine in outage.machines:
                yield bar(
                    machine,
                    outage.start,
                    outage.end,
                    style,
                    f"Down: {outage.start} to {outage.end}",
                )
        gap = next(n * 10**p for p in range(13) for n in (1, 2, 5) if n * 10**p * 12 >= end)
        for time in range(0, end + 1, gap):
            yield _text(x(time), panel - 10, str(time), 'text-anchor="middle" fill="#555"')

    width, height = _LEFT + _WIDTH + 30, 2 * panel
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        'style="max-width:100%" font-family="sans-serif" font-size="11">',
        '<rect width="100%" height="100%" fill="white"/>',
        *draw(before, "Before"),
        f'<g transform="translate(0 {panel})">',
        *draw(after, "After"),
        "</g>",
    ]
    legend = {"unmoved": _KEPT, f"moved ({len(moved)})": _MOVED, "machine down": _DOWN}
    for number, (label, colour) in enumerate(legend.items()):
        left = width - 370 + 115 * number
        parts.append(f'<rect x="{left}" y="12" width="12" height="12" fill="{colour}"/>')
        parts.append(_text(left + 17, 22, label, ""))
    return "\n".join([*parts, "</svg>"])


def _text(x: float, y: float, text: str, style: str) -> str:
    shown = "".join(char if char.isprintable() else "?" for char in text)
    return f'<text x="{x}" y="{y}" {style}>{escape(shown)}</text>'
