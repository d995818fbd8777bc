"""Whole HTML pages: the report of a log, and the operator's console.

The report is one file, which needs no network. The console shows what waits for a person, with
buttons to decide, and the service serves it.
"""

import base64
import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice, zip_longest

from mnemo_agents.model.approval import Approval
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.data import printable
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.names import GATE_PREFIX
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.report import cards
from mnemo_agents.report.widgets import (
    Markup,
    asset,
    badge,
    facts,
    joined,
    moment,
    note,
    quiet,
    tag,
)
from mnemo_agents.store import excerpts
from mnemo_agents.store.excerpts import Entry, Survey
from mnemo_agents.store.log import Log, store_of

# The report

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
        "thread": verdict.thread,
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


def document(title: str, body: Sequence[Markup | None], allowed: str) -> str:
    """Wrap a body in a page that has the style sheets, and `allowed` as its security policy."""
    head = [
        Markup('<meta charset="utf-8">'),
        Markup(f'<meta http-equiv="Content-Security-Policy" content="{allowed}">'),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", joined([asset("style.css"), asset("page.css")])),
    ]
    html = tag("html", tag("head", *head), tag("body", *body, class_="mnemo"), lang="en")
    return f"<!doctype html>\n{html}\n"


# The console

_MOST_CARDS = 50
_MOST_ENTITIES = 3
_RECENT_CALLS = 6
_TITLE = "What waits for a person"
_DOUBT = "Its tool may or may not have taken effect. Find out from the system that it acts on."


def shell() -> tuple[str, str]:
    """Make the empty console, and its Content-Security-Policy. With no data, it needs no token."""
    sign_in = tag(
        "form",
        Markup('<input id="token" type="password" aria-label="Token" placeholder="Token"> '),
        tag("button", "Sign in"),
        hidden="",
    )
    body = [
        tag("h1", _TITLE),
        sign_in,
        tag("p", id="told", role="status"),
        tag("div", id="waiting"),
    ]
    allowed = f"{allowed_by('console.js')}; connect-src 'self'; form-action 'none'; base-uri 'none'"
    html = document(_TITLE, [*body, tag("script", asset("console.js"))], allowed)
    return html, f"{allowed}; frame-ancestors 'none'"


def waiting(
    log: Log,
    policy: Constraints,
    approvals: Sequence[Approval],
    doubts: Sequence[tuple[Effect, datetime]],
) -> Markup:
    """Make the console's content: a card for each approval, and for each effect in doubt."""
    approval_cards = (_approval(approval, log, policy) for approval in approvals)
    doubt_cards = (_doubt(effect, since, log) for effect, since in doubts)
    return joined(
        [
            _section("Approvals", len(approvals), approval_cards),
            _section("Effects in doubt", len(doubts), doubt_cards),
        ]
    )


def _section(title: str, count: int, made: Iterable[Markup]) -> Markup:
    """Show the first of `count` cards under a title. Only those are made."""
    shown = islice(made, _MOST_CARDS)
    more = note(f"These are the oldest {_MOST_CARDS}.") if count > _MOST_CARDS else None
    return tag("section", tag("h3", f"{title} ", quiet(count or "none")), more, *shown)


def _approval(one: Approval, log: Log, policy: Constraints) -> Markup:
    """Make the card of an escalation, with buttons to approve and reject it."""
    verdict = log.verdict(one.id)
    path = f"approvals/{one.id}"
    return _card(
        one,
        [badge("escalated", "waits"), " ", one.tool or one.kind],
        one.grounds,
        _context(one, _entities(verdict, policy) if verdict else [], log),
        {
            "since": moment(one.time),
            "expires": one.expires and moment(one.expires),
            "caller": one.caller,
        },
        Markup('<input aria-label="Message" placeholder="If you reject: why, for the model">'),
        tag("button", "Approve", data_path=f"{path}/approve", class_="admitted"),
        tag("button", "Reject", data_path=f"{path}/reject", class_="rejected"),
    )


def _doubt(effect: Effect, since: datetime, log: Log) -> Markup:
    """Make the card of an effect in doubt, with buttons to settle it."""
    path = f"effects/{effect.id}/settle"
    return _card(
        effect,
        [badge(effect.status), " ", effect.tool],
        [_DOUBT, clip(effect.error or "", 1000)],
        _context(effect, [effect.entity], log),
        {"since": moment(since), "idempotency key": effect.idempotency_key},
        tag("button", "It happened", data_path=path, data_ending="done", class_="admitted"),
        tag("button", "It did not happen", data_path=path, data_ending="failed", class_="rejected"),
    )


def _card(
    one: Approval | Effect,
    title: list[object],
    grounds: Sequence[str],
    context: Markup,
    about: dict[str, object],
    *controls: Markup,
) -> Markup:
    """Lay out one thing that waits, with its context beside it."""
    text = cards.pretty(one.arguments)
    whole = f"This is only a part. mnemo why {one.id} --json gives all of it."
    own = tag(
        "div",
        tag("h3", *title),
        tag("div", *(tag("p", ground) for ground in grounds), class_="reason escalated"),
        tag("pre", text),
        note(whole) if text.endswith("...") else None,
        facts({**about, "tenant": one.tenant, "thread": one.thread, "id": one.id}),
        tag("div", *controls, class_="decide"),
    )
    return tag("div", own, context, class_="card pair waits", id=one.id)


def _context(one: Approval | Effect, entities: Iterable[str], log: Log) -> Markup:
    """Show what helps a person to decide: the entities concerned, and the thread's last calls."""
    parts: list[object] = []
    names = [name for name in entities if not name.startswith(GATE_PREFIX)]
    for name in names[:_MOST_ENTITIES]:
        found = [entity for _, entity in log.entities(tenant=one.tenant, name=name)]
        parts.append(tag("h4", name, " ", badge("state", found[0].state if found else "no record")))
        parts += (tag("p", quiet(show(entity.data, 1000))) for entity in found if entity.data)
    if one.thread:
        recent = log.timeline(tenant=one.tenant, thread=one.thread, last=_RECENT_CALLS).entries
        lines = (tag("div", cards.line(entry), class_="line") for entry in recent)
        parts += [tag("h4", "The thread's recent calls"), *lines]
    return tag("div", *parts)


def _entities(verdict: Verdict, policy: Constraints) -> list[str]:
    """The entities that a verdict names: in its reasons, its steps, what it saw, or its call."""
    names = [reason.entity for reason in verdict.reasons]
    names += (step.get("entity") for step in verdict.proposal.get("steps", ()))
    for seen in verdict.saw.values():
        for name, value in seen.items():
            # Of all that a call rule looks at, only an entity has a version.
            if isinstance(value, dict) and "version" in value:
                names.append(name)
    with suppress(ValueError):  # it was judged under another policy
        if verdict.tool and (binding := policy.binding(verdict.tool)):
            names.append(binding.entity_of(verdict.proposal["arguments"], verdict.key or ""))
    return list(dict.fromkeys(filter(None, names)))
