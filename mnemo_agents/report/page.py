"""A log as one HTML file, which needs no network."""

import base64
import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from mnemo_agents.model.data import printable
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.report import cards, overview
from mnemo_agents.report.markup import Markup, joined, tag
from mnemo_agents.report.widgets import asset, moment, note, quiet
from mnemo_agents.store import excerpts
from mnemo_agents.store.excerpts import Entry
from mnemo_agents.store.log import Log, database_of
from mnemo_agents.store.session import Session

_MOST_ROWS = 100
# The room for verdicts, which keeps a log of huge proposals from making a huge file.
_LEAST_CHARACTERS, _CHARACTERS_EACH = 20_000_000, 3000


@dataclass(frozen=True, slots=True)
class Page:
    html: str
    verdicts: int
    shown: int


def page(log: Log, tenant: str | None, limit: int, thread: str | None = None) -> Page:
    effects = overview.in_doubt(log, tenant, thread, _MOST_ROWS)
    where = {
        name: printable(v) for name, v in (("tenant", tenant), ("thread", thread)) if v is not None
    }
    with database_of(log).reading(math.inf) as session:
        tally = excerpts.tally(session, where)
        rows = _rows(session, where, limit, effects)
    part = note(
        f"The counts cover the whole log. The timelines and the filter have only {len(rows):,} of "
        f"its {tally.verdicts:,} verdicts: the latest, with room kept for those that were objected "
        "to. For others, use --tenant, --thread or --limit."
    )
    about = f"on {tally.by_tool.total():,} calls and proposals"
    about += "".join(f" of {name}" for name in where.values())
    counts = overview.by_rule(tally, _MOST_ROWS), overview.by_tool(tally, _MOST_ROWS)
    body = [
        tag("h1", "What the gate decided ", quiet(f"{about}, as of {moment(datetime.now(UTC))}")),
        part if len(rows) < tally.verdicts else None,
        overview.totals(tally),
        tag("div", *counts, class_="pair"),
        overview.doubts(effects, _MOST_ROWS),
        None if thread else overview.open_contracts(log, tenant, _MOST_ROWS),
        asset("explorer.html"),
        # With no "<" in it, nothing in the data can end its element.
        tag("script", Markup(_json(rows)), type="application/json", id="verdicts"),
        tag("script", asset("page.js")),
    ]
    return Page(
        document("What the gate decided", body, allowed_by("page.js")), tally.verdicts, len(rows)
    )


def _rows(
    session: Session, where: dict[str, str], limit: int, effects: list[Effect]
) -> list[dict[str, object]]:
    rows: dict[str, dict[str, object]] = {}
    room = max(_LEAST_CHARACTERS, limit * _CHARACTERS_EACH)
    for verdict_id in _most_wanted(session, where, limit, effects):
        if len(rows) >= limit or room < 0:
            break
        if verdict_id not in rows and (entry := excerpts.entry(session, verdict_id)):
            rows[verdict_id] = _row(entry) | {"order": excerpts.position_of(session, verdict_id)}
            room -= len(str(rows[verdict_id]["card"]))
    return list(rows.values())


def _most_wanted(
    session: Session, where: dict[str, str], limit: int, effects: list[Effect]
) -> Iterator[str]:
    """The calls in doubt, and then the latest with and without objections, in turns."""
    yield from (effect.id.partition(".")[0] for effect in effects)
    both = [excerpts.latest_ids(session, where, limit, objected=kind) for kind in (True, False)]
    for number in range(max(map(len, both))):
        yield from (found[number] for found in both if number < len(found))


def _row(entry: Entry) -> dict[str, object]:
    verdict = entry.verdict
    return {
        "id": verdict.id,
        "tenant": verdict.tenant,
        "thread": verdict.thread,
        "time": moment(verdict.time),
        "outcome": verdict.if_enforced,
        "tool": excerpts.source_of(verdict.kind, verdict.tool),
        "rules": sorted({reason.rule for reason in verdict.reasons}),
        "routine": _is_routine(verdict),
        "line": overview.line(entry),
        "card": cards.verdict_card(entry),
    }


def _is_routine(verdict: Verdict) -> bool:
    """An effect's ending, a policy's adoption, or what a tool or a loader read."""
    was_read = verdict.tool or any(record.as_of is not None for record in verdict.records)
    is_own = verdict.kind in ("outcome", "governance")
    return not verdict.reasons and bool(is_own or (verdict.kind == "observation" and was_read))


def _json(value: object) -> str:
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def allowed_by(script: str) -> str:
    """A Content-Security-Policy that lets this script run, and nothing load."""
    hashed = base64.b64encode(hashlib.sha256(asset(script).encode()).digest()).decode()
    return f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{hashed}'"


def document(title: str, body: Sequence[Markup | None], allowed: str) -> str:
    head = [
        Markup('<meta charset="utf-8">'),
        Markup(f'<meta http-equiv="Content-Security-Policy" content="{allowed}">'),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", joined([asset("style.css"), asset("page.css")])),
    ]
    html = tag("html", tag("head", *head), tag("body", *body, class_="mnemo"), lang="en")
    return f"<!doctype html>\n{html}\n"
