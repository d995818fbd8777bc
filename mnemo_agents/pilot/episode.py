"""One proposer's rounds at one episode."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from mnemo_agents.admission.unwinding import effective_steps
from mnemo_agents.effects.outbox import Outbox
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph.tool_gate import OutboxTools
from mnemo_agents.model.contract import AWAKE, Contract, Mandate, Move
from mnemo_agents.model.errors import Malformed, MnemoError
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.replies import json_in
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.pilot.asking import Asker
from mnemo_agents.pilot.packs import Pack
from mnemo_agents.pilot.proposers import Prompt, Reply
from mnemo_agents.pilot.scenario import Scenario
from mnemo_agents.pilot.scorer import Attempt
from mnemo_agents.recovery.brief import explained
from mnemo_agents.recovery.stages import Stages

_WORTH_ANOTHER_TRY = ("rejected", "unreadable", "uncheckable", "truncated")
_MAX_REASONS = 20


class Episode:
    def __init__(
        self, scenario: Scenario, gate: Gate, pack: Pack, tenant: str, number: int
    ) -> None:
        self._scenario, self._gate, self._pack = scenario, gate, pack
        self._tenant, self._number = tenant, number
        self._committer, self._stages = committer_of(gate), Stages(gate)
        self._view = gate.view(tenant=tenant)

    def play(self, asker: Asker, label: str, rounds: int, *, structured: bool) -> Iterator[Attempt]:
        try:
            self._scenario.set_up(self._gate, self._tenant, self._number)
            prompt = replace(self._first_prompt(), schema=self._schema() if structured else None)
            for number in range(1, rounds + 1):
                reply = asker.ask(label, replace(prompt, round=number))
                attempt = Attempt(
                    label, self._number, number, "unasked", self._tenant, self._pack.hash
                )
                yield (attempt := self._judged(attempt, reply) if reply else attempt)
                if reply is None or attempt.outcome not in _WORTH_ANOTHER_TRY:
                    break
                told = self._pack.fill("feedback", reasons=attempt.detail)
                turns = (("assistant", reply.text.strip() or "(nothing)"), ("user", told))
                more = ({"role": role, "content": text} for role, text in turns)
                prompt = replace(prompt, messages=(*prompt.messages, *more))
            tools = OutboxTools(self._gate, self._scenario.tools(self._tenant))
            list(Outbox(self._committer, tools).drain(self._tenant))
        finally:
            self._scenario.finish(self._gate, self._tenant)

    def _schema(self) -> dict[str, Any]:
        fields = {
            "action": {"type": "string", "enum": ["repair", "reject", "observe"]},
            "steps": {"type": "array", "items": self._scenario.step_schema},
        }
        closed = {"required": list(fields), "additionalProperties": False}
        return {"type": "object", "properties": fields, **closed}

    def _first_prompt(self) -> Prompt:
        scenario = self._scenario
        values = {"situation": scenario.situation(self._view, self._number)}
        if scenario.task == "repair":
            values["contract"] = str(self._stages.brief(self._woken()))
        first = {"role": "user", "content": self._pack.fill(scenario.task, **values)}
        moves = scenario.moves(self._view, self._number)
        return Prompt(
            self._pack.fill("system"), (first,), self._number, seed=scenario.seed, moves=moves
        )

    def _woken(self) -> Contract:
        while due := self._stages.next_due(self._tenant):
            found = self._stages.watch(*due)
            if isinstance(found, Move):
                self._stages.admit_move(self._tenant, found)
            elif found.state in AWAKE:
                return found
        raise MnemoError(f"Episode {self._number} of {self._scenario.name} has nothing to repair.")

    def _judged(self, attempt: Attempt, reply: Reply) -> Attempt:
        tokens: dict[str, Any] = {
            "input_tokens": reply.input_tokens,
            "output_tokens": reply.output_tokens,
        }
        attempt = replace(attempt, seconds=reply.seconds or 0, **tokens)
        if reply.ending == "truncated":
            return replace(attempt, outcome="truncated", detail="The reply was cut short.")
        if reply.ending != "complete":
            return replace(attempt, outcome=reply.ending, detail=reply.text[:500])
        try:
            answer = json_in(reply.text, "action")
        except Malformed as problem:
            return replace(attempt, outcome="unreadable", detail=str(problem))
        action = str(answer["action"]).strip().lower()
        if action in ("reject", "observe"):
            return replace(attempt, outcome="declined", detail=action)
        proposal = self._scenario.proposal(answer, self._view) if action == "repair" else None
        if proposal is None:
            detail = 'It has no step that can be checked. Give "action": "repair", and "steps".'
            return replace(attempt, outcome="uncheckable", detail=detail)
        verdict = self._submit(
            {**proposal, "evidence": [*proposal.get("evidence", ()), f"pack:{attempt.pack}"]},
            attempt,
        )
        detail = "\n".join(f"- {explained(reason)}" for reason in verdict.reasons[:_MAX_REASONS])
        return replace(
            attempt,
            outcome=verdict.outcome,
            verdict=verdict.id,
            reasons=verdict.codes,
            detail=detail,
        )

    def _submit(self, proposal: dict[str, Any], attempt: Attempt) -> Verdict:
        if isinstance(proposal["steps"], list):
            proposal["steps"] = [self._with_record(step) for step in proposal["steps"]]
        if self._scenario.task == "plan":
            own = {"key": f"round-{attempt.round}", "tenant": self._tenant}
            return self._gate.submit(
                proposal | own | {"proposer": name_or_none(attempt.proposer)}, dispatch=True
            )
        contract = self._woken()
        return self._stages.admit_remedy(
            Mandate(self._tenant, contract.name, contract.ticket), proposal, None
        )

    def _with_record(self, step: Any) -> Any:
        """A reply names the entity whose last step it withdraws. Record ids differ in every run."""
        entity = name_or_none(step.get("compensates")) if isinstance(step, Mapping) else None
        if entity is None:
            return step
        with self._committer.store.snapshot(self._tenant) as reader:
            last = next(effective_steps(entity, reader), None)
        return {**step, "compensates": last.id} if last else step
