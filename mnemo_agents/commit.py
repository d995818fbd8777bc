"""Admits and commits. Nothing else appends to the log. `Gate` is its public face."""

import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timezone
from functools import cached_property, partial
from typing import TypeVar
from weakref import WeakSet

from mnemo_agents.admission import (
    approvals,
    checks,
    decision,
    governance,
    halts,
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
from mnemo_agents.admission.rules import judge_call
from mnemo_agents.admission.staging import key_scope
from mnemo_agents.admission.steps import reliance_on_unsettled
from mnemo_agents.concurrency import ASYNC, BLOCKING, Scheduler, run_blocking
from mnemo_agents.model.approval import Word
from mnemo_agents.model.call import Call, Moment
from mnemo_agents.model.change import Change
from mnemo_agents.model.contract import Agenda, Contract, Mandate, Move
from mnemo_agents.model.conversation import Note, Snapshot
from mnemo_agents.model.data import NO_DATA, Data, FrozenDict, FrozenList
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.forgetting import Erasure, Subject
from mnemo_agents.model.halt import SWITCH, Halt
from mnemo_agents.model.instruments import trace_verdicts
from mnemo_agents.model.names import ERASURE, GATE_TENANT, machine_of, name_or_none
from mnemo_agents.model.verdict import SAME_CALL, Reason, Verdict, effect_id_of
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.store import agenda, foresight, locks, reader, writer
from mnemo_agents.store.forgetting import aged, blanking, dropping, scrubbing
from mnemo_agents.store.forgetting import subject as subject_search
from mnemo_agents.store.forgetting.accounts import PRUNINGS, Pruned
from mnemo_agents.store.forgetting.aged import Batch, Walk
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.session import Session
from mnemo_agents.store.store import Store

_T = TypeVar("_T")

Clock = Callable[[], datetime]

# Set while a continuation runs, so that whatever it proposes is held to its contract.
acting_for: ContextVar[Mandate | None] = ContextVar("mnemo_mandate", default=None)


class Busy(Exception):
    """These effects are running, and the verdict depends on how they end."""

    def __init__(self, effects: Iterable[Effect], *, is_own: bool = False) -> None:
        self.effects = list(effects)
        # Whether the effect is that of another run of this very call.
        self.is_own = is_own


@dataclass(frozen=True, slots=True)
class Erasing:
    """A committed erasure, and the texts to clear the files of. None means whatever is there."""

    erasure: Erasure
    texts: list[str] | None = None


class Transaction:
    """Every way to add to the log, within one database transaction."""

    def __init__(self, session: Session, committer: "Committer", loaded: Loaded) -> None:
        self._session = session
        self._shadow = committer.shadow
        self._ungated = committer.ungated
        self.constraints = committer.constraints()
        self._clock = committer.now
        self.loaded = loaded
        self.verdicts: list[Verdict] = []
        # The effects that it has staged and claimed at once, by their owner.
        self.claims: dict[str, Effect] = {}

    @cached_property
    def now(self) -> datetime:
        """Its one reading of the clock, taken once its first locks have been waited for."""
        return self._clock()

    def admit(
        self, request: Request, owner: str = "", *, may_wait: bool = False, is_last: bool = False
    ) -> Verdict:
        """Judge a request and append the verdict, in eight steps.

        They are numbered as in the paper on Agentic Transaction Processing that the README cites.
        Step 1, parsing, has made `request`. A call's effect is claimed for `owner`. If it
        `may_wait`, a verdict that depends on a running tool raises `Busy` and appends nothing. If
        it `is_last`, the transaction may be committed with it, and must write nothing more.
        """
        reasons: list[Reason] = [*request.problems]
        self._foresee(request)
        draft, source = self._draft(request)
        if request.turn and not request.turn.agent and self.constraints.hears_the_user:
            writer.keep(source, notes.of_user(request.turn, source, self.constraints))

        # 2. The same key returns the first admission. A call's key covers its content.
        readable = request.proposal or request.call
        if readable and request.key and (first := source.admission(request.kind, request.key)):
            if request.call and _has_lost_its_effect(first[0], source):
                return self._refuse_as_forgotten(request)
            if request.call or source.is_same_content(first[1], request.digest):
                return first[0]
            reasons.append(checks.reused_key(request.key, first[0]))
            draft.unsound = True
        elif request.key and source.tombstones.has_request(request.kind, request.key):
            return self._refuse_as_forgotten(request)

        # A halt rejects at once, with nothing to load or to wait for, and in shadow too.
        if _may_be_halted(request) and (
            halted := halts.objection(self.halts(), request, self.constraints)
        ):
            return self._append(source, decision.decide(draft, [halted]), is_last=is_last)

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
                draft.subject = subject
                draft.read(subject)
            reasons += judge_call(call.tool, call.arguments, call.key, draft)

        reasons += loading.failures(draft, self.loaded)
        running = [effect for effect in draft.blockers if effect.status == "running"]
        if may_wait and running and not self._shadow:
            raise Busy(running)
        source.confirm_unsettled(draft.blockers)
        if readable:
            draft.escalations = tuple(source.escalations(request.kind, request.key))
        if not any(reason.code == "approval_denied" for reason in reasons):
            reasons += approvals.refusals(draft)
        reasons = approvals.unapproved(reasons, draft)
        if self._shadow and not request.is_undo:
            reasons = decision.shadowed(reasons, draft, everything=self._ungated)
        reasons += [*approvals.nobody_to_ask(reasons, draft)]

        # 8. Append the records and stage the effects, or else store the rejection.
        return self._append(source, decision.decide(draft, reasons, owner), is_last=is_last)

    def remedy(self, request: Request, mandate: Mandate, *, may_wait: bool = False) -> Verdict:
        """Admit a continuation's remedy, and move its contract on in the same commit."""
        round_ = parsing.for_contract(mandate.tenant, mandate.contract)
        contract = remedies.summoned(mandate, self._draft(round_)[0])
        verdict = self.admit(replace(request, kind="remedy", mandate=mandate), may_wait=may_wait)
        if contract is not None:
            draft, source = self._draft(round_)
            self._append(source, lifecycle.judge_round(draft, contract, verdict))
            agenda.note_remedy(self._session, contract, verdict.id)
        return verdict

    def watch(self, tenant: str, name: str) -> Move | Contract:
        """Work out the move that a watcher should propose, or else give the contract as it is."""
        draft, _ = self._draft(parsing.for_contract(tenant, name))
        found = lifecycle.assess(draft, self._contract(draft, name))
        loading.require(draft)
        if isinstance(found, Agenda):
            agenda.reschedule(self._session, found)
            return found.contract
        return found

    def advance(self, tenant: str, move: Move) -> Verdict:
        """Admit a watcher's proposal to change a contract's state."""
        request = parsing.for_contract(tenant, move.contract, state=move.state, covers=move.pending)
        draft, source = self._draft(request)
        change = lifecycle.judge_move(draft, move)
        loading.require(draft)
        return self._append(source, change)

    def decide(self, tenant: str, name: str, word: str, **details: str | None) -> Verdict:
        """Escalate a contract, or record a person's decision on it."""
        draft, source = self._draft(parsing.for_contract(tenant, name, decision=word, **details))
        change = lifecycle.judge_decision(draft, self._contract(draft, name), word, **details)
        return self._append(source, change)

    def mark(self, tenant: str, name: str) -> Verdict:
        """Record a restore point."""
        draft, source = self._draft(
            Request(kind="restore_point", tenant=tenant, payload={"name": name})
        )
        return self._append(source, governance.judge_restore_point(draft))

    def observe(
        self, request: Request, began: Moment | None = None, *, own: bool = False
    ) -> Verdict:
        """Admit observations: from outside, from a read that `began` then, or a write's `own`."""
        self._foresee(request)
        draft, source = self._draft(request)
        for observation in request.observations:
            event = observation.event_id
            if event and source.tombstones.has_event(event, observation.entity):
                return self._refuse_as_forgotten(request)
            if event and (first := source.event(event, observation.entity)):
                if first[1] == request.digest:
                    return first[0]
                reason = checks.reused_key(event, first[0])
                return self._append(source, decision.decide(draft, [reason]))
        return self._append(source, inbox.judge_observations(draft, began, own=own))

    def expect_outcome(self, effect: Effect, note: Note | None = None) -> None:
        """Say that it begins with an effect's outcome, so that all which that reads is fetched.

        `note` is what it will keep of the result.
        """
        if note and note.memory:
            writer.lock_memory(self._session, note.thread)
        foresight.of_outcome(self._session, effect)

    def report(
        self, effect: Effect, report: Report, call: Call | None = None, *, is_last: bool = False
    ) -> Verdict:
        """Admit how an effect ended."""
        draft, source = self._draft(parsing.for_outcome(effect, report, call))
        return self._append(source, inbox.judge_outcome(draft, effect, report), is_last=is_last)

    def reader(self, tenant: str) -> Reader:
        """Read a tenant's state, as this transaction has left it so far."""
        return Reader(self._session, tenant)

    def effect(self, effect_id: str) -> Effect | None:
        claimed = self.claimed_effect(effect_id)
        return claimed[0] if claimed else None

    def claimed_effect(self, effect_id: str) -> tuple[Effect, str | None] | None:
        """An effect, and the owner that has claimed it last."""
        return reader.owned_effect(self._session, effect_id)

    def claim(self, effect: Effect, owner: str) -> Effect:
        """Take the right to run an effect that was read in this transaction."""
        return agenda.take(self._session, effect, owner)

    def is_still_due(self, effect: Effect, checks: int) -> bool:
        """Whether no other worker has acted on the effect since it was found due."""
        return agenda.is_due(self._session, effect, checks)

    def report_abandoned(self, effect: Effect) -> bool:
        """Log the doubt about an effect whose process has died. False if it is logged already.

        Such an effect reads as in doubt, while its row still says that it runs.
        """
        if effect.status != "in_doubt" or not agenda.is_marked_running(self._session, effect.id):
            return False
        self.report(effect, Report(ending="in_doubt", error=effect.error))
        return True

    def postpone(self, effect: Effect, checks: int) -> None:
        """Count a check of an effect in doubt, and put off the next."""
        agenda.postpone(self._session, effect.id, checks)

    def keep_output(self, effect: Effect, report: Report) -> None:
        """Add the tool's own result to an effect that someone has settled before it."""
        writer.keep_output(self._session, effect.id, report)

    def keep(self, tenant: str, note: Note) -> None:
        """Keep a note on a thread, for the rules on its later calls."""
        writer.keep(Reader(self._session, tenant), [note])

    def recount(self, read_key: str, *, counts: bool) -> None:
        """Take a failed read out of its limits' counts, or put one back that has succeeded."""
        writer.recount(self._session, read_key, counts=counts)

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
        self,
        verdict_id: str,
        word: Word,
        by: str | None,
        message: str | None = None,
        *,
        is_in_graph: bool = False,
    ) -> Verdict:
        """Record a person's decision on an escalation, or raise `Undecidable` if it is too late.

        One that `is_in_graph` has come with a run, so nobody else need resume its thread.
        """
        found = reader.verdict_by_id(self._session, name_or_none(verdict_id) or "")
        if found is None or found[0].outcome != "escalated":
            what = "There is no verdict" if found is None else "Nothing is escalated by verdict"
            raise Malformed(f"{what} {verdict_id!r:.60}. Pass the id of an escalated verdict.")
        escalated, content = found
        known = Reader(self._session, escalated.tenant).escalations(escalated.kind, escalated.key)
        escalation = approvals.escalation_of(escalated, content, known)
        request = approvals.request_for(escalated, escalation, word, by, message)
        draft, source = self._draft(request)
        if first := source.admission(request.kind, request.key or ""):
            return approvals.same_as(first[0], escalated, word)
        verdict = self._append(source, approvals.judge(draft, escalated, escalation, word))
        is_to_run = word == "approved" and escalated.kind != "remedy"
        resumes = escalation.is_paused and not is_in_graph
        writer.close_escalation(
            self._session, escalated, escalation, is_to_run=is_to_run, resumes=resumes
        )
        if escalated.kind == "remedy" and word == "approved":
            waiting = source.contract(escalated.proposal["proposer"])
            last = reader.verdict_by_id(self._session, waiting.verdict or "") if waiting else None
            if waiting and last and last[0].key == escalated.key:
                self.decide(waiting.tenant, waiting.name, "approve", by=by)
        return verdict

    def expire(self, verdict_id: str) -> None:
        """Log that nobody has decided on an escalation in time, if that is so."""
        if (found := reader.verdict_by_id(self._session, verdict_id)) is None:
            return
        escalated = found[0]
        for escalation in self.reader(escalated.tenant).escalations(escalated.kind, escalated.key):
            if escalation.verdict_id == verdict_id and 0 < escalation.until <= self.now.timestamp():
                draft, source = self._draft(approvals.request_for_expiry(escalated, escalation))
                self._append(source, approvals.judge_expiry(draft, escalation))
                writer.close_escalation(
                    self._session, escalated, escalation, resumes=escalation.is_paused
                )

    def govern(self) -> None:
        """Log the policy, unless it is the one that was logged last under its name."""
        draft, source = self._draft(governance.policy_request(self.constraints))
        if change := governance.judge_policy(draft):
            self._append(source, change)

    def halts(self) -> list[Halt]:
        """The halts in force."""
        return reader.halts(self._session)

    def switch(self, request: Request) -> Verdict | None:
        """Record a halt, or its lifting. It waits for the writes that are being admitted."""
        self._session.lock(locks.entity_write, GATE_TENANT, SWITCH)
        draft, source = self._draft(request)
        change = halts.judge(draft)
        return self._append(source, change) if change else None

    def is_held(self, effect: Effect) -> bool:
        """Whether a halt keeps an effect's tool from being started."""
        if halts.stopping(self.halts(), effect.tenant, [effect.tool]) is None:
            return False
        return not agenda.is_operators(self._session, effect.id)

    def erase(self, subject: Subject, by: str, keep: Collection[str]) -> Erasing:
        """Erase all that is a subject's, and log that. It raises if that is not allowed yet."""
        self._session.lock(locks.store, True)
        reach = subject_search.find(self._session, subject)
        erasure = reach.summary(self.now)
        if reach.is_empty:
            return Erasing(erasure)

        payload = FrozenDict(subject=subject.kind, by=by, keeps=FrozenList(keep))
        draft, source = self._draft(Request(kind="erasure", tenant=subject.tenant, payload=payload))
        blanked = blanking.erase(self._session, reach, draft.verdict_id, keep)
        data = FrozenDict(payload, verdicts=blanked.verdicts, records=blanked.records)
        entity = f"{ERASURE}:{draft.verdict_id}"
        verdict = self._append(source, governance.judge_forgetting(draft, entity, data))

        was_unscrubbed = scrubbing.mark_unscrubbed(self._session, verdict.id)
        texts = None if was_unscrubbed else list(blanking.texts_of(reach))
        return Erasing(replace(erasure, id=verdict.id), texts)

    def prune(self, walk: Walk, size: int, by: str | None) -> Batch:
        """Drop what may go of the next so many verdicts, and log that."""
        self._session.lock(locks.store, True)
        batch = aged.next_batch(self._session, walk, size)
        if not batch.by_tenant:
            return batch

        pruned = Pruned.read(self._session)
        for part in batch.by_tenant:
            pruned = pruned.plus(part, dropping.drop(self._session, part), walk.before)

        payload = FrozenDict(before=walk.before, by=by)
        draft, source = self._draft(Request(kind="pruning", tenant=GATE_TENANT, payload=payload))
        data = FrozenDict(asdict(pruned), by=by)
        self._append(source, governance.judge_forgetting(draft, PRUNINGS, data))
        return batch

    def _refuse_as_forgotten(self, request: Request) -> Verdict:
        """Reject a request that has come again, without storing its content anew."""
        payload = FrozenDict(tool=request.call.tool, arguments=NO_DATA) if request.call else NO_DATA
        key = request.key and self._session.pseudonyms.key(request.kind, request.key)
        bare = replace(request, payload=payload, key=key, digest="", proposal=None, observations=())
        draft, source = self._draft(bare)
        change = decision.decide(draft, [checks.forgotten_request()])
        if change.origin:
            change = replace(change, origin=replace(change.origin, written=""))
        return self._append(source, change)

    def _foresee(self, request: Request) -> None:
        if self._session.takes_locks:
            foresight.of_request(self._session, _footprint(request, self.constraints))

    def _append(self, source: Reader, change: Change, *, is_last: bool = False) -> Verdict:
        self.verdicts.append(writer.append(source, change, is_last=is_last))
        self.claims.update((i.owner, i.effect) for i in change.intents if i.owner)
        return self.verdicts[-1]

    def _contract(self, draft: Draft, name: str) -> Contract:
        if contract := contract_in(draft, name_or_none(name) or ""):
            return contract
        raise Malformed(f"There is no contract {name!r:.80}. `mnemo contracts` lists them.")

    def _draft(self, request: Request) -> tuple[Draft, Reader]:
        source = Reader(self._session, request.tenant)
        loaded = self.loaded.get(request.tenant, ())
        return Draft(request, source, self.constraints, self.now, loaded), source


class Committer:
    """Runs transactions for a gate: under its policy, by its clock, with its loaders."""

    def __init__(
        self,
        store: Store,
        constraints: Callable[[], Constraints],
        clock: Clock | None = None,
        *,
        shadow: bool = False,
    ) -> None:
        self.store = store
        self.constraints = constraints
        self.shadow = shadow
        # By tool: the fields that its schema marks as secret, as hosts come to know them.
        self.typed_secrets: dict[str, frozenset[str]] = {}
        # The arguments of each tool that a host has shown, and the hosts that are yet to show any.
        self.tools: dict[str, frozenset[str]] = {}
        self.hosts_awaiting_tools: WeakSet[object] = WeakSet()
        # By name: the tools and the functions that hosts have shown, which may serve as undos.
        self.runnable: dict[str, object] = {}
        # For a pilot's scratch store: shadow that lets even an unsound withdrawal through.
        self.ungated = False
        self._clock = clock or (lambda: datetime.now(UTC))
        self._governed = constraints().stands_for

    def now(self) -> datetime:
        """Read the gate's clock."""
        moment = self._clock()
        if not isinstance(moment, datetime):
            raise PolicyError(f"The gate's clock gave a {type(moment).__name__}, not a datetime.")
        offset = moment.utcoffset()
        # A fixed offset, so that a change to or from summer time does not stretch an interval.
        return moment.astimezone(None if offset is None else timezone(offset))

    def write(self, work: Callable[[Transaction], _T]) -> _T:
        """Commit `work`. If it needs a loader, roll back, load, and run it again."""
        loaded: Loaded = {}
        while True:
            try:
                return self.try_write(work, loaded)
            except Unloaded as need:
                run_blocking(self.load(need, loaded, BLOCKING))

    async def awrite(self, work: Callable[[Transaction], _T]) -> _T:
        """Do as `write` does for async code. An async loader runs on the caller's loop."""
        loaded: Loaded = {}
        while True:
            try:
                return await ASYNC.store(partial(self.try_write, work, loaded))
            except Unloaded as need:
                await self.load(need, loaded, ASYNC)

    def try_write(self, work: Callable[[Transaction], _T], loaded: Loaded) -> _T:
        """Commit `work`, or raise `Unloaded` if it needs an entity that is not yet `loaded`."""

        def governed(session: Session) -> tuple[_T, Transaction]:
            transaction = Transaction(session, self, loaded)
            if transaction.constraints.fingerprint != self._governed:
                transaction.govern()
            return work(transaction), transaction

        began = time.time_ns()
        result, committed = self.store.transact(governed)
        self._governed = committed.constraints.fingerprint
        trace_verdicts(committed.verdicts, began)
        return result

    def rehearse(self, work: Callable[[Transaction], _T]) -> _T:
        """Run `work` as `write` does, and then roll it back, with all that was loaded for it."""
        loaded: Loaded = {}
        fetched: list[tuple[list[Request], Moment]] = []
        results: list[_T] = []

        def abandoned(session: Session) -> None:
            transaction = Transaction(session, self, loaded)
            for found, began in fetched:
                verdicts = [transaction.observe(request, began) for request in found]
                loading.note_refusals(found, verdicts, loaded)
            results.append(work(transaction))
            raise _Rehearsed

        while not results:
            try:
                with suppress(_Rehearsed):
                    self.store.transact(abandoned)
            except Unloaded as need:
                fetched.append(run_blocking(self._fetch(need, loaded, BLOCKING)))
        return results[0]

    def moment(self) -> Moment:
        """Mark the start of a look at the world. All that stands before it has committed."""
        return Moment(self.store.position(), self.now())

    def parse(self, proposal: object) -> Request:
        """Turn an untrusted proposal into a request."""
        return parsing.for_proposal(proposal, self.constraints(), self.typed_secrets)

    async def load(self, need: Unloaded, loaded: Loaded, scheduler: Scheduler) -> None:
        """Run the loaders, outside any transaction, and admit what they find."""
        found, began = await self._fetch(need, loaded, scheduler)

        def observe_all(transaction: Transaction) -> list[Verdict]:
            return [transaction.observe(request, began) for request in found]

        if found:
            verdicts = await scheduler.store(partial(self.write, observe_all))
            loading.note_refusals(found, verdicts, loaded)

    async def _fetch(
        self, need: Unloaded, loaded: Loaded, scheduler: Scheduler
    ) -> tuple[list[Request], Moment]:
        began = await scheduler.store(self.moment)
        return await loading.fetch(need, self.constraints(), began.time, loaded, scheduler), began


def _may_be_halted(request: Request) -> bool:
    """Whether a request would write. An undo is admitted under a halt, and the outbox holds it."""
    is_write_tool = request.binding is not None and request.binding.action is not None
    return (is_write_tool or request.proposal is not None) and not (
        request.is_undo or request.is_operators
    )


def _has_lost_its_effect(admitted: Verdict, source: Reader) -> bool:
    """Whether a call was answered by an earlier one's effect, which has since been pruned."""
    effect_id = None if admitted.records else effect_id_of(admitted)
    return effect_id is not None and source.effect(effect_id) is None


def _footprint(request: Request, constraints: Constraints) -> foresight.Footprint:
    """Tell what a request will touch, from its own words and the policy's templates."""
    proposal, call = request.proposal, request.call
    writes = [observation.entity for observation in request.observations]
    reads: list[str] = []
    scopes: list[str] = []
    checked: list[str] = []
    business_keys: list[str] = []
    sort = call.tool if call else ""
    if proposal:
        reads += proposal.assumes
        scopes += proposal.scopes
        for step in proposal.steps:
            if step.compensates is not None:
                continue
            writes.append(step.entity)
            scopes.append(step.entity)
            sort = sort or f"{machine_of(step.entity)}.{step.action}"
            with suppress(Malformed):  # admission will say so
                needs = steps.declared_needs(step, constraints, request.binding)
                reads += [*dict(needs.depends_on), *dict(needs.fresh), *needs.evidence]
                scopes += needs.scopes
                business_keys += needs.once
                if constraints.can_undo:
                    checked += map(key_scope, needs.once)
    elif call and (subject := decision.subject_of_read(request)):
        reads.append(subject)
    has_rule_on_thread = constraints.hears_the_user or bool(constraints.uses)
    return foresight.Footprint(
        tenant=request.tenant,
        kind=request.kind,
        sort=sort,
        key=request.key,
        writes=tuple(writes),
        reads=tuple(reads),
        holds=tuple(scopes),
        checks=tuple(checked),
        runs_tools=bool(call) or request.dispatch,
        business_keys=tuple(business_keys),
        thread=call.turn.thread if call else None,
        may_be_halted=_may_be_halted(request),
        reads_thread=has_rule_on_thread or bool(call and constraints.is_traced(call.tool)),
    )


class _Rehearsed(Exception):
    """Rolls a rehearsal back."""
