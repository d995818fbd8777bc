"""Reads OpenTelemetry spans, flat or as OTLP JSON, in the GenAI or OpenInference conventions."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.recording import (
    RecordedCall,
    as_object,
    decoded,
    first,
    origin_in,
    seconds,
)
from mnemo_agents.replay.steps import Span, Step, steps_of, tool_run

# Each has the conventions' names first, and then those of libraries that keep their own.
_TOOL_NAME = ("gen_ai.tool.name", "tool.name", "ai.toolCall.name", "traceloop.entity.name")
_CALL_ID = ("gen_ai.tool.call.id", "tool.id", "tool_call.id", "ai.toolCall.id")
_ARGUMENTS = (
    "gen_ai.tool.call.arguments",
    "gen_ai.tool.arguments",
    "gen_ai.tool.input",
    "gcp.vertex.agent.tool_call_args",
    "ai.toolCall.args",
    "tool_arguments",
    "input.value",
    "traceloop.entity.input",
)
_RESULT = (
    "gen_ai.tool.call.result",
    "gen_ai.tool.output",
    "gcp.vertex.agent.tool_response",
    "ai.toolCall.result",
    "tool_response",
    "output.value",
    "traceloop.entity.output",
)
_INPUTS = (
    "gen_ai.input.messages",
    "gcp.vertex.agent.llm_request",
    "ai.prompt.messages",
    "input.value",
)
_OUTPUTS = ("gen_ai.output.messages", "gcp.vertex.agent.llm_response", "output.value")
_MODEL_OPERATIONS = ("chat", "generate_content", "text_completion")
# Google's ADK adds a span of this name that repeats a turn's parallel calls.
_MERGED_TOOLS = ("(merged tools)", "(merged)")


def recognizes(row: Mapping[str, Any]) -> bool:
    """Whether a row is a span, a log record of one, or an OTLP request."""
    if "messages" in row:
        return False
    keys = ("resourceSpans", "resource_spans", "span_id", "spanId", "context.span_id")
    return any(key in row for key in keys) or "span_id" in as_object(row.get("context"))


def split(rows: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each span, with the name of its trace."""
    for row in rows:
        if not recognizes(row):
            raise Malformed("has a row that is not a span")
        for span in _spans_in(row):
            fields = {**as_object(span.get("context")), **span}
            yield str(first(fields, "trace_id", "traceId", "context.trace_id")), fields


def _spans_in(row: Mapping[str, Any]) -> Iterator[Any]:
    resources = first(row, "resourceSpans", "resource_spans")
    if resources is None:
        yield row
        return
    for resource in resources:
        scopes = first(resource, "scopeSpans", "scope_spans", "instrumentationLibrarySpans")
        for scope in scopes or ():
            yield from scope.get("spans") or ()


def steps(rows: Iterable[Any]) -> list[Step]:
    """Return the steps of one trace."""
    spans = []
    # By span: the content that AWS's distribution moves out to log records.
    bodies: dict[str, dict[str, Any]] = {}
    for row in rows:
        if "body" in row and "name" not in row:
            bodies.setdefault(_id_of(row), {}).update(as_object(row["body"]))
        else:
            spans.append(row)
    if bodies and not spans:
        raise Malformed("has log records without their spans")
    return steps_of([_span(row, bodies.get(_id_of(row), {})) for row in spans])


def _id_of(row: Mapping[str, Any]) -> str:
    return str(first(row, "span_id", "spanId", "context.span_id") or "")


def _span(row: Mapping[str, Any], body: Mapping[str, Any]) -> Span:
    attributes = _attributes_of(row)
    for event in first(row, "events", "span_events") or ():
        _add_event(event, attributes)
    for side in ("input", "output"):
        for message in as_object(body.get(side)).get("messages") or ():
            content = message.get("content")
            if isinstance(content, dict):
                content = first(content, "content", "message") or content
            attributes.setdefault(f"{side}.value", content)
    start = first(row, "start_time", "startTimeUnixNano", "start_time_unix_nano", "startTime")
    names = {**as_object(attributes.get("metadata")), **attributes}
    for key, value in attributes.items():
        if key.startswith(("metadata.", "langsmith.metadata.", "traceloop.association.")):
            names[key.rpartition(".")[2]] = value
    span = Span(
        id=_id_of(row),
        parent=first(row, "parent_span_id", "parentSpanId", "parent_id"),
        origin=origin_in(names, start),
        end=seconds(first(row, "end_time", "endTimeUnixNano", "end_time_unix_nano", "endTime")),
    )
    if is_tool(attributes):
        span.run = run_in(attributes, row.get("name"), _error_of(row, attributes))
    else:
        span.inputs, span.outputs = messages_in(attributes)
        span.is_model = (
            attributes.get("openinference.span.kind") == "LLM"
            or attributes.get("gen_ai.operation.name") in _MODEL_OPERATIONS
            or "gcp.vertex.agent.llm_response" in attributes
            or "llm.request.type" in attributes
        )
    return span


def is_tool(attributes: Mapping[str, Any]) -> bool:
    """Whether a span's attributes say that it is the run of a tool."""
    if kind := first(attributes, "openinference.span.kind", "traceloop.span.kind"):
        return str(kind).upper() == "TOOL"
    if operation := attributes.get("gen_ai.operation.name"):
        return bool(operation == "execute_tool")
    return "gen_ai.tool.name" in attributes or "ai.toolCall.name" in attributes


def run_in(attributes: Mapping[str, Any], name: Any, error: str | None) -> RecordedCall | None:
    """Describe the run that a tool's span records."""
    tool = first(attributes, *_TOOL_NAME) or name.removeprefix("execute_tool ")
    # The OpenAI Agents SDK's span for a handoff repeats the model's `transfer_to_` call.
    is_handoff = tool == name and tool.startswith("handoff to ")
    if tool in _MERGED_TOOLS or is_handoff:
        return None
    arguments = first(attributes, *_ARGUMENTS)
    wrapper = as_object(arguments)
    if "input_str" in wrapper:
        # OpenLLMetry records all that LangChain's callback was given.
        arguments = first(wrapper, "inputs", "input_str")
    result = first(attributes, *_RESULT)
    if "gcp.vertex.agent.tool_response" in attributes:
        result = decoded(result)
    return tool_run(first(attributes, *_CALL_ID), tool, arguments, result, error)


def messages_in(attributes: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return what went into a span and what came out, each in the one form that says the most."""
    inputs = _numbered(attributes, "llm.input_messages") or _numbered(attributes, "gen_ai.prompt")
    outputs = _numbered(attributes, "llm.output_messages")
    outputs = outputs or _numbered(attributes, "gen_ai.completion")
    inputs = [_numbered_message(fields, "user") for fields in inputs]
    outputs = [_numbered_message(fields, "assistant") for fields in outputs]
    return inputs or first(attributes, *_INPUTS), outputs or first(attributes, *_OUTPUTS)


def _numbered(attributes: Mapping[str, Any], prefix: str) -> list[dict[str, Any]]:
    """Return the items of a list that was flattened to `prefix.0.key`, each still flat."""
    items: dict[int, dict[str, Any]] = {}
    for key, value in attributes.items():
        if key.startswith(f"{prefix}."):
            number, _, rest = key.removeprefix(f"{prefix}.").partition(".")
            if number.isdecimal():
                # OpenInference names each item's type before its keys.
                for wrapper in ("message.", "tool_call.", "message_content."):
                    rest = rest.removeprefix(wrapper)
                items.setdefault(int(number), {})[rest] = value
    return [items[number] for number in sorted(items)]


def _numbered_message(fields: Mapping[str, Any], role: str) -> dict[str, Any]:
    calls = []
    for call in _numbered(fields, "tool_calls"):
        name = first(call, "function.name", "name")
        arguments = first(call, "function.arguments", "arguments")
        calls.append({"id": call.get("id"), "name": name, "arguments": arguments})
    texts = [part for part in _numbered(fields, "contents") if "text" in part]
    return {
        "role": "assistant" if calls else fields.get("role", role),
        "content": fields.get("content") or texts or "",
        "tool_calls": calls,
        "tool_call_id": fields.get("tool_call_id"),
        "name": fields.get("name"),
    }


def _add_event(event: Mapping[str, Any], attributes: dict[str, Any]) -> None:
    """Put the content of a span's event where the current conventions have it."""
    name = first(event, "name", "event_name")
    fields = _attributes_of(event)
    fields.update(as_object(fields.get("gen_ai.event.content")))
    if name == "exception":
        kind, text = fields.get("exception.type"), fields.get("exception.message")
        attributes["exception.message"] = f"{kind}: {text}"
    elif is_tool(attributes):
        if name == "gen_ai.tool.message":
            attributes.setdefault("input.value", fields.get("content"))
        elif name == "gen_ai.choice":
            attributes.setdefault("output.value", decoded(fields.get("message")))
    elif name == "gen_ai.choice":
        message = decoded(fields.get("message"))
        if not isinstance(message, dict):
            message = {"content": message}
        _append(attributes, "gen_ai.output.messages", {"role": "assistant", **message})
    elif name in ("gen_ai.user.message", "gen_ai.assistant.message", "gen_ai.tool.message"):
        message = {**fields, "role": name.split(".")[1], "event.name": name}
        for key in ("content", "tool_calls"):
            if isinstance(parts := decoded(message.get(key)), list):
                message[key] = parts
        _append(attributes, "gen_ai.input.messages", message)
    else:
        for key in ("gen_ai.input.messages", "gen_ai.output.messages"):
            if key in fields:
                attributes.setdefault(key, fields[key])


def _append(attributes: dict[str, Any], key: str, message: object) -> None:
    """Add an event's message to a list, unless the span has the whole list as JSON text."""
    messages = attributes.setdefault(key, [])
    if isinstance(messages, list):
        messages.append(message)


def _error_of(row: Mapping[str, Any], attributes: Mapping[str, Any]) -> str | None:
    """Return the text of a span's error, or None if it did not fail."""
    status = as_object(row.get("status"))
    code = first(status, "code", "status_code") or first(row, "status_code", "status")
    has_failed = (
        code in (2, "2") or str(code).upper().endswith("ERROR") or "error.type" in attributes
    )
    if not has_failed and attributes.get("gen_ai.tool.status") != "error":
        return None
    text = attributes.get("exception.message") or first(status, "message", "description")
    return str(text or attributes.get("error.type") or "Error")


def _attributes_of(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a span's or an event's attributes, by their dotted names."""
    given = decoded(row.get("attributes")) or {}
    if isinstance(given, list):
        given = {pair["key"]: _otlp_value(pair.get("value")) for pair in given}
    attributes: dict[str, Any] = {}
    for key, value in given.items():
        _flatten(key, value, attributes)
    for key, value in row.items():
        # Phoenix's tables have a column for each attribute.
        if key.startswith("attributes."):
            _flatten(key.removeprefix("attributes."), value, attributes)
    if row.get("span_kind") in ("TOOL", "LLM"):
        attributes.setdefault("openinference.span.kind", row["span_kind"])
    return attributes


def _flatten(key: str, value: Any, attributes: dict[str, Any]) -> None:
    """Add an attribute under its dotted names, since some exporters nest them."""
    is_content = key in (*_ARGUMENTS, *_RESULT, *_INPUTS, *_OUTPUTS, "gen_ai.event.content")
    if isinstance(value, dict) and "." not in key and key in ("message", "content"):
        attributes[key] = value
    elif isinstance(value, dict) and not is_content:
        for inner, item in value.items():
            _flatten(f"{key}.{inner}", item, attributes)
    elif isinstance(value, list) and key.startswith("llm."):
        for number, item in enumerate(value):
            _flatten(f"{key}.{number}", item, attributes)
    elif value is not None:
        attributes[key] = value


def _otlp_value(value: Any) -> Any:
    """Return the plain value of OTLP's `AnyValue`."""
    if not isinstance(value, dict):
        return value
    for kind, inner in value.items():
        if kind in ("intValue", "int_value"):
            return int(inner)
        if kind in ("arrayValue", "array_value"):
            return [_otlp_value(item) for item in inner.get("values", ())]
        if kind in ("kvlistValue", "kvlist_value"):
            return {pair["key"]: _otlp_value(pair.get("value")) for pair in inner.get("values", ())}
        return inner
    return None
