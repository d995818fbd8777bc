"""What the operator's page shows: its empty shell, the rows of its lists, and one item in full.

`console.js` puts these on the screen. An item's `html` is escaped here, and all else is plain text.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import Literal

from mnemo_agents.model.approval import Approval, end
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.data import ERASED
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import GATE_PREFIX
from mnemo_agents.model.text import visible
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.report import cards, pages
from mnemo_agents.report.widgets import (
    Markup,
    asset,
    badge,
    facts,
    joined,
    moment,
    note,
    quiet,
    table,
    tag,
)
from mnemo_agents.store.excerpts import PROPOSING
from mnemo_agents.store.inbox import Decided, Doubt, Inbox
from mnemo_agents.store.log import Log

View = Literal["approvals", "doubts", "history"]

PAGE_SIZE = 25
# To count further would make a refresh dearer the more there is to do.
_MOST_COUNTED = 500
_MOST_ENTITIES = 3
_MOST_ARGUMENTS = 500
_MOST_CHARACTERS = 20_000
_RECENT_CALLS = 6


def shell() -> tuple[str, str]:
    """Make the empty page, and its Content-Security-Policy. With no data, it needs no token."""
    allowed = pages.allowed_by("console.js")
    allowed += "; connect-src 'self'; form-action 'none'; base-uri 'none'"
    body = [asset("console.html"), tag("script", asset("console.js"))]
    html = pages.document("Inbox", body, allowed, "console.css")
    return html, f"{allowed}; frame-ancestors 'none'"


@dataclass(frozen=True, slots=True)
class Item:
    """An escalation or an effect, and what has become of it.

    Attributes:
        id: What the page asks for it by: a verdict's id, an effect's, or a decision's record's.
        verdict: The verdict that escalated it, or that admitted the effect. None if forgotten.
        effect: The effect, if it is one.
        decided: The decision on it, if there is one.
        ended: Why it waits no more, if it does not and nobody has decided.
    """

    id: str
    verdict: Verdict | None
    effect: Effect | None = None
    decided: Decided | None = None
    ended: str | None = None

    @property
    def waits(self) -> bool:
        """Whether a person can still decide it."""
        return self.decided is None and self.ended is None

    @property
    def is_erased(self) -> bool:
        """Whether some or all of its content has been erased."""
        if self.decided and self.decided.record.erased:
            return True
        return self.verdict is not None and self.verdict.erased


def listing(inbox: Inbox, view: View, after: str, search: str) -> dict[str, object]:
    """Read one page of a list, and the counts of what waits."""
    if view == "approvals":
        escalated = inbox.approvals(PAGE_SIZE, after, search)
        items = [Item(verdict.id, verdict) for verdict in escalated.items]
        cursor = escalated.next
    elif view == "doubts":
        doubts = inbox.doubts(PAGE_SIZE, after, search)
        items = [Item(doubt.effect.id, doubt.admission, doubt.effect) for doubt in doubts.items]
        cursor = doubts.next
    else:
        if after and not (after.isdecimal() and len(after) < 19):
            raise Malformed("That is no place in the history. Start from its first page.")
        decisions = inbox.decisions(PAGE_SIZE, int(after) if after else None, search)
        items = [_decided_item(decided) for decided in decisions.items]
        cursor = decisions.next
    counts = {
        "approvals": _count(inbox.count_approvals(_MOST_COUNTED + 1)),
        "doubts": _count(inbox.count_doubts(_MOST_COUNTED + 1)),
    }
    return {"rows": [_row(item) for item in items], "next": cursor, "counts": counts}


def _count(count: int) -> str:
    return f"{_MOST_COUNTED}+" if count > _MOST_COUNTED else str(count)


def find(inbox: Inbox, item_id: str) -> Item | None:
    """Look an item up, whether or not it still waits."""
    if decided := inbox.decision(item_id):
        return _decided_item(decided)
    if doubt := inbox.doubt(item_id):
        return _doubt_item(inbox, doubt)
    verdict = inbox.verdict(item_id)
    if verdict is None or verdict.outcome != "escalated":
        return None
    if inbox.waits(verdict):
        return Item(item_id, verdict)
    if decided := inbox.decision_on(verdict):
        return Item(item_id, verdict, decided=decided)
    if verdict.erased:
        return Item(item_id, verdict, ended="Erased")
    lapse = end(verdict)
    return Item(item_id, verdict, ended="Expired" if lapse and lapse <= inbox.now else "Withdrawn")


def _decided_item(decided: Decided) -> Item:
    return Item(decided.record.id, decided.verdict, decided.effect, decided)


def _doubt_item(inbox: Inbox, doubt: Doubt) -> Item:
    effect = doubt.effect
    if effect.status in ("in_doubt", "dead"):
        return Item(effect.id, doubt.admission, effect)
    ended = f"No longer in doubt: {effect.status}"
    return Item(effect.id, doubt.admission, effect, inbox.settlement_of(doubt), ended)


def _row(item: Item) -> dict[str, object]:
    """What a list shows of an item."""
    verdict, effect, decided = item.verdict, item.effect, item.decided
    if verdict is None:
        title, gist = "Erased" if item.is_erased else "Pruned", ""
    elif effect:
        title = effect.tool
        gist = ERASED if effect.erased else cards.short_arguments(effect.arguments)
    else:
        title, gist = cards.title_of(verdict), cards.asked_by(verdict)

    why = ""
    if decided:
        why = decided.message or ""
    elif effect:
        why = effect.error or "Its run has ended without a word."
    elif verdict:
        why = " ".join(Approval.of(verdict).grounds)
    time = verdict.time if verdict else None
    return {
        "id": item.id,
        "title": visible(title),
        "gist": visible(gist),
        "who": visible(verdict.caller or "") if verdict else "",
        "why": visible(clip(why, 200)),
        "time": decided.record.time if decided else time,
        "waits": item.waits,
        "state": visible(_state(item)),
        "look": decided.word if decided else "",
        "erased": item.is_erased,
    }


def _state(item: Item) -> str:
    """Say what has become of an item. It is empty while the item waits."""
    if item.decided is None:
        return item.ended or ""
    return cards.decision_headline(item.decided.record)


def in_full(item: Item, log: Log, policy: Constraints) -> dict[str, object]:
    """All that the page shows of one item, and what it needs in order to decide it."""
    parts: list[Markup | None] = []
    if item.is_erased:
        parts.append(note("Its personal content has been erased."))
    if decided := item.decided:
        said = tag("p", decided.message) if decided.message else None
        headline = tag("p", tag("b", _state(item)), " ", _age(decided.record.time))
        parts.append(tag("div", headline, said, class_=f"reason {decided.word}"))
    if item.verdict and item.effect:
        parts += _about_effect(item, item.effect, item.verdict)
    elif item.verdict:
        parts += _about_escalation(item.verdict, log, policy)
    if item.verdict and item.verdict.thread:
        parts += _recent_calls(item.verdict, log)
    return _row(item) | {
        "kind": "doubt" if item.effect else "approval",
        "attempts": item.effect.attempts if item.effect else None,
        "by": item.decided.by if item.decided else None,
        "message": item.decided.message if item.decided else None,
        "html": joined(parts),
    }


def _about_escalation(verdict: Verdict, log: Log, policy: Constraints) -> Iterator[Markup | None]:
    """Show why a person is asked, what for, and the entities that it concerns."""
    approval = Approval.of(verdict)
    yield tag("div", *(tag("p", ground) for ground in approval.grounds), class_="reason escalated")
    yield _arguments(approval.arguments, verdict.id)
    yield _facts(verdict, {"Expires": approval.expires and _age(approval.expires)})
    for name in _entities(verdict, policy)[:_MOST_ENTITIES]:
        found = [entity for _, entity in log.entities(tenant=verdict.tenant, name=name)]
        yield tag("h4", name, " ", badge("state", found[0].state if found else "no record"))
        if found:
            fields = islice(found[0].data.items(), _MOST_ARGUMENTS)
            yield facts({field: clip(_written(value), 1000) for field, value in fields})


def _about_effect(item: Item, effect: Effect, admission: Verdict) -> Iterator[Markup | None]:
    """Show an effect, and what each way of settling it does.

    Its entity's present state is left out. That assumes the effect, and would read as an answer.
    """
    if item.waits:
        question = "Nobody knows whether this took effect. Find out from the system it acts on."
        error = tag("p", clip(effect.error, 1000)) if effect.error else None
        yield tag("div", tag("p", tag("b", question)), error, class_="reason escalated")
    yield _arguments(effect.arguments, admission.id)
    if item.waits:
        yield tag("h4", "What each choice does")
        yield facts(_choices(effect, admission))
    more = {"Attempts": effect.attempts, "Idempotency key": effect.idempotency_key}
    yield _facts(admission, {**more, "Id": effect.id})


def _choices(effect: Effect, admission: Verdict) -> dict[str, str]:
    """Say what settling an effect as done, as failed, or for a retry will do."""
    done, failed = "The step stands.", "The step is taken back, with whatever rests on it."
    own = next(record for record in admission.records if record.id == effect.id)
    if effect.undoes:
        done = "The write that this undoes counts as taken back."
        failed = "The undo counts as failed, so the write that it was for may still stand."
    elif not own.entity.startswith(GATE_PREFIX) and own.state_before != own.state_after:
        done = f"{own.entity} counts as {own.state_after}."
        failed = f"{own.entity} goes back to {own.state_before}. What rests on it is taken back."
    return {
        "It happened": f"{done} The tool is not run again.",
        "It did not happen": f"{failed} The tool is not run again.",
        "Retry": f"A worker runs {effect.tool} again, with the same idempotency key. If it did "
        "happen, and that key is ignored, it happens twice.",
    }


def _facts(verdict: Verdict, more: Mapping[str, object]) -> Markup:
    known = {
        "Caller": verdict.caller or (quiet("not named") if verdict.kind == "call" else None),
        "Proposer": cards.field_of(verdict, "proposer"),
        "Asked": _age(verdict.time),
        "Tenant": verdict.tenant,
        "Thread": verdict.thread,
        "Id": verdict.id,
    }
    return joined([tag("h4", "Details"), facts({**known, **more})])


def _age(time: datetime) -> Markup:
    """A time that the page's script writes as an age."""
    return tag("time", moment(time), datetime=time.isoformat(), title=moment(time))


def _arguments(given: object, verdict_id: str) -> Markup | None:
    """Lay arguments out as a table, with a row for each value however deep it lies."""
    if not given:
        return None
    values = list(islice(_leaves(given, ""), _MOST_ARGUMENTS + 1))
    rows = [(path, clip(text, _MOST_CHARACTERS)) for path, text in values[:_MOST_ARGUMENTS]]
    warning = None
    if rows != values:
        warning = note(f"This is only a part. mnemo why {verdict_id} --json gives all of it.")
    return tag("div", warning, table(["Argument", "Value"], rows), class_="arguments")


def _leaves(value: object, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping) and value:
        for name, inner in value.items():
            yield from _leaves(inner, f"{path}.{name}" if path else str(name))
    elif isinstance(value, list | tuple) and value:
        for index, inner in enumerate(value):
            yield from _leaves(inner, f"{path}[{index}]")
    else:
        yield path, _written(value)


def _written(value: object) -> str:
    """Write text as it is, and any other value, or text that would not show, as JSON."""
    if isinstance(value, str) and value and value == value.strip():
        return value
    return show(value, _MOST_CHARACTERS + 1)


def _recent_calls(verdict: Verdict, log: Log) -> Iterator[Markup]:
    """Show the last calls of a verdict's thread."""
    timeline = log.timeline(tenant=verdict.tenant, thread=verdict.thread, last=4 * _RECENT_CALLS)
    # The rest are what loaders and tools have reported.
    calls = [entry for entry in timeline.entries if entry.verdict.kind in PROPOSING]
    yield tag("h4", "The thread's recent calls")
    for entry in calls[-_RECENT_CALLS:]:
        # An admitted call whose effect has not succeeded must not read as a success.
        unfinished = [badge(effect.status) for effect in entry.effects if effect.status != "done"]
        mark = unfinished[0] if unfinished else cards.outcome_badge(entry.verdict)
        said = [tag("p", cards.decision_text(one), class_="decided") for one in entry.decisions]
        what = tag("div", mark, " ", cards.summary(entry.verdict), *said)
        yield tag("div", _age(entry.verdict.time), what, class_="call")


def _entities(verdict: Verdict, policy: Constraints) -> list[str]:
    """The entities that a verdict names: in its reasons, its steps, what it saw, or its call."""
    if verdict.erased:
        return []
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
    return [name for name in dict.fromkeys(names) if name and not name.startswith(GATE_PREFIX)]
