"""Bar charts, as SVG."""

from collections.abc import Mapping, Sequence

from mnemo_agents.model.codec import clip
from mnemo_agents.report.markup import Markup, svg, tag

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
