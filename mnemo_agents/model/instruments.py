"""Hooks for whoever watches the gate: fault points for the harness, and OpenTelemetry spans."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

from mnemo_agents.model.effect import Effect
from mnemo_agents.model.verdict import Verdict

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
        attributes = {
            "mnemo.verdict": verdict.id,
            "mnemo.kind": verdict.kind,
            "mnemo.outcome": verdict.outcome,
            "mnemo.tenant": verdict.tenant,
            "mnemo.tool": verdict.tool or "",
            "mnemo.reasons": sorted(verdict.codes),
        }
        tracer.start_span("mnemo.admission", start_time=began_ns, attributes=attributes).end()


@contextmanager
def effect_span(effect: Effect) -> Iterator[dict[str, Any]]:
    """Open a span round a tool's run. Whatever is put in the dict becomes an attribute."""
    attributes = {
        "mnemo.effect": effect.id,
        "mnemo.tool": effect.tool,
        "mnemo.tenant": effect.tenant,
    }
    if (tracer := _tracer()) is None:
        yield attributes
        return
    # An exception's text may hold a secret.
    quietly = {"record_exception": False, "set_status_on_exception": False}
    with tracer.start_as_current_span("mnemo.effect", **quietly) as span:
        yield attributes
        span.set_attributes(attributes)
