"""The transaction layer for LangGraph agents. What this module exports is the whole public API."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mnemo_agents.model import display, wiring

if TYPE_CHECKING:
    from mnemo_agents.application import Application as Application
    from mnemo_agents.application import Run as Run
    from mnemo_agents.effects.runner import idempotency_key as idempotency_key
    from mnemo_agents.gate import Gate as Gate
    from mnemo_agents.hosts.functions import conversation as conversation
    from mnemo_agents.hosts.functions import gated as gated
    from mnemo_agents.hosts.langgraph.history import aanswer_open_calls as aanswer_open_calls
    from mnemo_agents.hosts.langgraph.history import answer_open_calls as answer_open_calls
    from mnemo_agents.hosts.langgraph.messages import route_tools as route_tools
    from mnemo_agents.hosts.langgraph.middleware import GateMiddleware as GateMiddleware
    from mnemo_agents.hosts.langgraph.node import GateNode as GateNode
    from mnemo_agents.hosts.langgraph.plans import PlanNode as PlanNode
    from mnemo_agents.hosts.langgraph.recovery_branch import recovery_branch as recovery_branch
    from mnemo_agents.hosts.langgraph.resuming import aresume_decided as aresume_decided
    from mnemo_agents.hosts.langgraph.resuming import resume_decided as resume_decided
    from mnemo_agents.model.approval import Approval as Approval
    from mnemo_agents.model.contract import Contract as Contract
    from mnemo_agents.model.conversation import CallView as CallView
    from mnemo_agents.model.effect import Effect as Effect
    from mnemo_agents.model.entity import Entity as Entity
    from mnemo_agents.model.entity import View as View
    from mnemo_agents.model.errors import Malformed as Malformed
    from mnemo_agents.model.errors import MissingExtra as MissingExtra
    from mnemo_agents.model.errors import MnemoError as MnemoError
    from mnemo_agents.model.errors import PolicyError as PolicyError
    from mnemo_agents.model.errors import StoreError as StoreError
    from mnemo_agents.model.errors import Undecidable as Undecidable
    from mnemo_agents.model.event import Event as Event
    from mnemo_agents.model.proposal import Proposal as Proposal
    from mnemo_agents.model.proposal import Step as Step
    from mnemo_agents.model.record import Record as Record
    from mnemo_agents.model.verdict import CallRejected as CallRejected
    from mnemo_agents.model.verdict import Reason as Reason
    from mnemo_agents.model.verdict import Verdict as Verdict
    from mnemo_agents.policy.contracts import Assumption as Assumption
    from mnemo_agents.policy.contracts import Contradiction as Contradiction
    from mnemo_agents.policy.contracts import Deadline as Deadline
    from mnemo_agents.policy.contracts import ExternalEffect as ExternalEffect
    from mnemo_agents.policy.policy import Policy as Policy
    from mnemo_agents.policy.rules import Escalate as Escalate
    from mnemo_agents.policy.rules import Reject as Reject
    from mnemo_agents.recovery.all_or_nothing import all_or_nothing as all_or_nothing
    from mnemo_agents.recovery.brief import Brief as Brief
    from mnemo_agents.store.log import Log as Log

__version__ = "0.2.0"

# Each name is imported on first use, so that a program which uses only the gate never loads
# LangGraph.
_HOMES = {
    "Application": "application",
    "Approval": "model.approval",
    "Assumption": "policy.contracts",
    "Brief": "recovery.brief",
    "CallRejected": "model.verdict",
    "CallView": "model.conversation",
    "Contract": "model.contract",
    "Contradiction": "policy.contracts",
    "Deadline": "policy.contracts",
    "Effect": "model.effect",
    "Entity": "model.entity",
    "Escalate": "policy.rules",
    "Event": "model.event",
    "ExternalEffect": "policy.contracts",
    "Gate": "gate",
    "GateMiddleware": "hosts.langgraph.middleware",
    "GateNode": "hosts.langgraph.node",
    "Log": "store.log",
    "Malformed": "model.errors",
    "MissingExtra": "model.errors",
    "MnemoError": "model.errors",
    "PlanNode": "hosts.langgraph.plans",
    "Policy": "policy.policy",
    "PolicyError": "model.errors",
    "Proposal": "model.proposal",
    "Reason": "model.verdict",
    "Record": "model.record",
    "Reject": "policy.rules",
    "Run": "application",
    "Step": "model.proposal",
    "StoreError": "model.errors",
    "Undecidable": "model.errors",
    "Verdict": "model.verdict",
    "View": "model.entity",
    "aanswer_open_calls": "hosts.langgraph.history",
    "all_or_nothing": "recovery.all_or_nothing",
    "answer_open_calls": "hosts.langgraph.history",
    "aresume_decided": "hosts.langgraph.resuming",
    "conversation": "hosts.functions",
    "gated": "hosts.functions",
    "idempotency_key": "effects.runner",
    "recovery_branch": "hosts.langgraph.recovery_branch",
    "resume_decided": "hosts.langgraph.resuming",
    "route_tools": "hosts.langgraph.messages",
}


def _html(value: display.Displayed) -> str:
    from mnemo_agents.report.notebook import cell

    return cell(value)


def _outbox_tools(gate: "Gate", tools: Sequence[object]) -> object:
    from mnemo_agents.hosts.langgraph.outbox import OutboxTools

    return OutboxTools(gate, tools, may_borrow=True)


display.Displayed._render = _html
wiring.Hosts.outbox_tools = _outbox_tools

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
