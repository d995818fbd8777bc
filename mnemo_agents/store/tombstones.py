"""What must outlive an erasure or a pruning, so that no rule is loosened by it.

A tombstone is found by a pseudonym. Its detail has only ids, versions, tools' names and further
pseudonyms. A tenant that has forgotten nothing has none, and its calls look for none.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field

from sqlalchemy import bindparam, select

from mnemo_agents.model.effect import Status
from mnemo_agents.model.names import DEFAULT_TENANT, GATE_TENANT
from mnemo_agents.store.schema import tombstones
from mnemo_agents.store.session import Prepared, Session, insert_if_new, matching, upsert

# How many of a thread's forgotten calls are listed. A check that looks further back rejects.
MAX_CALLS = 1000

# The detail of a request that never ran: a person refused it, it expired, or it was withdrawn.
_REFUSED = "refused"

_OF_TENANT = select(tombstones.c.detail).where(*matching(tombstones, "tenant"))
_ANY = Prepared(_OF_TENANT.limit(1))
_ONE = Prepared(_OF_TENANT.where(*matching(tombstones, "pseudonym")))
_FROM = Prepared(
    _OF_TENANT.where(
        tombstones.c.pseudonym >= bindparam("low"), tombstones.c.pseudonym < bindparam("high")
    )
)


@dataclass(slots=True)
class ForgottenThread:
    """What is left of the forgotten part of a thread.

    Attributes:
        calls: For each call that ran, its verdict's position, its tool and its status.
        is_cut: Whether there were earlier calls than those.
        messages: The pseudonyms of the keys of the user's messages, oldest first.
        remembered: The pseudonyms of the names that were in its memory.
    """

    calls: list[tuple[int, str, Status]] = field(default_factory=list)
    is_cut: bool = False
    messages: list[str] = field(default_factory=list)
    remembered: list[str] = field(default_factory=list)


class Tombstones:
    """One tenant's tombstones, inside one transaction.

    They change only in a transaction that runs alone, so a read of them needs no lock.
    """

    def __init__(self, session: Session, tenant: str) -> None:
        self._session = session
        self._tenant = tenant
        self._pseudonyms = session.pseudonyms

    def any(self) -> bool:
        """Whether the tenant has forgotten anything."""
        session, known = self._session, self._session.known.tenants_with_tombstones
        if self._tenant in known:
            return True
        if session.takes_locks:
            found = bool(session.all(_ANY, tenant=self._tenant))
        else:
            found = session.has_rows(tombstones, self._tenant)
        # From then on, the look-ups of this tenant's tombstones can be foreseen.
        if found:
            known.add(self._tenant)
        return found

    def has_request(self, kind: str, key: str) -> bool:
        """Whether a request with this key was admitted or refused for good, and is forgotten."""
        return self.any() and self._get(self._pseudonyms.key(kind, key)) is not None

    def has_call_in(self, slot: str) -> bool:
        """Whether a call from this place in a conversation may have run, and is forgotten."""
        start = self._pseudonyms.slot(slot)
        found = self._session.all(_FROM, tenant=self._tenant, low=start + "-", high=start + ".")
        return any(row.detail != _REFUSED for row in found)

    def has_event(self, event_id: str, entity: str) -> bool:
        """Whether this event was taken in for this entity, and is forgotten."""
        return self.any() and self._get(self._event(event_id, entity)) is not None

    def key_holder(self, business_key: str) -> str | None:
        """The id of the forgotten record that holds a business key."""
        return self._get(self._pseudonyms.of("once", business_key)) if self.any() else None

    def version_seen(self, thread: str, entity: str) -> int | None:
        """The version of an entity that a thread last saw. It is -1 if that is not known."""
        found = self._get(self._sighting(thread, entity)) if self.any() else None
        return None if found is None else int(found)

    def thread(self, thread: str) -> ForgottenThread | None:
        """What is left of a thread, if any of it is forgotten."""
        found = self._get(self._pseudonyms.of("thread", thread)) if self.any() else None
        return None if found is None else ForgottenThread(**json.loads(found))

    def tenants_of(self, thread: str) -> list[str]:
        """The tenants, other than the default, in which a thread of this name is forgotten."""
        found = self._get(self._pseudonyms.of("tenants", thread), GATE_TENANT)
        tenants: list[str] = json.loads(found or "[]")
        return tenants

    # The writes

    def add_mark(self) -> None:
        """Make `any` true, even if nothing else needs a tombstone."""
        self._put("", "")

    def add_request(self, pseudonym: str, *, was_admitted: bool) -> None:
        """Keep a request's key from being used again. It is given as its pseudonym."""
        if was_admitted:
            self._put(pseudonym, "")
        else:
            row = {"tenant": self._tenant, "pseudonym": pseudonym, "detail": _REFUSED}
            self._session.run(insert_if_new(tombstones, self._session.dialect), row)

    def add_event(self, event_id: str, entity: str) -> None:
        self._put(self._event(event_id, entity), "")

    def add_business_key(self, business_key: str, record_id: str) -> None:
        self._put(self._pseudonyms.of("once", business_key), record_id)

    def add_sighting(self, thread: str, entity: str, version: int) -> None:
        self._put(self._sighting(thread, entity), str(version))

    def add_to_threads(self, parts: dict[str, ForgottenThread]) -> None:
        """Add to what is left of each of these threads."""
        self._session.foresee(lambda: [self._stored_thread(name) for name in parts])
        stored = {name: self._stored_thread(name) for name in parts}
        for name, part in parts.items():
            old, tenants = stored[name]
            calls = sorted({*map(tuple, old.calls), *part.calls})
            merged = ForgottenThread(
                calls[-MAX_CALLS:],  # type: ignore[arg-type]
                old.is_cut or len(calls) > MAX_CALLS,
                _united(old.messages, part.messages),
                _united(old.remembered, part.remembered),
            )
            detail = {key: value for key, value in asdict(merged).items() if value}
            self._put(self._pseudonyms.of("thread", name), _compact(detail))

            # A later run may name only its thread, and must stay in the tenant that has its keys.
            if self._tenant not in (DEFAULT_TENANT, *tenants):
                tenants_of = self._pseudonyms.of("tenants", name)
                self._put(tenants_of, _compact([*tenants, self._tenant]), GATE_TENANT)

    def _stored_thread(self, thread: str) -> tuple[ForgottenThread, list[str]]:
        found = self._get(self._pseudonyms.of("thread", thread))
        return ForgottenThread(**json.loads(found or "{}")), self.tenants_of(thread)

    def _event(self, event_id: str, entity: str) -> str:
        return self._pseudonyms.of("event", event_id, self._pseudonyms.entity(entity))

    def _sighting(self, thread: str, entity: str) -> str:
        return self._pseudonyms.of("sighting", thread, self._pseudonyms.entity(entity))

    def _get(self, pseudonym: str, tenant: str | None = None) -> str | None:
        tenant = self._tenant if tenant is None else tenant
        detail: str | None = self._session.scalar(_ONE, tenant=tenant, pseudonym=pseudonym)
        return detail

    def _put(self, pseudonym: str, detail: str, tenant: str | None = None) -> None:
        tenant = self._tenant if tenant is None else tenant
        row = {"tenant": tenant, "pseudonym": pseudonym, "detail": detail}
        self._session.run(upsert(tombstones, self._session.dialect), row)


def _united(first: Iterable[str], second: Iterable[str]) -> list[str]:
    return list(dict.fromkeys([*first, *second]))


def _compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))
