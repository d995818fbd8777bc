"""Admits and commits. Nothing else appends to the log. `Gate` is its public face."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace
from datetime import UTC, datetime, timezone
from functools import partial
from typing import TypeVar
from weakref import WeakSet

from mnemo_agents.admission import (
    approvals,
    checks,
    decision,
    governance,
    guards,
    inbox,
    lifecycle,
    loading,
    notes,
    obligations,
    parsing,
    remedies,
    steps,
)
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.lifecycle import contract_in
from mnemo_agents.admission.loading import Loaded, Unloaded
from mnemo_agents.admission.parsing import Request
from mnemo_agents.admission.steps import reliance_on_unsettled
from mnemo_agents.model.approval import Word
from mnemo_agents.model.call import Call, Moment
from mnemo_agents.model.change import Change
from mnemo_agents.model.contract import Agenda, Contract, Mandate, Move
from mnemo_agents.model.conversation import Note, Snapshot
from mnemo_agents.model.data import Data
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.instruments import trace_verdicts
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.verdict import SAME_CALL, Reason, Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.store import agenda, reader, schema, writer
from mnemo_agents.store.database import Database
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.session import Session
from mnemo_agents.store.store import Store

_T = TypeVar("_T")

Clock = Callable[[], datetime]

# Set while a continuation runs, so that whatever it proposes is held to its contract.
acting_for: ContextVar[Mandate | None] = ContextVar("mnemo_mandate", default=None)


class Busy(Exception):
    """These effects are running, and the verdict depends on how they end."""

    def __init__(self, effects: Iterable[Effect]) -> None:
        self.effects = list(effects)


class Transaction:
    """The doors to the log, within one database transaction."""

    def __init__(self, session: Session, committer: "Committer", loaded: Loaded) -> None:
        self.session = session
        self.constraints = committer.constraints()
        self.now = committer.now()
        self._shadow, self._ungated = committer.shadow, committer.ungated
        self.loaded = loaded
        self.verdicts: list[Verdict] = []
        # The effects that it has staged and claimed at once, by their owner.
        self.claims: dict[str, Effect] = {}

    def admit(self, request: Request, owner: str = "", *, patient: bool = False) -> Verdict:
        """The paper's admission. Its step 1, parsing, has made `asked`."""
        reasons: list[Reason] = [*request.problems]
        draft, source = self._draft(request)
        source.peeked, self.session.peeked = self.session.peeked, None
        if request.turn and not request.turn.agent and self.constraints.hears_the_user:
            writer.keep(source, notes.of_user(request.turn, source, self.constraints))

        # 2. The same key returns the first admission. A call's key covers its content.
        readable = request.proposal or request.call
        if readable and request.key and (first := source.admission(request.kind, request.key)):
            if request.call or first[1] == request.digest:
                return first[0]
            reasons.append(checks.reused_key(request.key, first[0]))
            draft.unsound = True

        if request.same_as:
            draft.saw[SAME_CALL] = {"effect": request.same_as}
        elif proposal := request.proposal:
            # 3 and 4. Read effective state, and apply the constraints to each step in turn.
            reasons += steps.judge_steps(proposal, draft)
            reasons += steps.unseen_changes(proposal, draft)
            # 5. The evidence of an open failure stays.
            reasons += obligations.destroyed_evidence(draft)
            # 6. Contracts open by admission and are not dropped. A remedy keeps to its own.
            obligations.open_contracts(draft)
            reasons += obligations.dropped_obligations(draft)
            if request.mandate:
                reasons += remedies.beyond_mandate(request.mandate, draft)
            # 7. Nothing that is written, or relied on, may belong to an unsettled effect.
            reasons += checks.held_scopes(draft.scopes, draft)
            reasons += [*reliance_on_unsettled(proposal, draft, reasons)]
        elif not reasons and (call := request.call):
            if subject := decision.subject_of_read(request):
                draft.read(subject)
            reasons += guards.judge_call(call.tool, call.arguments, call.key, draft)

        reasons += loading.failures(draft, self.loaded)
        running = [effect for effect in draft.blockers if effect.status == "running"]
        if patient and running and not self._shadow:
            raise Busy(running)
        if readable:
            draft.escalations = tuple(source.escalations(request.kind, request.key))
        if not any(reason.code == "approval_denied" for reason in reasons):
            reasons += approvals.refusals(draft)
        reasons = approvals.unapproved(reasons, draft)
        if self._shadow:
            reasons = decision.shadowed(reasons, draft, everything=self._ungated)

        # 8. Append the records and stage the effects, or else store the rejection.
        return self._append(source, decision.decide(draft, reasons, owner))

    def remedy(self, request: Request, mandate: Mandate, *, patient: bool = False) -> Verdict:
        """Admit a continuation's remedy, and move its contract on in the same commit."""
        round_ = parsing.for_contract(mandate.tenant, mandate.contract)
        contract = remedies.summoned(mandate, self._draft(round_)[0])
        verdict = self.admit(replace(request, kind="remedy", mandate=mandate), patient=patient)
        if contract is not None:
            draft, source = self._draft(round_)
            self._append(source, lifecycle.judge_round(draft, contract, verdict))
            agenda.note_remedy(self.session, contract, verdict.id)
        return verdict

    def watch(self, tenant: str, name: str) -> Move | Contract:
        """The move that a watcher should propose. Without one, the contract as it stands."""
        draft, _ = self._draft(parsing.for_contract(tenant, name))
        found = lifecycle.assess(draft, self._contract(draft, name))
        loading.require(draft)
        if isinstance(found, Agenda):
            agenda.reschedule(self.session, found)
            return found.contract
        return found

    def advance(self, tenant: str, move: Move) -> Verdict:
        request = parsing.for_contract(tenant, move.contract, state=move.state, covers=move.pending)
        draft, source = self._draft(request)
        change = lifecycle.judge_move(draft, move)
        loading.require(draft)
        return self._append(source, change)

    def decide(self, tenant: str, name: str, word: str, **details: str | None) -> Verdict:
        draft, source = self._draft(parsing.for_contract(tenant, name, decision=word, **details))
        change = lifecycle.judge_decision(draft, self._contract(draft, name), word, **details)
        return self._append(source, change)

    def mark(self, tenant: str, name: str) -> Verdict:
        draft, source = self._draft(
            Request(kind="restore_point", tenant=tenant, payload={"name": name})
        )
        return self._append(source, governance.judge_restore_point(draft))

    def observe(
        self, request: Request, began: Moment | None = None, *, own: bool = False
    ) -> Verdict:
        draft, source = self._draft(request)
        for observation in request.observations:
            event = observation.event_id
            if event and (first := source.event(event, observation.entity)):
                if first[1] == request.digest:
                    return first[0]
                reason = checks.reused_key(event, first[0])
                return self._append(source, decision.decide(draft, [reason]))
        return self._append(source, inbox.judge_observations(draft, began, own=own))

    def report(self, effect: Effect, report: Report, call: Call | None = None) -> Verdict:
        draft, source = self._draft(parsing.for_outcome(effect, report, call))
        return self._append(source, inbox.judge_outcome(draft, effect, report))

    def keep_output(self, effect: Effect, report: Report) -> None:
        writer.keep_output(self.session, effect.id, report)

    def keep(self, tenant: str, note: Note) -> None:
        writer.keep(Reader(self.session, tenant), [note])

    def recount(self, read_key: str, *, counts: bool) -> None:
        writer.recount(self.session, read_key, counts=counts)

    def show(self, request: Request, entity: str, snapshot: Snapshot) -> None:
        """Note what a read has shown its thread. That is no fact about the world, so not logged."""
        draft, source = self._draft(request)
        draft.show(entity, snapshot)
        if request.call:
            writer.remember(source, request.call.turn.thread, draft.sightings)

    def echo(self, request: Request, entity: str, facts: Data) -> None:
        """Note what a thread's own write has made of an entity, as its loader tells it."""
        draft, source = self._draft(request)
        if request.call and (last := draft.last_sighting(entity)):
            writer.remember(source, request.call.turn.thread, {entity: last.echoed(facts)})

    def answer(
        self, verdict_id: str, word: Word, by: str | None, message: str | None = None
    ) -> Verdict:
        """A person's decision on an escalation. It raises `Undecidable` if it comes too late."""
        found = reader.verdict_by_id(self.session, name_or_none(verdict_id) or "")
        if found is None or found[0].outcome != "escalated":
            what = "There is no verdict" if found is None else "Nothing is escalated by verdict"
            raise Malformed(f"{what} {verdict_id!r:.60}. Pass the id of an escalated verdict.")
        escalated, content = found
        known = Reader(self.session, escalated.tenant).escalations(escalated.kind, escalated.key)
        escalation = approvals.escalation_of(escalated, content, known)
        request = approvals.request_for(escalated, escalation, word, by, message)
        draft, source = self._draft(request)
        if first := source.admission(request.kind, request.key or ""):
            return approvals.same_as(first[0], escalated, word)
        verdict = self._append(source, approvals.judge(draft, escalated, escalation, word))
        writer.close_escalation(self.session, escalated, request.key or "")
        if escalated.kind == "remedy" and word == "approved":
            waiting = source.contract(escalated.proposal["proposer"])
            last = reader.verdict_by_id(self.session, waiting.verdict or "") if waiting else None
            if waiting and last and last[0].key == escalated.key:
                self.decide(waiting.tenant, waiting.name, "approve", by=by)
        return verdict

    def govern(self) -> None:
        """Log the policy, unless it is the one that was logged last under its name."""
        draft, source = self._draft(governance.policy_request(self.constraints))
        if change := governance.judge_policy(draft):
            self._append(source, change)

    def _append(self, source: Reader, change: Change) -> Verdict:
        self.verdicts.append(writer.append(source, change))
        self.claims.update((i.owner, i.effect) for i in change.intents if i.owner)
        return self.verdicts[-1]

    def _contract(self, draft: Draft, name: str) -> Contract:
        if contract := contract_in(draft, name_or_none(name) or ""):
            return contract
        raise Malformed(f"There is no contract {name!r:.80}. `mnemo contracts` lists them.")

    def _draft(self, request: Request) -> tuple[Draft, Reader]:
        source = Reader(self.session, request.tenant)
        loaded = self.loaded.get(request.tenant, ())
        return Draft(request, source, self.constraints, self.now, loaded), source


class Committer:
    """Runs transactions for a gate: under its policy, by its clock, with its loaders."""

    def __init__(
        self,
        database: Database,
        constraints: Callable[[], Constraints],
        clock: Clock | None = None,
        *,
        shadow: bool = False,
    ) -> None:
        self.database = database
        self.store = Store(database)
        self.constraints = constraints
        self.shadow = shadow
        # By tool: the fields that its schema marks as secret, as hosts come to know them.
        self.typed_secrets: dict[str, frozenset[str]] = {}
        # The arguments of each tool that a host has shown, and the hosts that are yet to show any.
        self.tools: dict[str, frozenset[str]] = {}
        self.hosts_awaiting_tools: WeakSet[object] = WeakSet()
        # For a pilot's scratch store: shadow that lets even an unsound withdrawal through.
        self.ungated = False
        self._clock = clock or (lambda: datetime.now(UTC))
        self._governed = constraints().stands_for

    def now(self) -> datetime:
        moment = self._clock()
        if not isinstance(moment, datetime):
            raise PolicyError(f"The gate's clock gave a {type(moment).__name__}, not a datetime.")
        offset = moment.utcoffset()
        # A fixed offset, so that a change to or from summer time does not stretch an interval.
        return moment.astimezone(None if offset is None else timezone(offset))

    def write(self, work: Callable[[Transaction], _T], admitting: Request | None = None) -> _T:
        """Commit `work`. If it needs a loader, roll back, load, and run it again.

        Work that begins by `admitting` a request may say so, which spares PostgreSQL conflicts.
        """
        loaded: Loaded = {}
        peek = partial(_peek, admitting) if admitting else None

        def governed(session: Session) -> tuple[_T, Transaction]:
            transaction = Transaction(session, self, loaded)
            if transaction.constraints.fingerprint != self._governed:
                transaction.govern()
            return work(transaction), transaction

        while True:
            try:
                began = time.time_ns()
                result, committed = self.database.write(governed, peek=peek)
                self._governed = committed.constraints.fingerprint
                trace_verdicts(committed.verdicts, began)
                return result
            except Unloaded as need:
                self.load(need, loaded)

    def rehearse(self, work: Callable[[Transaction], _T]) -> _T:
        """As `write`, in a transaction that is rolled back, and with it all that was loaded."""
        loaded: Loaded = {}
        fetched: list[tuple[list[Request], Moment]] = []
        results: list[_T] = []

        def abandoned(session: Session) -> None:
            transaction = Transaction(session, self, loaded)
            for found, began in fetched:
                loading.note_refusals(
                    found, [transaction.observe(one, began) for one in found], loaded
                )
            results.append(work(transaction))
            raise _Rehearsed

        while not results:
            try:
                with suppress(_Rehearsed):
                    self.database.write(abandoned)
            except Unloaded as need:
                fetched.append(self._fetch(need, loaded))
        return results[0]

    def moment(self) -> Moment:
        """For a look at the world that begins now. All that stands before it has committed."""
        return Moment(self.database.horizon(schema.records), self.now())

    def parse(self, proposal: object) -> Request:
        return parsing.for_proposal(proposal, self.constraints(), self.typed_secrets)

    def load(self, need: Unloaded, loaded: Loaded) -> None:
        found, began = self._fetch(need, loaded)
        if found:
            verdicts = self.write(
                lambda transaction: [transaction.observe(request, began) for request in found]
            )
            loading.note_refusals(found, verdicts, loaded)

    def _fetch(self, need: Unloaded, loaded: Loaded) -> tuple[list[Request], Moment]:
        began = self.moment()
        return loading.fetch(need, self.constraints(), began.time, loaded), began


def _peek(request: Request, session: Session) -> None:
    if (proposal := request.proposal) and len(proposal.steps) == 1 and not request.mandate:
        step = proposal.steps[0]
        if not (step.compensates or step.supersedes or proposal.replaces):
            reader.peek(session, request.tenant, request.kind, proposal.key, step.entity)


class _Rehearsed(Exception):
    """Rolls a rehearsal back."""
