"""Hooks for whoever watches the gate: fault points for the harness, and OpenTelemetry spans."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

from mnemo_agents.model.effect import IN_DOUBT, Effect
from mnemo_agents.model.verdict import Verdict

if TYPE_CHECKING:
    from opentelemetry.trace import Span

Attributes = dict[str, str | int | list[str]]
Point = Literal["before_commit", "after_commit", "before_effect", "after_effect"]

# Each is called with the point, and at a commit with the driver's connection.
hooks: list[Callable[[Point, Any], None]] = []


def fault_point(point: Point, connection: Any = None) -> None:
    """Tell the fault harness, if it is listening, that this point has been reached."""
    for hook in hooks:
        hook(point, connection)


def _tracer() -> Any:
    """The OpenTelemetry tracer, or None if nobody has set up a provider."""
    # Whoever has set up a provider has imported this, so nobody else pays for the import.
    trace: Any = sys.modules.get("opentelemetry.trace")
    if trace is None or not hasattr(trace, "get_tracer"):
        return None
    provider = trace.get_tracer_provider()
    if isinstance(provider, trace.ProxyTracerProvider):
        return None
    return provider.get_tracer("mnemo_agents")


def trace_verdicts(verdicts: Iterable[Verdict], began_ns: int) -> None:
    """Emit a span for each verdict.

    Call it once they are committed, so that a transaction which is run again leaves no span.
    """
    tracer = _tracer()
    if tracer is None:
        return
    for verdict in verdicts:
        attributes = _attributes_of(verdict)
        span = tracer.start_span("mnemo.admission", start_time=began_ns, attributes=attributes)
        _mark_if_error(span, attributes)
        span.end()


def _attributes_of(verdict: Verdict) -> Attributes:
    """Describe a verdict by ids, names and codes. A reason's message may hold a customer's data."""
    attributes: Attributes = {
        "mnemo.verdict": verdict.id,
        "mnemo.kind": verdict.kind,
        "mnemo.outcome": verdict.outcome,
        "mnemo.if_enforced": verdict.if_enforced,
        "mnemo.tenant": verdict.tenant,
        "mnemo.tool": verdict.tool or "",
        "mnemo.reasons": sorted(verdict.codes),
        "mnemo.rules": sorted({reason.rule for reason in verdict.reasons}),
    }
    if verdict.tool:
        attributes["gen_ai.tool.name"] = verdict.tool
    if verdict.thread:
        attributes["gen_ai.conversation.id"] = verdict.thread
    is_report = verdict.kind == "outcome" and isinstance(verdict.proposal, Mapping)
    if is_report and verdict.outcome == "admitted":
        ending = verdict.proposal.get("ending", "")
        attributes["mnemo.effect"] = verdict.proposal.get("effect", "")
        attributes["mnemo.ending"] = ending
        # After a crash, or while a tool hangs, the effect has no span of its own to show this.
        if ending in IN_DOUBT:
            attributes["error.type"] = ending
    return attributes


@contextmanager
def effect_span(effect: Effect, call_id: str | None = None) -> Iterator[Attributes]:
    """Open a span round a tool's run, with the attributes of GenAI's `execute_tool`.

    Whatever is put in the dict becomes an attribute. The run must put its `mnemo.ending` there,
    and may put an `error.type` that says more than the ending does.
    """
    ended: Attributes = {}
    if (tracer := _tracer()) is None:
        yield ended
        return
    attributes: Attributes = {
        "mnemo.effect": effect.id,
        "mnemo.tool": effect.tool,
        "mnemo.tenant": effect.tenant,
        "gen_ai.operation.name": "execute_tool",
        "gen_ai.tool.name": effect.tool,
        "gen_ai.tool.type": "function",
    }
    if effect.thread:
        attributes["gen_ai.conversation.id"] = effect.thread
    if call_id:
        attributes["gen_ai.tool.call.id"] = call_id
    # An exception's text may hold a secret.
    quietly = {"record_exception": False, "set_status_on_exception": False}
    # The conventions suggest `execute_tool NAME`, but users' dashboards select on this name.
    with tracer.start_as_current_span("mnemo.effect", attributes=attributes, **quietly) as span:
        try:
            yield ended
        finally:
            # A run that was cut off before it could report is in doubt.
            ending = ended.setdefault("mnemo.ending", "in_doubt")
            if ending == "failed" or ending in IN_DOUBT:
                ended["error.type"] = ending
            span.set_attributes(ended)
            _mark_if_error(span, ended)


def _mark_if_error(span: "Span", attributes: Attributes) -> None:
    """Give a span the status of an error if its attributes name one."""
    if "error.type" in attributes:
        from opentelemetry.trace import Status, StatusCode

        span.set_status(Status(StatusCode.ERROR, str(attributes["error.type"])))
