"""The reads behind an operator's inbox: what waits for a person, and what people have decided.

Each gives one page, in the order of an index, so its cost does not grow with what waits. Only a
search reads on, until it has filled its page.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, TypeVar

from sqlalchemy import Column, Row, Select, func, select, text

from mnemo_agents.model.approval import escalation_id
from mnemo_agents.model.cleanup import interruptible
from mnemo_agents.model.codec import plain
from mnemo_agents.model.effect import IN_DOUBT, Effect
from mnemo_agents.model.names import EFFECT
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import excerpts, reader, rows
from mnemo_agents.store.log import Log, database_of, is_wanted
from mnemo_agents.store.schema import (
    EFFECT_COLUMNS,
    IS_DECISION,
    IS_UNDECIDED,
    approvals,
    effects,
    records,
    verdicts,
)
from mnemo_agents.store.session import Session

_T = TypeVar("_T")

# A search looks at no more than so many rows, and then gives a cursor from which to go on.
MAX_SEARCHED = 20_000
_SEARCH_BATCH = 500


@dataclass(frozen=True, slots=True)
class Slice(Generic[_T]):
    """One page of a list, and the cursor of the next if there may be one."""

    items: list[_T]
    next: str | None


@dataclass(frozen=True, slots=True)
class Doubt:
    """An effect, with the verdict that admitted it."""

    effect: Effect
    admission: Verdict


@dataclass(frozen=True, slots=True)
class Decided:
    """A decision on an escalation, or the settling of a doubt.

    Attributes:
        record: The record of the decision.
        verdict: The verdict that escalated, or that admitted the effect. None if it is forgotten.
        effect: The effect that was settled.
    """

    record: Record
    verdict: Verdict | None
    effect: Effect | None = None

    @property
    def word(self) -> str:
        """`approved`, `rejected`, `edited` or `expired`; or `done`, `failed` or `retry`."""
        return "retry" if self.record.state_after == "staged" else self.record.state_after

    @property
    def by(self) -> str | None:
        """Who decided, if they were named."""
        name: str | None = self.record.data.get("by")
        return name

    @property
    def message(self) -> str | None:
        """Their note, or the result that they gave for an effect."""
        if self.effect is None:
            note: str | None = self.record.data.get("message")
            return note
        return self.effect.result if self.effect.status == self.word else None


class Inbox:
    """One tenant's inbox, or every tenant's, as it stands at `now`. `open_inbox` gives one."""

    def __init__(self, session: Session, tenant: str | None, now: datetime) -> None:
        self._session = session
        self._tenant = tenant
        self._where = excerpts.filters(tenant=tenant)
        self.now = now

    # Approvals

    def approvals(self, size: int, after: str = "", search: str = "") -> Slice[Verdict]:
        """The escalated verdicts that wait, oldest first."""
        words = search.casefold().split()

        def read(batch: Sequence[Row[Any]]) -> Iterator[Verdict | None]:
            stored = self._verdict_rows([row.verdict_id for row in batch])
            for row in batch:
                if words and not _has_all(words, _text_of_row(stored[row.verdict_id])):
                    yield None
                else:
                    verdict = reader.verdict_of(self._session, stored[row.verdict_id])
                    yield verdict if is_wanted(verdict, self._session) else None

        query = self._waiting()
        return self._slice(query, approvals.c.verdict_id, after, size, read, is_search=bool(words))

    def count_approvals(self, most: int | None = None) -> int:
        """Count the escalations that wait, up to `most`."""
        first = self._waiting().order_by(approvals.c.verdict_id).limit(most).subquery()
        by_kind = select(first.c.kind, func.count().label("many")).group_by(first.c.kind)
        counts: dict[str, int] = {row.kind: row.many for row in self._session.all(by_kind)}
        if "remedy" in counts:
            remedies = self._session.all(select(first).where(first.c.kind == "remedy"))
            found = filter(None, (self.verdict(row.verdict_id) for row in remedies))
            counts["remedy"] = sum(is_wanted(verdict, self._session) for verdict in found)
        return sum(counts.values())

    def waits(self, escalated: Verdict) -> bool:
        """Whether an escalated verdict still waits for a person."""
        row = self._session.one(self._waiting().where(approvals.c.verdict_id == escalated.id))
        return row is not None and is_wanted(escalated, self._session)

    def _waiting(self) -> Select[Any]:
        query = select(approvals.c.verdict_id, approvals.c.kind).filter_by(**self._where)
        # The sum keeps the database from choosing the index on `until`, and then sorting it all.
        return query.where(text(IS_UNDECIDED), approvals.c.until + 0 > self.now.timestamp())

    # Effects in doubt

    def doubts(self, size: int, after: str = "", search: str = "") -> Slice[Doubt]:
        """The effects that are in doubt or dead, oldest first."""
        words = search.casefold().split()

        def read(batch: Sequence[Row[Any]]) -> Iterator[Doubt | None]:
            for row in batch:
                effect = rows.to_effect(row)
                doubt = self._with_admission(effect) if effect.status in IN_DOUBT else None
                yield doubt if doubt and _has_all(words, _text(doubt.admission, effect)) else None

        query = self._unsettled("running", *IN_DOUBT)
        return self._slice(query, effects.c.id, after, size, read, is_search=bool(words))

    def count_doubts(self, most: int | None = None) -> int:
        """Count the effects in doubt or dead, up to about `most`."""
        marked = self._unsettled(*IN_DOUBT).with_only_columns(effects.c.id).limit(most)
        count = int(self._session.scalar(select(func.count()).select_from(marked.subquery())))
        # One whose process has died is still marked as running.
        running = map(rows.to_effect, self._session.all(self._unsettled("running")))
        return count + sum(effect.status in IN_DOUBT for effect in running)

    def doubt(self, effect_id: str) -> Doubt | None:
        """One of this inbox's effects, whatever has become of it."""
        effect = reader.effect_by_id(self._session, effect_id)
        return self._with_admission(effect) if effect else None

    def _with_admission(self, effect: Effect) -> Doubt | None:
        admission = self.verdict(effect.id.partition(".")[0])
        return Doubt(effect, admission) if admission else None

    def _unsettled(self, *statuses: str) -> Select[Any]:
        query = select(effects).filter_by(**self._where).with_only_columns(*EFFECT_COLUMNS)
        return query.where(effects.c.settled_at.is_(None), effects.c.status.in_(statuses))

    # Decisions

    def decisions(self, size: int, after: int | None = None, search: str = "") -> Slice[Decided]:
        """What people have decided, latest first. The cursor is a record's position."""
        words = search.casefold().split()

        def read(batch: Sequence[Row[Any]]) -> Iterator[Decided | None]:
            for row in batch:
                one = self._decided(rows.to_record(row))
                if one and words:
                    said = f"{one.word} {one.by or ''} {one.message or ''}"
                    if not _has_all(words, f"{said} {_text(one.verdict, one.effect)}"):
                        one = None
                yield one

        query = select(records).filter_by(**self._where).where(text(f"({IS_DECISION})"))
        return self._slice(
            query, records.c.position, after, size, read, is_search=bool(words), latest_first=True
        )

    def decision(self, record_id: str) -> Decided | None:
        """The decision that this record holds, if it holds one."""
        record = reader.record_by_id(self._session, record_id)
        return self._decided(record) if record and self._tenant in (None, record.tenant) else None

    def decision_on(self, escalated: Verdict) -> Decided | None:
        """The decision that stands on an escalated verdict."""
        record = excerpts.decision_on(self._session, escalated.id)
        return Decided(record, escalated) if record else None

    def settlement_of(self, doubt: Doubt) -> Decided | None:
        """The last word that someone has had on an effect."""
        found = excerpts.settlements_of(self._session, doubt.effect)
        return Decided(found[-1], doubt.admission, doubt.effect) if found else None

    def _decided(self, record: Record) -> Decided | None:
        if record.kind == "approval":
            return Decided(record, self.verdict(escalation_id(record)))
        if not excerpts.is_settlement(record):
            return None
        doubt = self.doubt(record.entity.removeprefix(f"{EFFECT}:"))
        return Decided(record, doubt.admission, doubt.effect) if doubt else Decided(record, None)

    # Shared

    def verdict(self, verdict_id: str) -> Verdict | None:
        """A verdict, unless it is another tenant's."""
        found = reader.verdict_by_id(self._session, verdict_id)
        return found[0] if found and self._tenant in (None, found[0].tenant) else None

    def _verdict_rows(self, ids: list[str]) -> dict[str, Row[Any]]:
        found = self._session.all(select(verdicts).where(verdicts.c.id.in_(ids)))
        return {row.id: row for row in found}

    def _slice(
        self,
        query: Select[Any],
        order: Column[Any],
        after: str | int | None,
        size: int,
        read: Callable[[Sequence[Row[Any]]], Iterable[_T | None]],
        *,
        is_search: bool,
        latest_first: bool = False,
    ) -> Slice[_T]:
        """Fill a page from the rows past `after`. `read` gives each row's item, or else None."""
        batch_size = _SEARCH_BATCH if is_search else size + 1
        query = query.order_by(order.desc() if latest_first else order).limit(batch_size)
        items: list[_T] = []
        for _ in range(MAX_SEARCHED // batch_size):
            rest = query.where(order < after if latest_first else order > after) if after else query
            batch = self._session.all(rest)
            for row, item in zip(batch, read(batch), strict=True):
                if item is not None:
                    if len(items) == size:
                        return Slice(items, str(after))
                    items.append(item)
                after = getattr(row, order.name)
            if len(batch) < batch_size:
                return Slice(items, None)
        return Slice(items, str(after))


@interruptible
def open_inbox(
    log: Log, tenant: str | None, now: datetime, seconds: float | None = None
) -> Iterator[Inbox]:
    """Read an inbox in one snapshot, which blocks no writer. `seconds` replaces the deadline."""
    with database_of(log).reading(seconds) as session:
        yield Inbox(session, tenant, now)


def _has_all(words: Sequence[str], content: str) -> bool:
    folded = content.casefold()
    return all(word in folded for word in words)


def _text_of_row(row: Row[Any]) -> str:
    """What a search sees of an escalated verdict. It is quicker than making the verdict first."""
    grounds = [reason["message"] for reason in json.loads(row.reasons)]
    named = [row.id, row.tenant, row.tool, row.thread, row.caller]
    return _flat([named, grounds, json.loads(row.proposal)])


def _text(verdict: Verdict | None, effect: Effect | None) -> str:
    """What a search sees of a verdict and its effect."""
    parts: list[object] = []
    if verdict:
        parts += [verdict.id, verdict.tenant, verdict.tool, verdict.thread, verdict.caller]
        parts += [verdict.proposal, *(reason.message for reason in verdict.reasons)]
    if effect:
        parts += [effect.id, effect.tool, effect.arguments, effect.error, effect.idempotency_key]
    return _flat(plain(parts))


def _flat(value: object) -> str:
    """Write JSON's values and keys as plain text, in which nothing is escaped."""
    if isinstance(value, dict):
        return " ".join(f"{name}={_flat(inner)}" for name, inner in value.items())
    if isinstance(value, list):
        return " ".join(map(_flat, value))
    return "" if value is None else str(value)
