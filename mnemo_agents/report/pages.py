"""The report of a log: one HTML file, which needs no network."""

import base64
import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import zip_longest

from mnemo_agents.model.data import printable
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.report import cards
from mnemo_agents.report.widgets import (
    Markup,
    asset,
    joined,
    moment,
    note,
    quiet,
    tag,
)
from mnemo_agents.store import excerpts
from mnemo_agents.store.excerpts import Entry, Survey
from mnemo_agents.store.log import Log, store_of

_MOST_ROWS = 100
# The room for verdicts, which keeps a log of huge proposals from making a huge file.
_LEAST_CHARACTERS = 20_000_000
_CHARACTERS_EACH = 3000


@dataclass(frozen=True, slots=True)
class Page:
    """A report: its HTML, how many verdicts it counts, and how many of them it shows."""

    html: str
    verdicts: int
    shown: int


def page(log: Log, tenant: str | None, limit: int, thread: str | None = None) -> Page:
    """Make the report of a log, or of a tenant's or a thread's part, with `limit` verdicts."""
    effects = cards.in_doubt(log, tenant, thread, _MOST_ROWS)
    with store_of(log).survey(tenant, thread) as survey:
        tally = survey.tally()
        rows = _rows(survey, limit, effects)

    about = f"on {tally.by_tool.total():,} calls and proposals"
    for name in (tenant, thread):
        if name is not None:
            about += f" of {printable(name)}"
    about += f", as of {moment(datetime.now(UTC))}"
    body = [tag("h1", "What the gate decided ", quiet(about))]
    if len(rows) < tally.verdicts:
        only_part = (
            "The counts cover the whole log. The timelines and the filter have only "
            f"{len(rows):,} of its {tally.verdicts:,} verdicts: the latest, with room kept for "
            "those that were objected to. For others, use --tenant, --thread or --limit."
        )
        body.append(note(only_part))
    counts = cards.by_rule(tally, _MOST_ROWS), cards.by_tool(tally, _MOST_ROWS)
    body += [
        cards.totals(tally),
        tag("div", *counts, class_="pair"),
        cards.doubts(effects, _MOST_ROWS),
    ]
    if not thread:
        body.append(cards.open_contracts(log, tenant, _MOST_ROWS))
    body += [
        asset("explorer.html"),
        tag("script", Markup(_json(rows)), type="application/json", id="verdicts"),
        tag("data", id="total", value=tally.verdicts),
        tag("script", asset("page.js")),
    ]
    html = document("What the gate decided", body, allowed_by("page.js"))
    return Page(html, verdicts=tally.verdicts, shown=len(rows))


def _rows(survey: Survey, limit: int, effects: list[Effect]) -> list[dict[str, object]]:
    """The data of the verdicts that the report has room for."""
    rows: dict[str, dict[str, object]] = {}
    room = max(_LEAST_CHARACTERS, limit * _CHARACTERS_EACH)
    for verdict_id in _most_wanted(survey, limit, effects):
        if len(rows) >= limit or room < 0:
            break
        if verdict_id not in rows and (entry := survey.entry(verdict_id)):
            row = _row(entry)
            row["order"] = survey.position_of(verdict_id)
            rows[verdict_id] = row
            room -= len(str(row["card"]))
    return list(rows.values())


def _most_wanted(survey: Survey, limit: int, effects: list[Effect]) -> Iterator[str]:
    """Verdicts' ids: of the calls in doubt, then of the latest with and without reasons in turn."""
    for effect in effects:
        yield effect.id.partition(".")[0]
    objected = survey.latest_ids(limit, objected=True)
    others = survey.latest_ids(limit, objected=False)
    for pair in zip_longest(objected, others):
        yield from filter(None, pair)


def _row(entry: Entry) -> dict[str, object]:
    """What `page.js` needs to filter and show one verdict."""
    verdict = entry.verdict
    return {
        "id": verdict.id,
        "tenant": verdict.tenant,
        # A person's decision is made outside the conversation that it belongs to.
        "thread": (entry.escalated or verdict).thread,
        "time": moment(verdict.time),
        "outcome": verdict.if_enforced,
        "tool": excerpts.source_of(verdict.kind, verdict.tool),
        "rules": sorted({reason.rule for reason in verdict.reasons}),
        "routine": _is_routine(verdict),
        "line": cards.line(entry),
        "card": cards.verdict_card(entry),
    }


def _is_routine(verdict: Verdict) -> bool:
    """Whether it only notes an effect's ending, a new policy, or what a tool or a loader read."""
    if verdict.reasons:
        return False
    if verdict.kind == "observation":
        return bool(verdict.tool) or any(record.as_of is not None for record in verdict.records)
    return verdict.kind in ("outcome", "governance")


def _json(value: object) -> str:
    """Write JSON with no "<" in it, so that nothing in the data can end its element."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def allowed_by(script: str) -> str:
    """A Content-Security-Policy that lets this script run, and nothing load."""
    hashed = base64.b64encode(hashlib.sha256(asset(script).encode()).digest()).decode()
    return f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{hashed}'"


def document(
    title: str, body: Sequence[Markup | None], allowed: str, layout: str = "page.css"
) -> str:
    """Wrap a body in a page that has the style sheets, and `allowed` as its security policy."""
    head = [
        Markup('<meta charset="utf-8">'),
        Markup(f'<meta http-equiv="Content-Security-Policy" content="{allowed}">'),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", joined([asset("style.css"), asset(layout)])),
    ]
    html = tag("html", tag("head", *head), tag("body", *body, class_="mnemo"), lang="en")
    return f"<!doctype html>\n{html}\n"
