"""Step 1 of admission: turns untrusted input into something that can be judged and stored."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from mnemo_agents.model.call import Call, Turn
from mnemo_agents.model.codec import canonical, clip, digest
from mnemo_agents.model.contract import Mandate
from mnemo_agents.model.data import (
    NO_DATA,
    Data,
    FrozenDict,
    FrozenList,
    fields_of,
    freeze,
    printable,
    sketch,
)
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.errors import Malformed, Unstorable
from mnemo_agents.model.names import CALLS, DEFAULT_TENANT, machine_of, name_or_none
from mnemo_agents.model.proposal import SUPPORT, Observation, Proposal, Step, from_facts, parse
from mnemo_agents.model.secrets import NO_SECRETS, Redactor
from mnemo_agents.model.verdict import Reason, VerdictKind
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.policy.constraints import Constraints


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    """Anything that the gate is to judge, once it has been parsed.

    Input that could not be parsed is a request too, with `problems`, so that it gets a verdict.
    """

    kind: VerdictKind
    tenant: str
    # What is stored with the verdict. It holds no secret.
    payload: Any
    key: str | None = None
    digest: str = ""
    proposal: Proposal | None = None
    observations: tuple[Observation, ...] = ()
    problems: tuple[Reason, ...] = ()
    redactor: Redactor = NO_SECRETS
    call: Call | None = None
    binding: Binding | None = None
    # The conversation that a call or a plan comes from, or that a loader has run for.
    turn: Turn | None = None
    # Whether steps that have a tool are staged in the outbox.
    dispatch: bool = False
    mandate: Mandate | None = None
    # For a call that an earlier run of its thread has just made: the effect that answers it too.
    same_as: str | None = None
    # For a call that a tool makes: the effects that it runs inside, whose scopes it shares.
    # For one step of an undo: the steps before it, which the outbox runs first.
    inside: frozenset[str] = frozenset()
    # For an undo. It is enforced even in shadow, and an operator's goes on through a halt.
    is_undo: bool = False
    is_operators: bool = False


def malformed(problem: object, **where: Any) -> Reason:
    """The reason for input that cannot be judged. `where` are further fields of `Reason`."""
    return Reason("malformed", "well_formed", printable(clip(str(problem), 2000)), **where)


def for_proposal(
    raw: object, constraints: Constraints, typed: Mapping[str, frozenset[str]] = NO_DATA
) -> Request:
    """Parse a proposal or its dict.

    `typed` has, by tool, the fields that its schema marks as secret.
    """
    every = constraints.secret_names.union(*typed.values())
    try:
        proposal = parse(Proposal, raw, "proposal")
    except Malformed as problem:
        return _unreadable("proposal", raw, problem, Redactor(every, raw))
    redactor = NO_SECRETS
    if every:
        names = _secret_names(proposal, constraints, typed)
        redactor = Redactor(names, [step.data for step in proposal.steps])
    payload = _stored(proposal, redactor)
    judged = {name: value for name, value in payload.items() if name not in ("proposer", *SUPPORT)}
    if proposal.certificate or proposal.rationale:
        # It has a redactor of its own, so that nothing in it changes how the steps are read.
        given = raw if isinstance(raw, Mapping) else fields_of(raw) or {}
        sources = [given.get("certificate"), given.get("steps")]
        payload = with_support_redacted(payload, Redactor(every, sources))
    return Request(
        kind="proposal",
        tenant=proposal.tenant,
        key=proposal.key,
        payload=payload,
        digest=digest(judged),
        proposal=proposal,
        redactor=redactor,
    )


def with_support_redacted(payload: Data, redactor: Redactor) -> Data:
    """A stored proposal, without the secrets that its certificate or its rationale has."""
    support = {name: redactor.data(payload[name]) for name in SUPPORT if name in payload}
    return FrozenDict({**payload, **support})


def _secret_names(
    proposal: Proposal, constraints: Constraints, typed: Mapping[str, frozenset[str]]
) -> set[str]:
    """The fields that may be secret in a proposal's steps."""
    names: set[str] = set()
    for machine, action in {(machine_of(step.entity), step.action) for step in proposal.steps}:
        names |= constraints.required(machine, action).secret
        bound = constraints.bindings_of(machine, action)
        for binding in bound:
            names.update(binding.secret, typed.get(binding.tool, ()))
        # A step that matches no binding may be a misspelling of one that has secrets.
        if not bound:
            for binding in constraints.bindings.values():
                names |= binding.secret
        known = constraints.machines.get(machine)
        if action and (known is None or action not in known.actions):
            names.update(constraints.secret_names, *typed.values())
    return names


def for_call(call: Call, constraints: Constraints, mandate: Mandate | None = None) -> Request:
    """Make the request for a tool call. A write becomes a proposal of one step."""
    problems = list(call.problems)
    proposal = None
    is_unknown = any(problem.code == "unknown_tool" for problem in problems)
    binding = None if is_unknown else constraints.binding(call.tool)
    if binding is None and not is_unknown:
        problems.insert(0, unknown_tool(call.tool, constraints.bindings))
    elif binding and not any(problem.code == "malformed" for problem in problems):
        try:
            proposal = _proposal_of(call, binding)
        except Malformed as problem:
            problems.append(malformed(problem))
    payload = FrozenDict(tool=call.tool, arguments=call.redactor.arguments(call.arguments))
    return Request(
        kind="call",
        tenant=call.turn.tenant,
        key=call.key,
        payload=payload,
        digest=digest(payload),
        proposal=proposal,
        problems=tuple(problems),
        redactor=call.redactor,
        call=call,
        binding=binding,
        turn=call.turn,
        mandate=mandate,
    )


def for_observation(raw: Mapping[str, object], constraints: Constraints) -> Request:
    """Parse one observation from outside."""
    try:
        observation = parse(Observation, raw, "observation")
    except Malformed as problem:
        return _unreadable("observation", raw, problem, Redactor(constraints.secret_names, raw))
    return for_observations(observation.tenant, [observation])


def for_observations(
    tenant: str, observations: list[Observation], call: Call | None = None
) -> Request:
    """Make the request for observations that have been parsed."""
    facts = [{name: v for name, v in dict(o).items() if v is not None} for o in observations]
    return Request(
        kind="observation",
        tenant=tenant,
        payload=FrozenList(map(FrozenDict, facts)),
        # A sender may stamp each delivery of one event with a new time.
        digest=digest([(o.entity, o.state, o.data) for o in observations]),
        observations=tuple(observations),
        call=call,
    )


def for_contract(tenant: str, name: str, **request: object) -> Request:
    """Make the request for a change of a contract's state."""
    return Request(kind="contract", tenant=tenant, payload=sketch({"contract": name, **request}))


def for_outcome(effect: Effect, report: Report, call: Call | None) -> Request:
    """Make the request for a report of how an effect ended."""
    told = {"effect": effect.id, "ending": report.ending, "error": report.error, "by": report.by}
    payload = {name: value for name, value in told.items() if value}
    return Request(kind="outcome", tenant=effect.tenant, payload=payload, call=call)


def for_result(request: Request, result: object, at: datetime) -> Request | None:
    """What a tool's result says of the world, if its binding declares that it says anything."""
    call, binding = request.call, request.binding
    tenant = request.tenant
    if call is None or binding is None:
        return None
    try:
        facts = binding.facts(call.arguments, call.key, result)
        found = [from_facts(entity, about, tenant, at) for entity, about in facts.items()]
    except Exception as error:
        problem = f"The result of {call.tool} gave no facts: {type(error).__name__}: {error}"
        problems = (malformed(call.redactor.text(problem)),)
        return Request(kind="observation", tenant=tenant, payload=[], problems=problems, call=call)
    if not found:
        return None
    found = [one.model_copy(update={"data": call.redactor.data(one.data)}) for one in found]
    return replace(for_observations(tenant, found, call), mandate=request.mandate)


def unknown_tool(tool: str, tools: Iterable[str]) -> Reason:
    """The objection to a call of a tool that is not among `tools`."""
    known = sorted(set(tools) - {tool})
    tool = printable(clip(tool, 200))
    message = f"There is no tool {tool!r} that you may call. The tools are: {', '.join(known)}."
    return Reason("unknown_tool", "known_tool", message, expected=known, actual=tool)


def _proposal_of(call: Call, binding: Binding) -> Proposal | None:
    """The proposal that a call of a write tool makes. A read makes none."""
    entity = binding.entity_of(call.arguments, call.key)
    if binding.action is None:
        return None
    scopes: tuple[str, ...] = ()
    if entity is None:
        whole = dict(call.redactor.arguments(call.arguments))
        whole.pop(str(binding.idempotent), None)
        entity = call_entity(call.tool, whole)
        # A default such as now() must not make a repeat look like another call.
        scopes = (call_entity(call.tool, {n: whole[n] for n in whole.keys() - call.vouched}),)
    step: dict[str, Any] = {"entity": entity, "action": binding.action, "data": call.arguments}
    # The arguments are frozen and the names are checked, so there is nothing left to parse.
    return Proposal(key=call.key, tenant=call.turn.tenant, steps=(Step(**step),), scopes=scopes)


def call_entity(tool: str, arguments: Data) -> str:
    """What a write with no machine holds while it runs, and for as long as it is in doubt."""
    return f"{CALLS}:{clip(tool, 100)}.{digest([tool, canonical(arguments)])[:20]}"


def _stored(proposal: Proposal, redactor: Redactor) -> Data:
    """The proposal as it will read back: without its secrets, its empty fields or any tuple."""

    def kept(fields: dict[str, Any]) -> Data:
        return FrozenDict(
            {n: FrozenList(v) if type(v) is tuple else v for n, v in fields.items() if v}
        )

    steps = tuple(
        kept(vars(step) | {"data": redactor.arguments(step.data)}) for step in proposal.steps
    )
    return kept(
        vars(proposal) | {"steps": steps, "assumes": redactor.data(FrozenDict(proposal.assumes))}
    )


def _unreadable(kind: VerdictKind, raw: object, problem: Malformed, redactor: Redactor) -> Request:
    """The request for input that could not be parsed, with what can safely be stored of it."""
    given = raw if isinstance(raw, Mapping) else fields_of(raw) or {}
    payload = sketch(raw) if isinstance(problem, Unstorable) else freeze(raw, kind)
    return Request(
        kind=kind,
        tenant=name_or_none(given.get("tenant")) or DEFAULT_TENANT,
        key=name_or_none(given.get("key")),
        # Where secrets are declared, text that was never parsed may hide one.
        payload=redactor.data(payload) if given or not redactor else f"<{type(raw).__name__}>",
        problems=(malformed(problem),),
        redactor=redactor,
    )
