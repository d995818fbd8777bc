"""The stages of a repair. Each starts from the store alone, so a crash loses none."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mnemo_agents.admission import lifecycle, parsing, unwinding
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.parsing import Request
from mnemo_agents.admission.unwinding import affected_region
from mnemo_agents.commit import Transaction, acting_for
from mnemo_agents.concurrency import BLOCKING, run_blocking
from mnemo_agents.effects.leases import heartbeat
from mnemo_agents.effects.waiting import Progress, commit_when_unblocked
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.contract import AWAKE, Contract, Mandate, Move
from mnemo_agents.model.data import fields_of
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.contracts import ContractSpec
from mnemo_agents.recovery.brief import Brief
from mnemo_agents.store.leases import new_owner
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.store import Lease

_HISTORY = 10

_SECONDS_WHILE_HALTED = 5.0


class Stages:
    """The stages of a repair, which any host can string together. They only propose."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._committer = committer_of(gate)
        self._store = self._committer.store

    def next_due(self, tenant: str | None) -> tuple[str, str] | None:
        """The tenant and the name of the most urgent contract that needs a look.

        While all of a tenant's writes are halted, a remedy could only use up its contract's rounds.
        """
        halted = [halt.tenant for halt in self._store.halts() if halt.stops_every_tool]
        if None in halted:
            return None
        policy, now = self._committer.constraints().name, self._committer.now()
        return self._store.next_due_contract(policy, now, tenant, list(filter(None, halted)))

    def seconds_until_due(self, tenant: str | None) -> float | None:
        """How long until some contract needs a look, if time alone can bring that about."""
        wake_at = self._store.next_wake(self._committer.constraints().name, tenant)
        if wake_at is None:
            return None
        # What a halt keeps waiting stays due, and must not be looked for without a pause.
        least = _SECONDS_WHILE_HALTED if self._store.halts() else 0.0
        return max(least, wake_at - self._committer.now().timestamp())

    def watch(self, tenant: str, name: str) -> Move | Contract:
        """Look at a contract, and give the move that it is due, or else the contract."""
        return self._committer.write(lambda transaction: transaction.watch(tenant, name))

    def admit_move(self, tenant: str, move: Move) -> Verdict:
        """Propose a change of a contract's state, which the gate works out again for itself."""
        verdict = self._committer.write(lambda transaction: transaction.advance(tenant, move))
        if verdict.outcome == "admitted" and move.state == "escalated":
            _tell_operator(move.contract, move.cause)
        return verdict

    def spec(self, contract: Contract) -> ContractSpec:
        """The declaration that the contract is an instance of."""
        return self._committer.constraints().contract_specs[contract.clause]

    @contextmanager
    def continuing(self, contract: Contract) -> Iterator[bool]:
        """Hold whatever is proposed in here to the contract. False if another worker has it."""
        place = contract.tenant, contract.name
        lease = Lease(new_owner(), contract=place)
        if not self._store.claim_contract(*place, lease.owner):
            yield False
            return
        token = acting_for.set(Mandate(contract.tenant, contract.name, contract.ticket))
        heartbeat.hold(self._store, lease)
        try:
            yield True
        finally:
            heartbeat.release(self._store, lease)
            acting_for.reset(token)
            self._store.release_contract(*place, lease.owner)

    def brief(self, contract: Contract) -> Brief:
        """Gather all that the contract's continuation is given."""
        log, spec, tenant = self._gate.log, self.spec(contract), contract.tenant
        region = None
        if spec.affected is not None:
            request = parsing.for_contract(tenant, contract.name)
            with self._store.snapshot(tenant) as reader:
                constraints, now = self._committer.constraints(), self._committer.now()
                draft = Draft(request, reader, constraints, now)
                region = tuple(affected_region(contract, spec, draft)[0])

        def unwind(entities: Sequence[str]) -> list[dict[str, Any]]:
            with self._store.snapshot(tenant) as reader:
                return unwinding.with_dependents(entities, reader)

        last = log.verdict(contract.verdict) if contract.verdict else None
        remedies = self._store.latest_remedies(tenant, contract.signature, _HISTORY)
        return Brief(
            contract=contract,
            view=self._gate.view(tenant=tenant),
            pending=tuple(filter(None, map(log.record, contract.pending))),
            region=region,
            feedback=last.reasons if last and last.outcome == "rejected" else (),
            history=tuple(filter(None, map(log.verdict, remedies))),
            limits=_limits(spec),
            _unwind=unwind,
        )

    def approved_remedy(self, contract: Contract) -> Mapping[str, Any] | None:
        """The remedy that a person has approved, which is sent again as it was."""
        verdict = self._gate.log.verdict(contract.verdict or "") if contract.approved else None
        return verdict.proposal if verdict else None

    def request(self, mandate: Mandate, candidate: object, problem: str | None = None) -> Request:
        """Make a request of the candidate. The contract gives its key, tenant and group."""
        given = {"steps": candidate} if isinstance(candidate, list | tuple) else candidate
        given = given if isinstance(given, Mapping) else fields_of(given) or {"steps": given}
        contract = self._gate.log.contract(mandate.contract, tenant=mandate.tenant)
        own = {"key": mandate.ticket, "tenant": mandate.tenant, "proposer": mandate.contract}
        proposal = {**given, **own, "group": contract.group if contract else None}
        request = self._committer.parse(proposal)
        problems = (parsing.malformed(problem),) if problem else request.problems
        return replace(request, dispatch=True, problems=problems)

    def admit_remedy(self, mandate: Mandate, candidate: object, problem: str | None) -> Verdict:
        """Propose a continuation's answer. `problem` says why it is no remedy, if it is none."""
        request = self.request(mandate, candidate, problem)

        as_remedy = replace(mandate, purpose="remedy")

        def attempt(progress: Progress) -> Verdict:
            def work(transaction: Transaction) -> Verdict:
                return transaction.remedy(request, as_remedy, may_wait=progress.may_wait)

            return self._committer.try_write(work, progress.loaded)

        verdict = run_blocking(commit_when_unblocked(self._committer, attempt, BLOCKING))
        if verdict.outcome == "escalated":
            _tell_operator(mandate.contract, f"Its remedy {verdict.id} needs approval.")
        return verdict

    def escalate(self, mandate: Mandate, why: str) -> Verdict | None:
        """Hand the contract to a person, after a rollback if it declares one."""

        def work(transaction: Transaction) -> Verdict | None:
            source = transaction.reader(mandate.tenant)
            contract = source.contract(mandate.contract)
            if contract is None or contract.state not in AWAKE or contract.ticket != mandate.ticket:
                return None
            # A failure that came in meanwhile has rounds of its own.
            if lifecycle.uncovered(source.pending(contract.name), contract.pending):
                return None
            told = (
                self._roll_back(transaction, source, contract)
                if self.spec(contract).rollback
                else ""
            )
            cause = f"{contract.cause} {why} {told}".strip()
            return transaction.decide(contract.tenant, contract.name, "escalate", cause=cause)

        if verdict := self._committer.write(work):
            _tell_operator(mandate.contract, verdict.proposal["cause"])
        return verdict

    def _roll_back(self, transaction: Transaction, source: Reader, contract: Contract) -> str:
        """Propose going back to the contract's restore point, and say what came of it."""
        try:
            if contract.restore_point is not None:
                position = unwinding.position_of(contract.restore_point, source)
            else:
                settled = source.record(contract.settled_by)
                position = settled.position if settled else 0
            proposal = unwinding.back_to(position, contract.scope, source)
        except Malformed as problem:
            return f"It could not be rolled back: {problem}"
        if proposal is None:
            return "Nothing has changed since its restore point."
        mandate = Mandate(contract.tenant, contract.name, contract.ticket, "rollback")
        verdict = transaction.admit(
            replace(parsing.for_proposal(proposal, transaction.constraints), mandate=mandate)
        )
        if verdict.outcome == "admitted":
            return f"It was rolled back to its restore point by {verdict.id}."
        return f"Its rollback {verdict.id} was {verdict.outcome}: {verdict.reasons[0].message}"


def _limits(spec: ContractSpec) -> str:
    limits = [f"Edit at most {spec.radius} entities."] if spec.radius else []
    limits += (
        f"Move {name} by at most {most:g} in all." for name, most in spec.displacement.items()
    )
    if spec.beyond_scope == "escalate":
        limits.append("If nothing less will do, propose a wider remedy, and a person will decide.")
    return " ".join(limits)


def _tell_operator(contract: str, why: str | None) -> None:
    logger.warning("Contract %s needs a person: %s See `mnemo contracts`.", contract, why)
