"""The gate's arm: the shipped gate on a real store, which is read back as plain rows."""

import json
import logging
from dataclasses import replace
from typing import Any, TypedDict

import sqlalchemy
from langgraph.graph import START, StateGraph
from pydantic import BaseModel, Field, StrictInt

from benchmarks.safety.cases import CAPACITY, LIMIT, MACHINES, Event
from benchmarks.safety.checker import Stored
from mnemo_agents import Assumption, Brief, Gate, Policy, recovery_branch
from mnemo_agents.testing import ScriptedModel, call

_ROWS = "SELECT * FROM mnemo_records WHERE entity NOT LIKE 'mnemo.%%' ORDER BY position"


class _Amount(BaseModel):
    amount: StrictInt = Field(gt=0)


class _Remedy(TypedDict):
    remedy: Any


def _policy() -> Policy:
    policy = Policy("safety")
    for name, edges in MACHINES.items():
        policy.machine(
            name, initial="new", actions={a: {old: new} for a, (old, new) in edges.items()}
        )
    for action in ("open", "amend"):
        policy.requires("order", action, schema=_Amount)
    policy.rule("order", "open", "amend", name="limit")(
        lambda step, _: step.data["amount"] <= LIMIT
    )
    policy.rule("seat", name="capacity")(lambda _, view: len(view.find("seat")) < CAPACITY)
    policy.requires("payment", "pay", once="invoice:{invoice}")
    policy.requires("van", "load", scopes="dock:{dock}")
    policy.writes("load_van", entity="van:{van}", action="load")
    policy.contract(
        "quiet",
        Assumption({"alarm:{@id}": {"state": "new"}}),
        on=("task", "guard"),
        scope="task:{@id}",
        protects="file:{@id}",
        expires=3600,
        rounds=1,
    )
    return policy


class Gated:
    def __init__(self, url: str) -> None:
        self._url, self._gate = url, Gate(_policy(), url)
        self._ids: dict[str, str] = {}
        # What a store does not keep of an event, by its verdict: its key, assumptions and sender.
        self._sent: dict[str, Event] = {}

    def send(self, event: Event) -> None:
        if event.action == "observe":
            data = {name: value for name, value in event.data.items() if name != "state"}
            verdicts = [self._gate.observe(event.entity, event.data["state"], data)]
        elif event.woken:
            verdicts = self._wake(event, *event.woken)
        else:
            verdicts = [self._gate.submit(self._proposal(event), dispatch=True)]
        for verdict in verdicts:
            self._sent.setdefault(verdict.id, event)
            if verdict.records:
                self._ids.setdefault(event.key, verdict.records[0].id)

    def _proposal(self, event: Event) -> dict[str, Any]:
        needs, target = (
            key and self._ids.get(key, key) for key in (event.depends_on, event.withdraws)
        )
        step: dict[str, Any] = {"entity": event.entity, "action": event.action, "data": event.data}
        step = (
            {"compensates": target}
            if event.action == "compensate"
            else step | {"depends_on": needs, "supersedes": target}
        )
        return {
            "key": event.key,
            "steps": [step],
            "assumes": {e: {"state": s} for e, s in event.assumes.items()},
        }

    def _wake(self, event: Event, contract: str, source: str) -> list[Any]:
        proposal, verdicts = self._proposal(event), []
        subgraph = StateGraph(_Remedy).add_node("act", lambda state: {"remedy": proposal})

        def directly(brief: Brief) -> None:
            verdicts.append(self._gate.submit(proposal))

        continuations: dict[str, Any] = {
            "function": lambda brief: proposal,
            "model": ScriptedModel(call("plan", steps=proposal["steps"])),
            "subgraph": subgraph.add_edge(START, "act").compile(),
            "direct": directly,
        }
        logging.disable(logging.WARNING)
        # Every other contract that is due goes to a person first, so that this one runs alone.
        recovery_branch(self._gate).invoke({})
        self._gate.decide(f"quiet/{contract}", "retry")
        recovery_branch(self._gate, {"quiet": continuations[source]}).invoke({})
        logging.disable(logging.NOTSET)
        woken = self._gate.log.contract(f"quiet/{contract}")
        return [*verdicts, *(self._gate.log.remedies(woken) if woken else ())]

    def stored(self) -> Stored:
        self._gate.close()
        with sqlalchemy.create_engine(
            self._url, poolclass=sqlalchemy.NullPool
        ).connect() as connection:
            rows = connection.exec_driver_sql(_ROWS).all()
            states = {
                r.entity: r.state
                for r in connection.exec_driver_sql("SELECT * FROM mnemo_entities")
            }
        keys, events = {row.id: self._sent[row.verdict_id].key for row in rows}, []
        for row in (row for row in rows if row.kind != "supersession"):
            details, data = json.loads(row.details), json.loads(row.data)
            gone = details.get("compensates") or next(iter(details.get("supersedes", ())), "")
            needed = next(iter(details.get("depends_on", ())), "")
            sent = replace(
                self._sent[row.verdict_id],
                entity=row.entity,
                action=row.action,
                withdraws=keys.get(gone),
            )
            data |= {"state": row.state_after} if row.kind == "observation" else {}
            events.append(replace(sent, data=data, depends_on=keys.get(needed, sent.depends_on)))
        return Stored(
            events, {name: state for name, state in states.items() if not name.startswith("mnemo.")}
        )
