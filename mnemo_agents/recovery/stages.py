"""The stages of a repair. Each starts from the store alone, so a crash loses none."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from mnemo_agents.admission import lifecycle, parsing, unwinding
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.parsing import Request
from mnemo_agents.admission.unwinding import affected_region
from mnemo_agents.commit import Transaction, acting_for
from mnemo_agents.effects.leases import kept_alive
from mnemo_agents.effects.waiting import commit_when_unblocked
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.contract import AWAKE, Contract, Mandate, Move
from mnemo_agents.model.data import fields_of
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.contracts import ContractSpec
from mnemo_agents.recovery.brief import Brief
from mnemo_agents.store import agenda
from mnemo_agents.store.leases import new_owner
from mnemo_agents.store.reader import Reader

_HISTORY = 10


class Stages:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._committer = committer_of(gate)
        self._database = self._committer.database

    def next_due(self, tenant: str | None) -> tuple[str, str] | None:
        policy, now = self._committer.constraints().name, self._committer.now()
        with self._database.reading() as session:
            return agenda.next_due(session, policy, now, tenant)

    def seconds_until_due(self, tenant: str | None) -> float | None:
        with self._database.reading() as session:
            wake_at = agenda.next_wake(session, self._committer.constraints().name, tenant)
        return None if wake_at is None else max(0.0, wake_at - self._committer.now().timestamp())

    def watch(self, tenant: str, name: str) -> Move | Contract:
        return self._committer.write(lambda transaction: transaction.watch(tenant, name))

    def admit_move(self, tenant: str, move: Move) -> Verdict:
        verdict = self._committer.write(lambda transaction: transaction.advance(tenant, move))
        if verdict.outcome == "admitted" and move.state == "escalated":
            _tell_operator(move.contract, move.cause)
        return verdict

    def clause(self, contract: Contract) -> ContractSpec:
        return self._committer.constraints().clauses[contract.clause]

    @contextmanager
    def continuing(self, contract: Contract) -> Iterator[bool]:
        """Holds whatever is proposed in here to the contract. False if another worker has it."""
        lease: dict[str, Any] = {
            "tenant": contract.tenant,
            "contract": contract.name,
            "owner": new_owner(),
        }
        if not self._database.write(partial(agenda.claim, **lease)):
            yield False
            return
        token = acting_for.set(Mandate(contract.tenant, contract.name, contract.ticket))
        try:
            with kept_alive(self._database, lease["owner"], partial(agenda.renew, **lease)):
                yield True
        finally:
            acting_for.reset(token)
            self._database.write(partial(agenda.release, **lease))

    def brief(self, contract: Contract) -> Brief:
        log, clause, tenant = self._gate.log, self.clause(contract), contract.tenant
        region = None
        if clause.affected is not None:
            request = parsing.for_contract(tenant, contract.name)
            with self._database.reading() as session:
                constraints, now = self._committer.constraints(), self._committer.now()
                draft = Draft(request, Reader(session, tenant), constraints, now)
                region = tuple(affected_region(contract, clause, draft)[0])

        def unwind(entities: Any) -> list[dict[str, Any]]:
            with self._database.reading() as session:
                return unwinding.with_dependents(entities, Reader(session, tenant))

        last = log.verdict(contract.verdict) if contract.verdict else None
        with self._database.reading() as session:
            remedies = agenda.latest_remedies(session, tenant, contract.signature, _HISTORY)
        return Brief(
            contract=contract,
            view=self._gate.view(tenant=tenant),
            pending=tuple(filter(None, map(log.record, contract.pending))),
            region=region,
            feedback=last.reasons if last and last.outcome == "rejected" else (),
            history=tuple(filter(None, map(log.verdict, remedies))),
            limits=_limits(clause),
            _unwind=unwind,
        )

    def approved_remedy(self, contract: Contract) -> Mapping[str, Any] | None:
        verdict = self._gate.log.verdict(contract.verdict or "") if contract.approved else None
        return verdict.proposal if verdict else None

    def request(self, mandate: Mandate, candidate: object, problem: str | None = None) -> Request:
        """The candidate as a request. Its key, tenant and group are the contract's to give."""
        given = {"steps": candidate} if isinstance(candidate, list | tuple) else candidate
        given = given if isinstance(given, Mapping) else fields_of(given) or {"steps": given}
        contract = self._gate.log.contract(mandate.contract, tenant=mandate.tenant)
        own = {"key": mandate.ticket, "tenant": mandate.tenant, "proposer": mandate.contract}
        proposal = {**given, **own, "group": contract.group if contract else None}
        request = self._committer.parse(proposal)
        problems = (parsing.malformed(problem),) if problem else request.problems
        return replace(request, dispatch=True, problems=problems)

    def admit_remedy(self, mandate: Mandate, candidate: object, problem: str | None) -> Verdict:
        request = self.request(mandate, candidate, problem)

        def work(transaction: Transaction, patient: bool) -> Verdict:
            return transaction.remedy(request, replace(mandate, purpose="remedy"), patient=patient)

        verdict = commit_when_unblocked(self._committer, work, threading.Event())
        if verdict.outcome == "escalated":
            _tell_operator(mandate.contract, f"Its remedy {verdict.id} needs approval.")
        return verdict

    def escalate(self, mandate: Mandate, why: str) -> Verdict | None:
        """Hand the contract to a person, after a rollback if it declares one."""

        def work(transaction: Transaction) -> Verdict | None:
            source = Reader(transaction.session, mandate.tenant)
            contract = source.contract(mandate.contract)
            if contract is None or contract.state not in AWAKE or contract.ticket != mandate.ticket:
                return None
            # A failure that came in meanwhile has rounds of its own.
            if lifecycle.uncovered(source.pending(contract.name), contract.pending):
                return None
            told = (
                self._roll_back(transaction, source, contract)
                if self.clause(contract).rollback
                else ""
            )
            cause = f"{contract.cause} {why} {told}".strip()
            return transaction.decide(contract.tenant, contract.name, "escalate", cause=cause)

        if verdict := self._committer.write(work):
            _tell_operator(mandate.contract, verdict.proposal["cause"])
        return verdict

    def _roll_back(self, transaction: Transaction, source: Reader, contract: Contract) -> str:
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


def _limits(clause: ContractSpec) -> str:
    limits = [f"Edit at most {clause.radius} entities."] if clause.radius else []
    limits += (
        f"Move {name} by at most {most:g} in all." for name, most in clause.displacement.items()
    )
    return " ".join(limits)


def _tell_operator(contract: str, why: str | None) -> None:
    logger.warning("Contract %s needs a person: %s See `mnemo contracts`.", contract, why)
