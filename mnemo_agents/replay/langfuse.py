"""Reads Langfuse's traces: as its page downloads them, as its API gives them, or as rows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay import otel
from mnemo_agents.replay.recording import as_object, first, origin_in, seconds
from mnemo_agents.replay.steps import Span, Step, steps_of, tool_run

_TYPES = (
    "AGENT",
    "CHAIN",
    "EMBEDDING",
    "EVALUATOR",
    "EVENT",
    "GENERATION",
    "GUARDRAIL",
    "RETRIEVER",
    "SPAN",
    "TOOL",
)


def recognizes(row: Mapping[str, Any]) -> bool:
    """Whether a row is a trace or an observation."""
    if isinstance(row.get("observations"), list) and "messages" not in row:
        return True
    if row.get("type") in _TYPES:
        return "traceId" in row or "trace_id" in row
    return row.keys() >= {"id", "timestamp", "bookmarked"}


def split(rows: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each trace's own fields and each of its observations, with the trace's name."""
    for number, row in enumerate(rows):
        if not recognizes(row):
            raise Malformed("has a row that is neither a trace nor an observation")
        if row.get("type") in _TYPES:
            yield str(first(row, "traceId", "trace_id")), row
            continue
        trace = dict(row.get("trace") or row)
        nested = trace.pop("observations", None)
        name = str(trace.get("id") or number)
        # A root observation may have its trace's id.
        yield name, {**trace, "id": None}
        for observation in row.get("observations") or nested or ():
            # A list of traces gives only the ids of their observations.
            if not isinstance(observation, str):
                yield str(observation.get("traceId") or name), observation


def steps(rows: Iterable[Any]) -> list[Step]:
    """Return the steps of one trace."""
    return steps_of([_span(row) for row in rows])


def _span(row: Mapping[str, Any]) -> Span:
    metadata = as_object(row.get("metadata"))
    # What came in through OpenTelemetry keeps its attributes.
    attributes = as_object(metadata.get("attributes"))
    start = first(row, "startTime", "start_time", "timestamp")
    span = Span(
        id=row.get("id"),
        parent=first(row, "parentObservationId", "parent_observation_id"),
        origin=origin_in(row, start).completed_by(origin_in({**attributes, **metadata})),
        end=seconds(first(row, "endTime", "end_time")),
        inputs=row.get("input"),
        outputs=row.get("output"),
        is_model=row.get("type") == "GENERATION",
    )
    if row.get("type") == "TOOL" or otel.is_tool(attributes):
        error = None
        if row.get("level") == "ERROR":
            error = first(row, "statusMessage", "status_message") or "Error"
        recorded = {"input.value": span.inputs, "output.value": span.outputs}
        for key, value in attributes.items():
            if recorded.get(key) is None:
                recorded[key] = value
        if attributes:
            span.run = otel.run_in(recorded, row["name"], error)
        else:
            call_id = first(metadata, "tool_call_id", "toolCallId")
            span.run = tool_run(call_id, row["name"], span.inputs, span.outputs, error)
    elif span.is_model and span.outputs is None:
        span.inputs, span.outputs = otel.messages_in(attributes)
    return span
