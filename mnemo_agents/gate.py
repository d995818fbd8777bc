"""`Gate`, the object that users hold."""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, Literal, Self

from mnemo_agents.admission import inbox, parsing, unwinding
from mnemo_agents.admission.loading import Unloaded
from mnemo_agents.admission.parsing import Request
from mnemo_agents.commit import Clock, Committer, Transaction, acting_for
from mnemo_agents.model.approval import Approval, Word
from mnemo_agents.model.data import Data
from mnemo_agents.model.effect import Report
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none
from mnemo_agents.model.proposal import Proposal
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.checking import listed
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.policy import Policy, constraints_of, default_policy
from mnemo_agents.store import reader
from mnemo_agents.store.database import Database
from mnemo_agents.store.engines import DEFAULT_LOCATION, Location
from mnemo_agents.store.log import Log, database_of
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.view import StoredView

Proposed = Proposal | Mapping[str, Any]


class Gate:
    """Judges proposals against a policy, and commits the admitted ones to the store at `db`.

    With no policy, every tool is a write: logged, and run at most once.

    `db` is a SQLAlchemy URL or Engine, or the path of a SQLite file. A gate in `shadow` records
    what it would have rejected, and blocks nothing. Threads and processes can share a store.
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
        database = Database(db, create=True)
        self.policy = policy
        self.log = Log(database)
        self._committer = Committer(database, lambda: constraints_of(policy), clock, shadow=shadow)

    def __repr__(self) -> str:
        return f"<Gate of {self.policy.name} at {self._committer.database.name}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.log.close()

    def submit(self, proposal: Proposed, *, dispatch: bool = False) -> Verdict:
        """Judge a proposal and store the verdict. Bad input is a `malformed` verdict.

        With `dispatch`, each step that is bound to a tool is staged in the outbox, for a worker.
        """
        request = self._request(proposal, dispatch)
        return self._committer.write(lambda transaction: transaction.admit(request), request)

    async def asubmit(self, proposal: Proposed, *, dispatch: bool = False) -> Verdict:
        return await asyncio.to_thread(self.submit, proposal, dispatch=dispatch)

    def dry_run(self, proposal: Proposed, *, dispatch: bool = False) -> Verdict:
        """What `submit` would say now. Nothing is stored, not even what a loader fetches.

        The verdict's `id` is empty, unless the key has been admitted already.
        """
        request = self._request(proposal, dispatch)

        def work(transaction: Transaction) -> Verdict:
            verdict = transaction.admit(request)
            return replace(verdict, id="") if verdict in transaction.verdicts else verdict

        return self._committer.rehearse(work)

    def submit_many(
        self, proposals: Iterable[Proposed], *, dispatch: bool = False
    ) -> list[Verdict]:
        """As `submit` for each in turn, in one commit. A loader that must run splits the commit."""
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
        """Admit a fact about the world. No rule judges it, and no proposal can withdraw it.

        An `event_id` is taken once. With `observed_at`, a late report overwrites nothing newer.
        """
        facts = {"entity": entity, "state": state, "data": {} if data is None else data}
        origin = {"event_id": event_id, "tenant": tenant, "observed_at": observed_at}
        request = parsing.for_observation(facts | origin, self._committer.constraints())
        return self._committer.write(lambda transaction: transaction.observe(request))

    def approve(self, verdict_id: str, *, by: str | None = None) -> Verdict:
        """Record a person's approval of an escalated proposal, which can then be sent again.

        A contract's remedy is sent again by the recovery loop.
        """
        return self._committer.write(
            lambda transaction: transaction.answer(verdict_id, "approved", by)
        )

    def reject(
        self, verdict_id: str, *, by: str | None = None, message: str | None = None
    ) -> Verdict:
        """Record a person's refusal, with a `message` for the model. The first decision stands."""
        return self._committer.write(
            lambda transaction: transaction.answer(verdict_id, "rejected", by, message)
        )

    def approvals(self, *, tenant: str | None = None) -> list[Approval]:
        """What waits for a person, oldest first."""
        return self.log.approvals(tenant=tenant, now=self._committer.now())

    def settle(
        self,
        effect_id: str,
        ending: Literal["done", "failed", "retry"],
        *,
        result: str | None = None,
        by: str | None = None,
    ) -> Verdict:
        """Say how an effect in doubt ended, which frees its scope and compensates a failure.

        `retry` says that it did not happen, and puts it back in the outbox.
        """
        return _settle(self._committer, effect_id, inbox.settlement(ending, result, by))

    def decide(
        self,
        contract: str,
        decision: Literal["retry", "release"],
        *,
        tenant: str = DEFAULT_TENANT,
        by: str | None = None,
    ) -> Verdict:
        """A person's word: give an escalated contract its rounds again, or discharge any."""
        return _decide(self._committer, contract, decision, tenant, by)

    def mark(self, name: str, *, tenant: str = DEFAULT_TENANT) -> Verdict:
        """Make the present state a restore point. A name that is used again moves to here."""
        return self._committer.write(lambda transaction: transaction.mark(_tenant(tenant), name))

    def rollback(
        self, name: str, *, tenant: str = DEFAULT_TENANT, scope: str | Sequence[str] | None = None
    ) -> Verdict | None:
        """Propose going back to a restore point. Observations stay. None if nothing has changed."""
        only = None if scope is None else listed(scope)
        return self._undo(
            tenant,
            lambda source: unwinding.back_to(unwinding.position_of(name, source), only, source),
        )

    def unwind(self, group: str, *, tenant: str = DEFAULT_TENANT) -> Verdict | None:
        """Propose compensating a group's steps, dependents first. None if none is effective."""

        def propose(source: Reader) -> Proposed | None:
            steps = unwinding.unwinding(source.group(name_or_none(group) or ""))
            return unwinding.as_proposal(steps, tenant)

        return self._undo(tenant, propose)

    def view(self, *, tenant: str = DEFAULT_TENANT, at: int | None = None) -> View:
        """A tenant's effective state: live, or as it was once the record at `at` was written."""
        committer = self._committer
        initial = {name: m.initial for name, m in committer.constraints().machines.items()}
        return StoredView(committer.database, tenant, at, initial, committer.now())

    def _request(self, proposal: object, dispatch: bool) -> Request:
        request = self._committer.parse(proposal)
        mandate = acting_for.get()
        return (
            replace(request, dispatch=dispatch, mandate=mandate) if dispatch or mandate else request
        )

    def _undo(self, tenant: str, propose: Callable[[Reader], Proposed | None]) -> Verdict | None:
        def work(transaction: Transaction) -> Verdict | None:
            proposal = propose(Reader(transaction.session, _tenant(tenant)))
            return transaction.admit(self._request(proposal, False)) if proposal else None

        return self._committer.write(work)


def committer_of(gate: Gate) -> Committer:
    if not isinstance(gate, Gate):
        raise PolicyError(f"The first argument must be a Gate, not a {type(gate).__name__}.")
    return gate._committer


def settle_without_policy(db: Location, effect_id: str, report: Report) -> Verdict:
    with Log(db) as log:
        return _settle(_blank(log, log.record(effect_id)), effect_id, report)


def answer_without_policy(
    db: Location, verdict_id: str, word: Word, by: str | None, message: str | None
) -> Verdict:
    with Log(db) as log:
        committer = _blank(log, log.verdict(verdict_id))
        return committer.write(
            lambda transaction: transaction.answer(verdict_id, word, by, message)
        )


def decide_without_policy(
    db: Location, name: str, word: str, tenant: str, by: str | None
) -> Verdict:
    with Log(db) as log:
        contract = log.contract(name, tenant=tenant)
        committer = _blank(log, log.record(contract.settled_by) if contract else None)
        if word == "approve" and contract:
            return committer.write(
                lambda transaction: transaction.answer(contract.verdict or "", "approved", by)
            )
        return _decide(committer, name, "retry" if word == "approve" else word, tenant, by)


def _blank(log: Log, about: Record | Verdict | None) -> Committer:
    """For an operator, who has the store alone. Their verdict names the policy of its subject."""
    blank = Constraints("", stands_for=about.policy if about else "unknown")
    return Committer(database_of(log), lambda: blank)


def _decide(committer: Committer, name: str, word: str, tenant: str, by: str | None) -> Verdict:
    if word not in ("retry", "release"):
        raise Malformed(f"A decision is 'retry' or 'release', not {word!r:.60}.")
    return committer.write(
        lambda transaction: transaction.decide(_tenant(tenant), name, word, by=by)
    )


def _tenant(name: str) -> str:
    if name_or_none(name) is None:
        raise Malformed(f"{name!r:.60} is not a tenant's name. Pass it as plain text.")
    return name


def _settle(committer: Committer, effect_id: str, report: Report) -> Verdict:
    def work(transaction: Transaction) -> Verdict:
        effect = reader.effect_by_id(transaction.session, name_or_none(effect_id) or "")
        if effect is None:
            raise Malformed(f"There is no effect {effect_id!r:.60}. `mnemo effects` lists them.")
        return transaction.report(effect, report)

    return committer.write(work)
