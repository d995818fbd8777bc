"""`Gate`, the object that users hold."""

import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any, Literal, Self

from mnemo_agents import events, forgetting
from mnemo_agents.admission import halts, inbox, parsing, unwinding
from mnemo_agents.admission.loading import Unloaded
from mnemo_agents.admission.parsing import Request
from mnemo_agents.commit import Clock, Committer, Transaction, acting_for
from mnemo_agents.concurrency import ASYNC, in_own_thread
from mnemo_agents.effects import undoing
from mnemo_agents.model.approval import Approval, Word
from mnemo_agents.model.data import Data
from mnemo_agents.model.effect import Report, UndoResult
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import Malformed, MnemoError, PolicyError
from mnemo_agents.model.event import Event
from mnemo_agents.model.forgetting import Erasure, Pruning
from mnemo_agents.model.names import DEFAULT_TENANT, check_tenant, name_or_none
from mnemo_agents.model.proposal import Proposal
from mnemo_agents.model.record import Record
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.model.wiring import Hosts
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.policy import Policy, constraints_of, default_policy
from mnemo_agents.rules.validation import listed
from mnemo_agents.store.database import Database
from mnemo_agents.store.engines import DEFAULT_LOCATION, Location
from mnemo_agents.store.log import Log, database_of
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.store import Store

Proposed = Proposal | Mapping[str, Any]
_Work = Callable[[Transaction], Verdict]


class Gate:
    """Judges proposals against a policy, and commits the admitted ones to an append-only log.

    Give it to `GateMiddleware`, `GateNode` or `gated` to judge an agent's tool calls. Threads and
    processes can share its store. Any method that uses the store may raise `StoreError`.

    Args:
        policy: The rules. With none, every tool is a write: logged, and run at most once.
        db: The path of a SQLite file, or a SQLAlchemy URL or engine, sync or async. A store that
            does not exist is made.
        clock: Gives the present time, for tests and simulations. By default it is the system's.
        shadow: Whether to record what would have been rejected, and block nothing.

    Attributes:
        policy: The rules.
        log: Reads what has been committed.

    Raises:
        PolicyError: If the policy is declared wrongly.
        StoreError: If the store cannot be opened.

    Example:
        ```python
        from mnemo_agents import Gate, Policy

        policy = Policy("shop")
        policy.machine("order", initial="new", actions={"pay": {"new": "paid"}})

        with Gate(policy, "shop.db") as gate:
            verdict = gate.submit({"key": "k1", "steps": [{"entity": "order:17", "action": "pay"}]})
            assert verdict.outcome == "admitted"
            assert gate.view().get("order:17").state == "paid"
        ```
    """

    def __init__(
        self,
        policy: Policy | None = None,
        db: Location = DEFAULT_LOCATION,
        *,
        clock: Clock | None = None,
        shadow: bool = False,
    ) -> None:
        policy = default_policy() if policy is None else policy
        if not isinstance(policy, Policy):
            raise PolicyError(f"A Gate takes a Policy first, not a {type(policy).__name__}.")
        if db == DEFAULT_LOCATION and os.environ.get("MNEMO_DB", db) not in (db, "mnemo.db", ""):
            logger.warning(
                "This gate uses mnemo.db, and not the store that MNEMO_DB names, so the commands "
                "will not reach it. Pass os.environ['MNEMO_DB'] to Gate."
            )
        database = Database(db, create=True)
        self.policy = policy
        self.log = Log(database)
        constraints = partial(constraints_of, policy)
        self._committer = Committer(Store(database), constraints, clock, shadow=shadow)

    def __repr__(self) -> str:
        return f"<Gate of {self.policy.name} at {self._committer.store.name}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the store. An engine that you have passed in stays open."""
        self.log.close()

    # Proposals

    def submit(self, proposal: Proposed, *, dispatch: bool = False) -> Verdict:
        """Judge a proposal, and store the verdict.

        Args:
            proposal: A `Proposal`, or a dict with its fields.
            dispatch: Whether each step that is bound to a tool goes to the outbox, for a worker.

        Returns:
            The verdict. Input that cannot be judged is rejected as `malformed`. A key that has been
            admitted before gets its first verdict.
        """
        request = self._request(proposal, dispatch)
        return self._committer.write(partial(Transaction.admit, request=request, is_last=True))

    async def asubmit(self, proposal: Proposed, *, dispatch: bool = False) -> Verdict:
        """Do as `submit` does, without blocking the event loop.

        Args:
            proposal: A `Proposal`, or a dict with its fields.
            dispatch: Whether each step that is bound to a tool goes to the outbox, for a worker.

        Returns:
            The verdict.
        """
        request = await ASYNC.store(partial(self._request, proposal, dispatch))
        return await self._committer.awrite(
            partial(Transaction.admit, request=request, is_last=True)
        )

    def dry_run(self, proposal: Proposed, *, dispatch: bool = False) -> Verdict:
        """Say what `submit` would say now, and store nothing, not even what a loader fetches.

        Args:
            proposal: A `Proposal`, or a dict with its fields.
            dispatch: As for `submit`.

        Returns:
            The verdict. Its `id` is empty, unless the key has been admitted already.
        """
        request = self._request(proposal, dispatch)

        def work(transaction: Transaction) -> Verdict:
            verdict = transaction.admit(request)
            return replace(verdict, id="") if verdict in transaction.verdicts else verdict

        return self._committer.rehearse(work)

    def submit_many(
        self, proposals: Iterable[Proposed], *, dispatch: bool = False
    ) -> list[Verdict]:
        """Submit proposals in turn, in one commit. A loader that must run splits the commit.

        Args:
            proposals: Each is judged against the state that those before it have left.
            dispatch: As for `submit`.

        Returns:
            A verdict for each, in order.

        Raises:
            Malformed: If it is given one proposal, in place of a list.
        """
        if isinstance(proposals, Mapping | Proposal | str):
            raise Malformed("submit_many takes a list of proposals. Use submit for a single one.")
        queue = [self._request(proposal, dispatch) for proposal in proposals]
        verdicts: list[Verdict] = []

        def admit_next(transaction: Transaction) -> list[Verdict]:
            done: list[Verdict] = []
            try:
                for request in queue[len(verdicts) :]:
                    done.append(transaction.admit(request))
                    if transaction.loaded:  # for that proposal, and within its limit
                        break
            except Unloaded:
                if not done:
                    raise
            return done

        while len(verdicts) < len(queue):
            verdicts += self._committer.write(admit_next)
        return verdicts

    # The world

    def observe(
        self,
        entity: str,
        state: str | None = None,
        data: Data | None = None,
        *,
        event_id: str | None = None,
        tenant: str = DEFAULT_TENANT,
        observed_at: datetime | None = None,
    ) -> Verdict:
        """Record a fact about the world. No rule judges it, and no proposal can withdraw it.

        Args:
            entity: What the fact is about, as in `"order:17"`.
            state: The state that it is in. None leaves that as it is.
            data: The fields that are known of it.
            event_id: Names the event. One that is delivered twice is recorded once.
            tenant: Whose entity it is.
            observed_at: When it was true, so that a late report overwrites nothing newer.

        Returns:
            The verdict. Input that cannot be recorded is rejected as `malformed`.
        """
        work = self._observation(entity, state, data, event_id, tenant, observed_at)
        return self._committer.write(work)

    async def aobserve(
        self,
        entity: str,
        state: str | None = None,
        data: Data | None = None,
        *,
        event_id: str | None = None,
        tenant: str = DEFAULT_TENANT,
        observed_at: datetime | None = None,
    ) -> Verdict:
        """Do as `observe` does, without blocking the event loop.

        Args:
            entity: What the fact is about, as in `"order:17"`.
            state: The state that it is in. None leaves that as it is.
            data: The fields that are known of it.
            event_id: Names the event. One that is delivered twice is recorded once.
            tenant: Whose entity it is.
            observed_at: When it was true, so that a late report overwrites nothing newer.

        Returns:
            The verdict.
        """
        prepare = partial(self._observation, entity, state, data, event_id, tenant, observed_at)
        return await self._committer.awrite(await ASYNC.store(prepare))

    def view(self, *, tenant: str = DEFAULT_TENANT, at: int | None = None) -> View:
        """Read effective state.

        Args:
            tenant: Whose state it is.
            at: A record's position, for the state as it was once that record was written. By
                default the view is live.

        Returns:
            The view.

        Raises:
            Malformed: If `tenant` is no name, or `at` is no position.
        """
        committer = self._committer
        initial = {name: m.initial for name, m in committer.constraints().machines.items()}
        renames = committer.constraints().renames
        return committer.store.view(tenant, at, initial, committer.now(), renames)

    # People

    def approvals(self, *, tenant: str | None = None) -> list[Approval]:
        """List what waits for a person.

        Args:
            tenant: Whose to list. By default it is every tenant's.

        Returns:
            The escalations that can still be decided, oldest first.
        """
        return self.log.approvals(tenant=tenant, now=self._committer.now())

    def events(
        self, name: str, *, follow: bool = False, tenant: str | None = None
    ) -> Iterator[Event]:
        """List what has begun or stopped waiting for a person since this reader last looked.

        Events come in the log's order, at least once. One counts as taken when the loop asks for
        the next, so one whose handling raises or is cut off comes again.

        Args:
            name: Names the reader, whose place the store keeps. A new name starts with what waits.
            follow: Whether to wait for more events for ever, even through an outage of the store.
            tenant: Whose events to list. By default it is every tenant's.

        Returns:
            The events, lazily.

        Raises:
            Malformed: If `name` or `tenant` is not short, plain text.
        """
        return events.stream(events.Subscription(self._committer, name, tenant), follow)

    def aevents(
        self, name: str, *, follow: bool = False, tenant: str | None = None
    ) -> AsyncIterator[Event]:
        """Do as `events` does for `async for`, without blocking the event loop.

        Args:
            name: Names the reader, whose place the store keeps. A new name starts with what waits.
            follow: Whether to wait for more events for ever, even through an outage of the store.
            tenant: Whose events to list. By default it is every tenant's.

        Returns:
            The events, lazily.

        Raises:
            Malformed: If `name` or `tenant` is not short, plain text.
        """
        return events.astream(events.Subscription(self._committer, name, tenant), follow)

    def approve(self, verdict_id: str, *, by: str | None = None) -> Verdict:
        """Approve an escalated proposal or call, which is then judged afresh when it is sent again.

        A contract's remedy is sent again by the recovery loop.

        Args:
            verdict_id: The id of the escalated verdict.
            by: Who approves.

        Returns:
            The verdict that records the approval.

        Raises:
            Malformed: If that verdict has escalated nothing.
            Undecidable: If it has been rejected, has expired, or waits no more.
        """
        return self._committer.write(_answer(verdict_id, "approved", by))

    async def aapprove(self, verdict_id: str, *, by: str | None = None) -> Verdict:
        """Do as `approve` does, without blocking the event loop.

        Args:
            verdict_id: The id of the escalated verdict.
            by: Who approves.

        Returns:
            The verdict that records the approval.

        Raises:
            Malformed: If that verdict has escalated nothing.
            Undecidable: If it has been rejected, has expired, or waits no more.
        """
        return await self._committer.awrite(_answer(verdict_id, "approved", by))

    def reject(
        self, verdict_id: str, *, by: str | None = None, message: str | None = None
    ) -> Verdict:
        """Refuse an escalated proposal or call. The first decision on it stands.

        Args:
            verdict_id: The id of the escalated verdict.
            by: Who refuses.
            message: What the model is told.

        Returns:
            The verdict that records the refusal.

        Raises:
            Malformed: If that verdict has escalated nothing.
            Undecidable: If it has been approved, has expired, or waits no more.
        """
        return self._committer.write(_answer(verdict_id, "rejected", by, message))

    async def areject(
        self, verdict_id: str, *, by: str | None = None, message: str | None = None
    ) -> Verdict:
        """Do as `reject` does, without blocking the event loop.

        Args:
            verdict_id: The id of the escalated verdict.
            by: Who refuses.
            message: What the model is told.

        Returns:
            The verdict that records the refusal.

        Raises:
            Malformed: If that verdict has escalated nothing.
            Undecidable: If it has been approved, has expired, or waits no more.
        """
        return await self._committer.awrite(_answer(verdict_id, "rejected", by, message))

    def settle(
        self,
        effect_id: str,
        ending: Literal["done", "failed", "retry"],
        *,
        result: str | None = None,
        by: str | None = None,
    ) -> Verdict:
        """Say how an effect in doubt has ended, which frees its scope.

        Args:
            effect_id: The effect's id.
            ending: `done` if it happened. `failed` if it did not, which compensates its step.
                `retry` if it did not, and is to go back to the outbox.
            result: What the model is told.
            by: Who has found out.

        Returns:
            The verdict. It is a rejection if the effect cannot end so any more.

        Raises:
            Malformed: If there is no such effect, or no such ending.
        """
        return self._committer.write(_settlement(effect_id, inbox.settlement(ending, result, by)))

    async def asettle(
        self,
        effect_id: str,
        ending: Literal["done", "failed", "retry"],
        *,
        result: str | None = None,
        by: str | None = None,
    ) -> Verdict:
        """Do as `settle` does, without blocking the event loop.

        Args:
            effect_id: The effect's id.
            ending: `done`, `failed` or `retry`.
            result: What the model is told.
            by: Who has found out.

        Returns:
            The verdict. It is a rejection if the effect cannot end so any more.

        Raises:
            Malformed: If there is no such effect, or no such ending.
        """
        report = inbox.settlement(ending, result, by)
        return await self._committer.awrite(_settlement(effect_id, report))

    def decide(
        self,
        contract: str,
        decision: Literal["retry", "release"],
        *,
        tenant: str = DEFAULT_TENANT,
        by: str | None = None,
    ) -> Verdict:
        """Retry or close a contract on an operator's behalf.

        Args:
            contract: The contract's name, as `mnemo contracts` lists it.
            decision: `retry` gives an escalated contract its rounds again. `release` closes any.
            tenant: Whose contract it is.
            by: Who decides.

        Returns:
            The verdict. It is a rejection if the contract's state does not allow the decision.

        Raises:
            Malformed: If there is no such contract, or no such decision.
        """
        return _decide(self._committer, contract, decision, tenant, by)

    # Going back

    def undo(
        self,
        thread: str,
        *,
        tenant: str = DEFAULT_TENANT,
        by: str,
        after: int = 0,
        dry_run: bool = False,
        tools: Sequence[object] = (),
    ) -> UndoResult:
        """Take back a thread's writes, newest first. Each undo runs at most once.

        If this process dies meanwhile, a worker finishes the rest. The model is told at its next
        turn.

        Args:
            thread: The conversation whose writes to undo.
            tenant: Its tenant.
            by: Who undoes, for the log.
            after: A position in the log. Only the writes after it are undone.
            dry_run: Whether only to say what would be undone.
            tools: The tools that `compensable` names, if no agent of this gate has them.

        Returns:
            The writes that were `undone`, and those that are `left`, each with its reason.

        Raises:
            Malformed: If a name is not valid, or `after` is no position.
        """
        order = undoing.Order(tenant=tenant, thread=thread, by=by, after_record=after)
        if acting_for.get() is not None:
            raise MnemoError("A contract's repair cannot undo a thread. Use brief.unwind.")
        if not self._committer.store.glance(tenant, lambda reader: reader.has_thread(thread)):
            logger.warning("Nothing is undone: the tenant %r has no such thread.", tenant)
        if dry_run:
            return undoing.rehearse(self._committer, order)
        return undoing.undo(self._committer, Hosts.outbox_tools(self, tools), order)

    async def aundo(
        self,
        thread: str,
        *,
        tenant: str = DEFAULT_TENANT,
        by: str,
        after: int = 0,
        dry_run: bool = False,
        tools: Sequence[object] = (),
    ) -> UndoResult:
        """Do as `undo` does, without blocking the event loop. An async undo runs on that loop.

        Args:
            thread: The conversation whose writes to undo.
            tenant: Its tenant.
            by: Who undoes, for the log.
            after: A position in the log. Only the writes after it are undone.
            dry_run: Whether only to say what would be undone.
            tools: The tools that `compensable` names, if no agent of this gate has them.

        Returns:
            The writes that were `undone`, and those that are `left`.

        Raises:
            Malformed: If a name is not valid, or `after` is no position.
        """
        undo = partial(self.undo, thread, tenant=tenant, by=by, after=after)
        return await in_own_thread(partial(undo, dry_run=dry_run, tools=tools))

    def mark(self, name: str, *, tenant: str = DEFAULT_TENANT) -> Verdict:
        """Make the present state a restore point.

        Args:
            name: Its name. One that is used again moves to here.
            tenant: Whose state it is.

        Returns:
            The verdict that records it.

        Raises:
            Malformed: If `tenant` is no name.
        """
        return self._committer.write(
            lambda transaction: transaction.mark(check_tenant(tenant), name)
        )

    def rollback(
        self, name: str, *, tenant: str = DEFAULT_TENANT, scope: str | Sequence[str] | None = None
    ) -> Verdict | None:
        """Propose going back to a restore point. Observations stay, since they are facts.

        Args:
            name: The restore point's name.
            tenant: Whose state it is.
            scope: The only entities to take back, by name or pattern. By default it is all of them.

        Returns:
            The verdict, or None if nothing has changed since.

        Raises:
            Malformed: If there is no such restore point.
        """
        only = None if scope is None else listed(scope)

        def propose(reader: Reader) -> Proposed | None:
            return unwinding.back_to(unwinding.position_of(name, reader), only, reader)

        return self._undo(tenant, propose)

    def unwind(self, group: str, *, tenant: str = DEFAULT_TENANT) -> Verdict | None:
        """Propose compensating all the steps of a group, dependents first.

        Args:
            group: The group that the steps were proposed in.
            tenant: Whose steps they are.

        Returns:
            The verdict, or None if no step of the group is effective.

        Raises:
            Malformed: If `tenant` is no name.
        """

        def propose(reader: Reader) -> Proposed | None:
            steps = unwinding.unwinding(reader.group(name_or_none(group) or ""))
            return unwinding.as_proposal(steps, tenant)

        return self._undo(tenant, propose)

    # Halting

    def halt(
        self, *tools: str, tenant: str | None = None, by: str, message: str | None = None
    ) -> Verdict:
        """Stop writes now, in every process that shares the store.

        From its commit on they are rejected as `halted`, in shadow too, and the outbox holds its
        effects. Reads, writes that have begun and an operator's undo go on.

        Args:
            *tools: The names or patterns of the tools to stop. By default, every write is stopped.
            tenant: The only tenant to stop. By default, every tenant.
            by: Who halts, for the log.
            message: What the model is told, besides that it must stop and tell the user.

        Returns:
            The verdict that records it.

        Raises:
            Malformed: If a name or the message is not valid.
        """
        verdict = switch(self._committer, halts.request_for("halt", tools, tenant, by, message))
        assert verdict is not None
        return verdict

    def lift_halt(self, *tools: str, tenant: str | None = None, by: str) -> Verdict | None:
        """Let writes go on. With no tools and no tenant, it lifts every halt.

        Args:
            *tools: Lift only the halts that were given just these tools.
            tenant: Lift only the halts that were given this tenant.
            by: Who lifts, for the log.

        Returns:
            The verdict that records it, or None if no halt was in force.

        Raises:
            Malformed: If halts are in force, and none of them is the one that is named.
        """
        return switch(self._committer, halts.request_for("lift", tools, tenant, by))

    # Forgetting

    def erase(
        self,
        *,
        thread: str | None = None,
        caller: str | None = None,
        entity: str | None = None,
        tenant: str = DEFAULT_TENANT,
        by: str,
        keep: Iterable[str] = (),
        dry_run: bool = False,
    ) -> Erasure:
        """Erase one subject's data for good, and log that. No rule is loosened by it.

        Its escalations that wait for a person are withdrawn. Name exactly one subject.

        Args:
            thread: A conversation to erase.
            caller: A person to erase, with the threads that are theirs alone.
            entity: An entity to erase, with the calls and proposals that were about it.
            tenant: The subject's tenant.
            by: Who erases, for the log.
            keep: The entities' fields to leave, since they are not personal and a rule reads them.
            dry_run: Whether only to say what would be erased.

        Returns:
            What was erased. It is false, and a warning is logged, if nothing matched.

        Raises:
            Malformed: If not exactly one subject is named, or `by` names nobody.
            MnemoError: If an effect of the subject is unsettled, or a contract needs it.
        """
        subject = forgetting.subject_of(tenant, thread=thread, caller=caller, entity=entity)
        erasure = forgetting.erase(self._committer, subject, by, keep, dry_run=dry_run)
        if not erasure:
            logger.warning("Nothing is erased: the tenant %r has no such %s.", tenant, subject.kind)
        return erasure

    async def aerase(
        self,
        *,
        thread: str | None = None,
        caller: str | None = None,
        entity: str | None = None,
        tenant: str = DEFAULT_TENANT,
        by: str,
        keep: Iterable[str] = (),
        dry_run: bool = False,
    ) -> Erasure:
        """Do as `erase` does, without blocking the event loop.

        Args:
            thread: A conversation to erase.
            caller: A person to erase, with the threads that are theirs alone.
            entity: An entity to erase, with the calls and proposals that were about it.
            tenant: The subject's tenant.
            by: Who erases, for the log.
            keep: The entities' fields to leave.
            dry_run: Whether only to say what would be erased.

        Returns:
            What was erased.

        Raises:
            Malformed: If not exactly one subject is named, or `by` names nobody.
            MnemoError: If an effect of the subject is unsettled, or a contract needs it.
        """
        erase = partial(self.erase, thread=thread, caller=caller, entity=entity, tenant=tenant)
        return await ASYNC.store(partial(erase, by=by, keep=keep, dry_run=dry_run))

    def prune(
        self,
        *,
        older_than: timedelta,
        by: str | None = None,
        dry_run: bool = False,
        progress: Callable[[Pruning], object] | None = None,
    ) -> Pruning:
        """Drop every tenant's old history, in short batches. No rule is loosened by it.

        It keeps the present, and whatever is unsettled, open, depended on or inside a limit's
        window. It may be stopped at any moment, and run again.

        Args:
            older_than: The age from which history goes, by the gate's clock.
            by: Who prunes, for the log.
            dry_run: Whether only to count what would go.
            progress: Called after each batch, with the counts so far.

        Returns:
            How much has gone.

        Raises:
            Malformed: If the age is no `timedelta` from a second to a hundred years.
        """
        return forgetting.prune(self._committer, older_than, by, progress, dry_run=dry_run)

    def _request(self, proposal: object, dispatch: bool) -> Request:
        request = self._committer.parse(proposal)
        mandate = acting_for.get()
        if dispatch or mandate:
            return replace(request, dispatch=dispatch, mandate=mandate)
        return request

    def _observation(
        self,
        entity: str,
        state: str | None,
        data: Data | None,
        event_id: str | None,
        tenant: str,
        observed_at: datetime | None,
    ) -> _Work:
        facts = {"entity": entity, "state": state, "data": {} if data is None else data}
        origin = {"event_id": event_id, "tenant": tenant, "observed_at": observed_at}
        request = parsing.for_observation(facts | origin, self._committer.constraints())
        return lambda transaction: transaction.observe(request)

    def _undo(self, tenant: str, propose: Callable[[Reader], Proposed | None]) -> Verdict | None:
        def work(transaction: Transaction) -> Verdict | None:
            proposal = propose(transaction.reader(check_tenant(tenant)))
            if proposal is None:
                return None
            request = self._request(proposal, False)
            return transaction.admit(replace(request, is_operators=request.mandate is None))

        return self._committer.write(work)


def committer_of(gate: Gate) -> Committer:
    """The inside of a gate, for the library's own layers."""
    if not isinstance(gate, Gate):
        raise PolicyError(f"The first argument must be a Gate, not a {type(gate).__name__}.")
    return gate._committer


def switch(committer: Committer, request: Request) -> Verdict | None:
    """Commit a halt, or its lifting."""
    if acting_for.get() is not None:
        raise MnemoError("A contract's repair cannot halt or lift. Only an operator can.")
    return committer.write(lambda transaction: transaction.switch(request))


def _answer(verdict_id: str, word: Word, by: str | None, message: str | None = None) -> _Work:
    return lambda transaction: transaction.answer(verdict_id, word, by, message)


def _settlement(effect_id: str, report: Report) -> _Work:
    def work(transaction: Transaction) -> Verdict:
        effect = transaction.effect(name_or_none(effect_id) or "")
        if effect is None:
            raise Malformed(f"There is no effect {effect_id!r:.60}. `mnemo effects` lists them.")
        return transaction.report(effect, report)

    return work


def _decide(committer: Committer, name: str, word: str, tenant: str, by: str | None) -> Verdict:
    if word not in ("retry", "release"):
        raise Malformed(f"A decision is 'retry' or 'release', not {word!r:.60}.")
    return committer.write(
        lambda transaction: transaction.decide(check_tenant(tenant), name, word, by=by)
    )


# For an operator, who has the store and not the policy


def settle_without_policy(db: Location, effect_id: str, report: Report) -> Verdict:
    """Do as `Gate.settle` does."""
    with Log(db) as log:
        return _blank(log, log.record(effect_id)).write(_settlement(effect_id, report))


def answer_without_policy(
    db: Location, verdict_id: str, word: Word, by: str | None, message: str | None
) -> Verdict:
    """Do as `Gate.approve` or `Gate.reject` does."""
    with Log(db) as log:
        return _blank(log, log.verdict(verdict_id)).write(_answer(verdict_id, word, by, message))


def decide_without_policy(
    db: Location, name: str, word: str, tenant: str, by: str | None
) -> Verdict:
    """Do as `Gate.decide` does, or approve the remedy that a contract waits on."""
    with Log(db) as log:
        contract = log.contract(name, tenant=tenant)
        committer = _blank(log, log.record(contract.settled_by) if contract else None)
        if word == "approve" and contract:
            return committer.write(_answer(contract.verdict or "", "approved", by))
        return _decide(committer, name, "retry" if word == "approve" else word, tenant, by)


@contextmanager
def without_policy(db: Location) -> Iterator[Committer]:
    """Open a store that exists, for what an operator can do to it under no policy."""
    with Log(db) as log:
        yield _blank(log, None)


def _blank(log: Log, about: Record | Verdict | None) -> Committer:
    """A committer with no rules. Its verdicts name the policy of what they are `about`."""
    blank = Constraints("", stands_for=about.policy if about else "unknown")
    return Committer(Store(database_of(log)), lambda: blank)
