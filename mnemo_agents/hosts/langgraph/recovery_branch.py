"""The recovery branch: watch, admit readiness, continue, admit the remedy, retry or escalate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, TypedDict

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import HumanMessage
from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda
from langgraph.errors import GraphBubbleUp
from langgraph.graph import END, START, StateGraph
from langgraph.graph.state import CompiledStateGraph
from langgraph.types import Command

from mnemo_agents.calls.plans import Planned
from mnemo_agents.concurrency import (
    Cancelled,
    awaited,
    has_async_caller,
    in_own_thread,
    is_cancelled,
)
from mnemo_agents.effects.outbox import Outbox
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph import positions, private
from mnemo_agents.hosts.langgraph.callbacks import VerdictTracer
from mnemo_agents.hosts.langgraph.messages import as_event
from mnemo_agents.hosts.langgraph.outbox import OutboxTools
from mnemo_agents.hosts.langgraph.plans import ask_model
from mnemo_agents.model.codec import clip, dumps, loads, plain
from mnemo_agents.model.contract import AWAKE, Contract, Mandate, Move
from mnemo_agents.model.data import freeze, sketch
from mnemo_agents.model.errors import Malformed, PolicyError, StoreError
from mnemo_agents.model.names import DEFAULT_TENANT
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.rules import Escalate
from mnemo_agents.recovery.brief import CONFIG_KEY, Brief
from mnemo_agents.recovery.stages import Stages
from mnemo_agents.rules import validation

Continuation = Callable[[Brief], Any] | Runnable[Any, Any]


class Continuations:
    """The continuations of one branch, by their contracts.

    A key is `name@version`, or a bare name for the latest version that the policy declares.
    """

    def __init__(self, given: Mapping[str, Continuation], constraints: Constraints) -> None:
        latest = {c.name: c.reference for found in constraints.opened_by.values() for c in found}
        self._by_reference: dict[str, Continuation] = {}
        for name, continuation in given.items():
            problem = f"The policy has no contract {name!r} for this continuation."
            validation.one_of(name, [*latest, *constraints.contract_specs], problem)
            if not isinstance(continuation, Runnable) and not callable(continuation):
                raise PolicyError(
                    f"The continuation of {name!r} must be a function, model or graph."
                )
            self._by_reference[latest.get(name, name)] = continuation

    def has(self, contract: Contract) -> bool:
        return contract.clause in self._by_reference

    def run(self, brief: Brief, constraints: Constraints, config: RunnableConfig) -> Planned:
        """Run a contract's continuation. If it raises, that is a failed round, and no more."""
        try:
            return _run(self._by_reference[brief.contract.clause], brief, constraints, config)
        except (GraphBubbleUp, StoreError, Cancelled):
            raise
        except Exception as error:
            logger.warning("The continuation of %s raised.", brief.contract.name, exc_info=True)
            # A provider's message may quote its key, so only the kind of error is stored.
            return Planned(None, f"The continuation raised {type(error).__name__}.")


def _run(
    continuation: Continuation, brief: Brief, constraints: Constraints, config: RunnableConfig
) -> Planned:
    if isinstance(continuation, BaseChatModel):
        return ask_model(continuation, [HumanMessage(str(brief))], constraints, config)
    if not isinstance(continuation, Runnable):
        return Planned(awaited(continuation(brief)))

    settings = {
        **config.get("configurable", {}),
        "tenant": brief.contract.tenant,
        CONFIG_KEY: brief,
    }
    start = {"messages": [HumanMessage(str(brief), name="mnemo")]}
    own_config: RunnableConfig = {**config, "configurable": settings}
    if has_async_caller():
        state = awaited(continuation.ainvoke(start, own_config))
    else:
        state = continuation.invoke(start, own_config)
    if isinstance(state, Mapping) and "steps" not in state:
        return Planned(state.get("remedy") or state.get("structured_response"))
    return Planned(state)


_MAX_NOTES = 20
# In the config: an event that, once set, lets the branch begin nothing new.
STOP = "__mnemo_stop"


class _Input(TypedDict, total=False):
    pass


class _Output(TypedDict, total=False):
    messages: list[Any]


class _State(_Output, total=False):
    """What one stage hands to the next. All that must survive a crash is in the store."""

    mnemo_tenant: str
    mnemo_move: dict[str, Any]
    mnemo_mandate: dict[str, Any]
    mnemo_candidate: str
    mnemo_problem: str | None
    mnemo_notes: list[str]


def recovery_branch(
    gate: Gate,
    continuations: Mapping[str, Continuation] | None = None,
    tools: Sequence[Any] = (),
    *,
    all_tenants: bool = False,
) -> CompiledStateGraph[Any, Any, Any, Any]:
    """Make a subgraph that works the outbox, and repairs each contract that is due until none is.

    Args:
        gate: The gate whose outbox and contracts it works on.
        continuations: By contract name, the function, chat model or graph that proposes a remedy.
            A contract that has none goes to a person.
        tools: The tools that run the staged effects.
        all_tenants: Whether to work for every tenant, and not only for the run's own.

    Returns:
        A graph, to invoke or to add as a node. It adds what it did to the state's `messages`.

    Raises:
        PolicyError: If a continuation names no contract of the policy.
    """
    branch = _Branch(gate, continuations or {}, tools, all_tenants)
    builder = StateGraph(_State, input_schema=_Input, output_schema=_Output)
    for stage, destinations in (
        (branch.outbox, ("watch",)),
        (branch.watch, ("admit_readiness", "continuation", "escalate", END)),
        (branch.admit_readiness, ("watch",)),
        (branch.continuation, ("admit_remedy", "escalate", "watch")),
        (branch.admit_remedy, ("outbox",)),
        (branch.escalate, ("outbox",)),
    ):
        builder.add_node(
            stage.__name__, _both_ways(stage), destinations=destinations, input_schema=_State
        )
    builder.add_edge(START, "outbox")
    # The rounds of each contract bound it, however many contracts are due.
    return builder.compile(name="recovery").with_config(recursion_limit=2**31)


def _both_ways(stage: Callable[[_State, RunnableConfig], Command[Any]]) -> Any:
    async def on_a_thread(state: _State, config: RunnableConfig) -> Command[Any]:
        return await in_own_thread(partial(stage, state, config))

    return RunnableLambda(stage, on_a_thread, name=stage.__name__)


class _Branch:
    """The nodes of the branch. Each does one stage, and says which comes next."""

    def __init__(
        self,
        gate: Gate,
        continuations: Mapping[str, Continuation],
        tools: Sequence[Any],
        all_tenants: bool,
    ) -> None:
        self._committer = committer_of(gate)
        self._log = gate.log
        self._stages = Stages(gate)
        self._continuations = Continuations(continuations, self._committer.constraints())
        self._outbox = Outbox(self._committer, OutboxTools(gate, tools))
        self._all_tenants = all_tenants

    def outbox(self, state: _State, config: RunnableConfig) -> Command[Any]:
        notes = []
        for effect in self._outbox.drain(self._tenant(config), partial(_is_stopped, config)):
            positions.stream(config, {"type": "mnemo.effect", **plain(effect)})
            told = clip(effect.error or effect.result or "", 300)
            notes.append(f"{effect.tool} of {effect.entity} is {effect.status}. {told}".strip())
        return _go("watch", state, *notes)

    def watch(self, state: _State, config: RunnableConfig) -> Command[Any]:
        while not _is_stopped(config) and (due := self._stages.next_due(self._tenant(config))):
            found = self._stages.watch(*due)
            if isinstance(found, Move):
                return _go("admit_readiness", state, tenant=due[0], move=asdict(found))
            if found.state not in AWAKE:
                continue
            mandate = asdict(Mandate(found.tenant, found.name, found.ticket))
            if found.rounds >= (most := self._stages.spec(found).rounds):
                why = f"No remedy worked in {most} rounds."
            elif not (self._continuations.has(found) or found.approved):
                why = f"There is no continuation for {found.clause}."
            else:
                return _go("continuation", state, mandate=mandate)
            return _go("escalate", state, mandate=mandate, problem=why)
        if not (notes := state.get("mnemo_notes")):
            return Command(goto=END, update={"messages": []})
        text = "\n- ".join(["Automatic notice, not from the user. Recovery has acted:", *notes])
        return Command(
            goto=END, update={"messages": [HumanMessage(text, name="mnemo")], "mnemo_notes": []}
        )

    def admit_readiness(self, state: _State, config: RunnableConfig) -> Command[Any]:
        move = Move(**state["mnemo_move"])
        verdict = _announce(self._stages.admit_move(state["mnemo_tenant"], move), config)
        if verdict.outcome == "admitted" and move.cause:
            return _go("watch", state, f"{move.contract} is {move.state}: {move.cause}")
        if verdict.outcome == "admitted" and move.action == "resolve":
            return _go("watch", state, f"The failure of {move.contract} is resolved.")
        return _go("watch", state)

    def continuation(self, state: _State, config: RunnableConfig) -> Command[Any]:
        mandate = Mandate(**state["mnemo_mandate"])
        contract = self._log.contract(mandate.contract, tenant=mandate.tenant)
        if contract is None or contract.state not in AWAKE or contract.ticket != mandate.ticket:
            return _go("watch", state)
        if approved := self._stages.approved_remedy(contract):
            return _go("admit_remedy", state, candidate=dumps(approved), problem=None)
        with self._stages.continuing(contract) as claimed:
            if not claimed:
                return _go("watch", state)
            brief, constraints = self._stages.brief(contract), self._committer.constraints()
            planned = self._continuations.run(brief, constraints, config)
        if isinstance(planned.plan, Escalate):
            return _go("escalate", state, problem=planned.plan.message)
        problem = planned.problem
        if planned.plan is None and problem is None:
            # It may have mended things with its tools, and have nothing left to propose.
            if isinstance(self._stages.watch(contract.tenant, contract.name), Move):
                return _go("watch", state)
            problem = "The continuation proposed nothing, and the failure is not resolved."
        try:
            candidate = freeze(planned.plan, "remedy")
        except Malformed as error:
            candidate, problem = sketch(planned.plan), str(error)
        return _go("admit_remedy", state, candidate=dumps(candidate), problem=problem)

    def admit_remedy(self, state: _State, config: RunnableConfig) -> Command[Any]:
        mandate, candidate = Mandate(**state["mnemo_mandate"]), loads(state["mnemo_candidate"])
        verdict = self._stages.admit_remedy(mandate, candidate, state["mnemo_problem"])
        if _announce(verdict, config).outcome == "rejected":
            return _go("outbox", state)
        steps = ", ".join(f"{r.action} {r.entity}" for r in verdict.records if r.kind != "contract")
        note = f"The remedy for {mandate.contract} is {verdict.outcome}. {clip(steps, 1000)}"
        return _go("outbox", state, note.strip())

    def escalate(self, state: _State, config: RunnableConfig) -> Command[Any]:
        mandate = Mandate(**state["mnemo_mandate"])
        if verdict := self._stages.escalate(mandate, state["mnemo_problem"] or ""):
            cause = _announce(verdict, config).proposal["cause"]
            return _go("outbox", state, f"{mandate.contract} now waits for a person: {cause}")
        return _go("outbox", state)

    def _tenant(self, config: RunnableConfig) -> str | None:
        return None if self._all_tenants else positions.named(config).get("tenant", DEFAULT_TENANT)


def _is_stopped(config: RunnableConfig) -> bool:
    stop = private.settings(config).get(STOP)
    return is_cancelled() or bool(stop and stop.is_set())


def _go(stage: str, state: _State, *notes: str, **values: Any) -> Command[Any]:
    update = {f"mnemo_{name}": value for name, value in values.items()}
    kept = [*state.get("mnemo_notes", []), *notes][-_MAX_NOTES:]
    return Command(goto=stage, update=update | {"mnemo_notes": kept})


def _announce(verdict: Verdict, config: RunnableConfig) -> Verdict:
    positions.stream(config, as_event(verdict))
    VerdictTracer(config).trace(verdict)
    return verdict
