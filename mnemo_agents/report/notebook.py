"""What a notebook shows for each value that is `Displayed`."""

from collections.abc import Sequence
from functools import singledispatch
from itertools import islice
from typing import Any

from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.contract import Contract
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.policy import Policy, constraints_of
from mnemo_agents.report import cards, charts
from mnemo_agents.report.widgets import Markup, asset, joined, note, quiet, table, tag
from mnemo_agents.store.excerpts import Dependencies, Entry, Listing, Timeline, afresh
from mnemo_agents.store.log import Log, store_of

_MOST_ROWS = 20
_COLUMNS: dict[type, Sequence[str]] = {
    Record: ("position", "entity", "kind", "action", "state_after", "data"),
    Verdict: ("id", "kind", "tool", "outcome", "codes"),
    Effect: ("id", "entity", "tool", "status", "arguments"),
    Contract: ("name", "tenant", "state", "cause"),
}


def cell(value: object) -> str:
    """The HTML of a notebook's cell that shows this value."""
    return framed(_html(value))


def framed(*parts: object) -> str:
    """Wrap parts in an element that carries the style sheet."""
    # Jupyter would take text between two dollar signs for mathematics.
    ignored = "tex2jax_ignore mathjax_ignore"
    return str(tag("div", tag("style", asset("style.css")), *parts, class_=f"mnemo {ignored}"))


@singledispatch
def _html(value: object) -> Markup:
    """Show a value, by the function that is registered for its type."""
    return tag("pre", repr(value))


_html.register(Entity, cards.entity_card)
_html.register(Contract, cards.contract_card)


@_html.register
def _policy(policy: Policy) -> Markup:
    return cards.policy_card(constraints_of(policy))


@_html.register
def _verdict(verdict: Verdict) -> Markup:
    return cards.verdict_card(Entry(verdict))


@_html.register
def _timeline(timeline: Timeline) -> Markup:
    """Show a line for each verdict, which unfolds into its card."""
    entries = timeline.entries
    lines = (
        tag(
            "details",
            tag("summary", cards.line(entry, timeline.entity), class_="line"),
            cards.verdict_card(entry),
        )
        for entry in entries
    )
    part = note(f"These are the last {len(entries)}. Pass last= for more.")
    empty = tag("p", quiet("The log has nothing of this."))
    return joined([None if timeline.is_whole else part, *lines, None if entries else empty])


@_html.register
def _dependencies(found: Dependencies) -> Markup:
    """Draw the graph of records, with its key."""
    if not found.records:
        return tag("p", quiet("No step has been admitted."))
    key = "An arrow leads to a dependent. Grey records are withdrawn, and dashed ones observed."
    part = note("This is the latest part of the graph. Pass last= for more.")
    drawn = charts.dependency_graph(found)
    return joined([None if found.is_whole else part, drawn, tag("p", quiet(key))])


@_html.register
def _log(log: Log) -> Markup:
    """Show a log at a glance: its counts, what needs attention, and its latest verdicts."""
    with store_of(log).survey() as survey:
        tally = survey.tally()
    return joined(
        [
            cards.totals(tally),
            cards.by_rule(tally, _MOST_ROWS),
            cards.by_tool(tally, _MOST_ROWS),
            cards.doubts(cards.in_doubt(log, None, None, _MOST_ROWS), _MOST_ROWS),
            cards.open_contracts(log, None, _MOST_ROWS),
            tag("section", tag("h3", "Timeline"), _timeline(log.timeline(last=_MOST_ROWS))),
        ]
    )


@_html.register(Listing)
def _listing(listing: Listing[Any]) -> Markup:
    """Show the first of a listing's values as a table, without using the listing up."""
    kind, values = afresh(listing)
    first = list(islice(values, _MOST_ROWS + 1))
    names = _COLUMNS[kind]
    rows = ([_text(getattr(value, name)) for name in names] for value in first[:_MOST_ROWS])
    more = note(f"These are the first {_MOST_ROWS}. to_pandas() gives them all.")
    return joined([table(names, rows), more if len(first) > _MOST_ROWS else None])


def _text(value: object) -> str:
    """Write a value short enough for a table's cell."""
    if isinstance(value, str):
        return clip(value, 120)
    return show(value, 120) if value else ""
