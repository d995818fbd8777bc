"""Admits a halt and its lifting, and says which writes the halts in force stop."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict

from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.parsing import Request
from mnemo_agents.model.change import Change
from mnemo_agents.model.data import freeze
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.halt import SWITCH, Halt, halts_in
from mnemo_agents.model.names import GATE_TENANT, machine_of, name_or_none
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.rules.base import matches

_MAX_MESSAGE = 2000


def stopping(halts: Iterable[Halt], tenant: str, tools: Collection[str]) -> Halt | None:
    """The first halt that stops a write of this tenant's, which these tools would carry out."""
    for halt in halts:
        covers_tool = halt.stops_every_tool or any(matches(tool, halt.tools) for tool in tools)
        if covers_tool and halt.tenant in (None, tenant):
            return halt
    return None


def objection(halts: Sequence[Halt], request: Request, constraints: Constraints) -> Reason | None:
    """The reason for which a halt rejects a write, if one does."""
    if not halts:
        return None
    if request.call:
        tools = [request.call.tool]
    else:
        steps = request.proposal.steps if request.proposal else ()
        bound = (constraints.bindings_of(machine_of(step.entity), step.action) for step in steps)
        tools = [binding.tool for bindings in bound for binding in bindings]

    halt = stopping(halts, request.tenant, tools)
    if halt is None:
        return None
    message = "An operator has halted this. Stop, do not try another way, and tell the user."
    return Reason("halted", "halt", f"{message} {halt.message or ''}".strip())


def request_for(
    action: str, tools: Sequence[str], tenant: str | None, by: str, message: str | None = None
) -> Request:
    """Check an operator's word to `halt` or to `lift`, or raise `Malformed`."""
    names = [("by=", by), *(("A tool", tool) for tool in tools)]
    if tenant is not None:
        names.append(("tenant=", tenant))
    for what, name in names:
        if name_or_none(name) is None:
            raise Malformed(f"{what} must be a name, as short, plain text, and not {name!r:.60}.")
    if message is not None and not (isinstance(message, str) and len(message) <= _MAX_MESSAGE):
        raise Malformed(f"A halt's message must be text of at most {_MAX_MESSAGE:,} characters.")

    asked = {"action": action, "tools": sorted(set(tools)), "tenant": tenant, "by": by}
    payload = freeze({**asked, "message": message}, "halt")
    return Request(kind="halt", tenant=GATE_TENANT, payload=payload)


def judge(draft: Draft) -> Change | None:
    """Record a halt, or its lifting. None if there is nothing in force to lift."""
    asked = draft.request.payload
    switch = draft.committed(SWITCH).entity
    before = halts_in(switch if switch.exists else None)
    tools, tenant = tuple(asked["tools"]), asked["tenant"]

    if asked["action"] == "halt":
        new = Halt(
            tools=tools, tenant=tenant, message=asked["message"], by=asked["by"], time=draft.now
        )
        after = [*(halt for halt in before if (halt.tools, halt.tenant) != (tools, tenant)), new]
    elif not before:
        return None
    else:
        after = [halt for halt in before if not _is_named(halt, tools, tenant)]
        if after == before:
            raise Malformed(
                "No halt in force names just that, so nothing is lifted. `mnemo halt --list` shows "
                "them. A part of a halt cannot be lifted: halt the rest, and then lift the whole."
            )

    data = freeze({"halts": [asdict(halt) for halt in after], "by": asked["by"]}, "halts")
    state = "halted" if after else "lifted"
    draft.append(
        draft.record_id(), "halt", SWITCH, action=asked["action"], state_after=state, data=data
    )
    return decide(draft, [])


def _is_named(halt: Halt, tools: tuple[str, ...], tenant: str | None) -> bool:
    """Whether a lifting is about this halt. What it leaves out matches any."""
    return tools in ((), halt.tools) and tenant in (None, halt.tenant)
