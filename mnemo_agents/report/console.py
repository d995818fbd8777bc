"""The operator's page: what waits for a person, with buttons to decide."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime

from mnemo_agents.model.approval import Approval
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.names import GATE_PREFIX
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.report import cards, overview
from mnemo_agents.report.markup import Markup, joined, tag
from mnemo_agents.report.page import allowed_by, document
from mnemo_agents.report.widgets import asset, badge, facts, moment, note, quiet
from mnemo_agents.store.log import Log

_MOST_CARDS, _MOST_ENTITIES, _RECENT_CALLS = 50, 3, 6
_TITLE = "What waits for a person"
_DOUBT = "Its tool may or may not have taken effect. Find out from the system that it acts on."


def shell() -> tuple[str, str]:
    """The page, which holds no data and so needs no token, and its Content-Security-Policy."""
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
    page = document(_TITLE, [*body, tag("script", asset("console.js"))], allowed)
    return page, f"{allowed}; frame-ancestors 'none'"


def waiting(
    log: Log,
    policy: Constraints,
    approvals: Sequence[Approval],
    doubts: Sequence[tuple[Effect, datetime]],
) -> Markup:
    return joined(
        [
            _section("Approvals", len(approvals), (_approval(a, log, policy) for a in approvals)),
            _section("Effects in doubt", len(doubts), (_doubt(*doubt, log) for doubt in doubts)),
        ]
    )


def _section(title: str, count: int, made: Iterable[Markup]) -> Markup:
    shown = [card for _, card in zip(range(_MOST_CARDS), made, strict=False)]
    more = note(f"These are the oldest {_MOST_CARDS}.") if count > _MOST_CARDS else None
    return tag("section", tag("h3", f"{title} ", quiet(count or "none")), more, *shown)


def _approval(one: Approval, log: Log, policy: Constraints) -> Markup:
    verdict, path = log.verdict(one.id), f"approvals/{one.id}"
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
    parts: list[object] = []
    for name in [n for n in entities if not n.startswith(GATE_PREFIX)][:_MOST_ENTITIES]:
        found = [entity for _, entity in log.entities(tenant=one.tenant, name=name)]
        parts.append(tag("h4", name, " ", badge("state", found[0].state if found else "no record")))
        parts += (tag("p", quiet(show(entity.data, 1000))) for entity in found if entity.data)
    if one.thread:
        recent = log.timeline(tenant=one.tenant, thread=one.thread, last=_RECENT_CALLS).entries
        lines = (tag("div", overview.line(entry), class_="line") for entry in recent)
        parts += [tag("h4", "The thread's recent calls"), *lines]
    return tag("div", *parts)


def _entities(verdict: Verdict, policy: Constraints) -> list[str]:
    names = [reason.entity for reason in verdict.reasons]
    names += (step.get("entity") for step in verdict.proposal.get("steps", ()))
    names += (
        name
        for seen in verdict.saw.values()
        for name, v in seen.items()
        if isinstance(v, dict) and "version" in v
    )
    with suppress(ValueError):  # it was judged under another policy
        if verdict.tool and (binding := policy.binding(verdict.tool)):
            names.append(binding.entity_of(verdict.proposal["arguments"], verdict.key or ""))
    return list(dict.fromkeys(filter(None, names)))
