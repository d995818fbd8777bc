"""Traces and sessions give each call once, with its result, its thread, its caller and its time."""

import json
import tracemalloc
from pathlib import Path

import pytest

from mnemo_agents import MnemoError
from mnemo_agents.replay.formats import conversations

NOON = 1_750_000_000
ARGUMENTS = {"amount": 5}
TEXT = json.dumps(ARGUMENTS)
USER = {"role": "user", "content": "Pay."}
# The same call is made twice. It fails, and then it succeeds.
ATTEMPTS = [("call_aaaaaaaaaaaaaaaa", "declined", True), ("call_bbbbbbbbbbbbbbbb", "paid", False)]


def asks(call_id):
    made = {"id": call_id, "type": "function", "function": {"name": "pay", "arguments": TEXT}}
    return {"role": "assistant", "content": None, "tool_calls": [made]}


def exchanges():
    """For each attempt: its time, the history that the model saw, and the attempt itself."""
    history = [USER]
    for number, (call_id, result, has_failed) in enumerate(ATTEMPTS):
        yield NOON + 10 * number, history, call_id, result, has_failed
        answer = {"role": "tool", "tool_call_id": call_id, "content": result}
        history = [*history, asks(call_id), answer]


def langsmith():
    common = {"trace_id": "x", "session_id": "project", "extra": {"metadata": {"thread_id": "t"}}}
    for time, history, call_id, result, has_failed in exchanges():
        model = {"id": f"m{time}", "run_type": "llm", "start_time": time}
        reply = {"choices": [{"message": asks(call_id)}]}
        yield {**common, **model, "inputs": {"messages": history}, "outputs": reply}
        run = {"id": f"r{time}", "run_type": "tool", "name": "pay", "start_time": time + 1}
        yield {**common, **run, "operation": "post", "inputs": {"input": repr(ARGUMENTS)}}
        ending = {"error": result} if has_failed else {"outputs": {"output": result}}
        yield {"operation": "patch", "id": run["id"], "trace_id": "x", **ending}


def langfuse():
    for time, history, call_id, result, has_failed in exchanges():
        common = {"traceId": "x", "sessionId": "t"}
        content = {"input": json.dumps(json.dumps(history)), "output": asks(call_id)}
        yield {**common, "id": f"m{time}", "type": "GENERATION", "startTime": time, **content}
        run = {"id": f"r{time}", "type": "TOOL", "name": "pay", "startTime": time + 1}
        level = "ERROR" if has_failed else "DEFAULT"
        yield {**common, **run, "input": TEXT, "output": result, "level": level}


def span(time, attributes, has_failed=False, **more):
    return {
        "trace_id": "x",
        "span_id": str(time),
        "start_time": time * 10**9,
        "attributes": {"session.id": "t", **attributes},
        "status": {"code": "ERROR" if has_failed else "OK"},
        **more,
    }


def tool_span(time, call_id="c", result="paid", has_failed=False, **names):
    attributes = {
        "gen_ai.operation.name": "execute_tool",
        "gen_ai.tool.name": "pay",
        "gen_ai.tool.call.id": call_id,
        "gen_ai.tool.call.arguments": TEXT,
        "gen_ai.tool.call.result": result,
    }
    return span(time, attributes | names, has_failed)


def model_span(time, history, reply):
    messages = {"gen_ai.input.messages": history, "gen_ai.output.messages": [reply]}
    encoded = {key: json.dumps(value) for key, value in messages.items()}
    return span(time, {"gen_ai.operation.name": "chat", **encoded})


def genai():
    for time, history, call_id, result, has_failed in exchanges():
        part = {"type": "tool_call", "id": call_id, "name": "pay", "arguments": ARGUMENTS}
        yield model_span(time, history, {"role": "assistant", "parts": [part]})
        yield tool_span(time + 1, call_id, result, has_failed)


def genai_events():
    for time, _, call_id, result, has_failed in exchanges():
        use = [{"toolUse": {"toolUseId": call_id, "name": "pay", "input": ARGUMENTS}}]
        events = [
            {"name": "gen_ai.user.message", "attributes": {"content": '[{"text": "Pay."}]'}},
            {"name": "gen_ai.choice", "attributes": {"message": json.dumps(use)}},
        ]
        yield span(time, {"gen_ai.operation.name": "chat"}, events=events)
        events = [
            {"name": "gen_ai.tool.message", "attributes": {"content": TEXT}},
            {"name": "gen_ai.choice", "attributes": {"message": json.dumps([{"text": result}])}},
        ]
        names = {"gen_ai.tool.name": "pay", "gen_ai.tool.call.id": call_id}
        yield span(time + 1, names, has_failed, events=events)


def openinference():
    made = "llm.output_messages.0.message.tool_calls.0.tool_call"
    for time, _, call_id, result, has_failed in exchanges():
        model = {
            "openinference.span.kind": "LLM",
            "llm.input_messages.0.message.role": "user",
            "llm.input_messages.0.message.content": "Pay.",
            f"{made}.id": call_id,
            f"{made}.function.name": "pay",
            f"{made}.function.arguments": TEXT,
        }
        yield span(time, model)
        run = {"tool.name": "pay", "input.value": TEXT, "output.value": result}
        yield span(time + 1, {"openinference.span.kind": "TOOL", **run}, has_failed)


def otlp():
    for flat in genai():
        pairs = [{"key": k, "value": {"stringValue": v}} for k, v in flat["attributes"].items()]
        one = {
            "traceId": "x",
            "spanId": flat["span_id"],
            "startTimeUnixNano": str(flat["start_time"]),
            "attributes": pairs,
            "status": {"code": 2 if flat["status"]["code"] == "ERROR" else 0},
        }
        yield {"resourceSpans": [{"scopeSpans": [{"spans": [one]}]}]}


def claude_code():
    def entry(role, content, time=NOON, **more):
        message = {"role": role, "content": content}
        return {"type": role, "sessionId": "t", "timestamp": time, "message": message, **more}

    yield {"type": "file-history-snapshot", "snapshot": {}}
    yield entry("user", "Pay.")
    yield entry("user", "A summary.", isCompactSummary=True)
    yield entry("user", "A subagent's task.", isSidechain=True)
    for time, _, call_id, result, has_failed in exchanges():
        use = {"type": "tool_use", "id": call_id, "name": "pay", "input": ARGUMENTS}
        answer = {"type": "tool_result", "tool_use_id": call_id, "content": result}
        # A session that is resumed writes its entries again.
        for _ in range(2):
            yield entry("assistant", [use], time, uuid=call_id)
            yield entry("user", [{**answer, "is_error": has_failed}], time)


def codex():
    def item(time=NOON, **payload):
        return {"type": "response_item", "timestamp": time, "payload": payload}

    yield {"type": "session_meta", "payload": {"id": "t"}}
    for words in ("<environment_context>here</environment_context>", "Pay."):
        yield item(type="message", role="user", content=[{"type": "input_text", "text": words}])
    yield {"type": "event_msg", "payload": {"type": "user_message", "message": "Pay."}}
    for time, _, call_id, result, has_failed in exchanges():
        yield item(time, type="function_call", name="pay", arguments=TEXT, call_id=call_id)
        output = {"output": result, "metadata": {"exit_code": int(has_failed)}}
        yield item(time, type="function_call_output", call_id=call_id, output=json.dumps(output))


def tau2():
    own = [{"id": "u", "name": "restart_phone", "arguments": {}, "requestor": "user"}]
    messages = [
        USER,
        {"role": "user", "content": None, "tool_calls": own},
        {"role": "tool", "id": "u", "content": "On.", "requestor": "user"},
    ]
    for time, _, call_id, result, has_failed in exchanges():
        messages.append({**asks(call_id), "timestamp": time})
        messages.append({"role": "tool", "id": call_id, "content": result, "error": has_failed})
    yield {"simulations": [{"id": "t", "messages": messages}]}


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


TRACES = [langsmith, langfuse, genai, genai_events, openinference, otlp]
LAYOUTS = {
    "lines": lambda rows: lines(rows).encode(),
    "list": lambda rows: json.dumps(rows, indent=1).replace("\n", "\r\n").encode("utf-16"),
    "page": lambda rows: json.dumps({"data": rows, "meta": {}}).encode("utf-8-sig"),
}


@pytest.fixture
def read(tmp_path):
    def run(rows, layout="lines"):
        (tmp_path / "file").write_bytes(LAYOUTS[layout](list(rows)))
        return list(conversations(tmp_path / "file"))

    return run


def calls_in(found):
    return [made for turns in found for turn in turns for made in turn.calls]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("rows", [*TRACES, claude_code, codex, tau2])
def test_each_format_gives_the_same_conversation(read, rows, layout):
    (turns,) = read(rows(), layout)
    assert [(turn.said, turn.origin.thread, turn.origin.time) for turn in turns] == [
        (["Pay."], "t", NOON),
        ([], "t", NOON + 10),
    ]
    for made, (_, result, has_failed) in zip(calls_in([turns]), ATTEMPTS, strict=True):
        assert (made.tool, made.arguments, made.is_error) == ("pay", ARGUMENTS, has_failed)
        assert result in made.result


@pytest.mark.parametrize("rows", TRACES)
def test_rows_may_come_in_any_order_and_twice(read, rows):
    in_order = read(rows())
    assert len(calls_in(in_order)) == len(ATTEMPTS)
    assert read([*reversed(list(rows())), *rows()]) == in_order


def test_a_trace_with_no_thread_continues_the_one_whose_calls_it_recalls(read):
    spans = list(genai())
    for number, one in enumerate(spans):
        one["trace_id"] = f"trace {number // 2}"
        del one["attributes"]["session.id"]
    found = read(reversed(spans))
    assert (len(found), len(calls_in(found))) == (1, 2)


def test_two_runs_that_share_a_short_id_are_two_calls(read):
    assert len(calls_in(read([tool_span(NOON), tool_span(NOON + 5)]))) == 2


def test_a_run_that_two_tracers_recorded_is_one_call(read):
    inner = {**tool_span(NOON + 1, None), "parent_span_id": str(NOON)}
    assert len(calls_in(read([tool_span(NOON), inner]))) == 1


def test_a_run_that_was_interrupted_and_resumed_is_one_call(read):
    paused = tool_span(NOON + 1, None, None, True, **{"error.type": "GraphInterrupt"})
    spans = [model_span(NOON, [USER], asks("c")), paused, tool_span(NOON + 9, None)]
    assert [(made.result, made.is_error) for made in calls_in(read(spans))] == [("paid", False)]


def test_runs_that_name_no_trace_are_joined_by_their_parents(read):
    rows = []
    for root in "ab":
        run = {"id": f"{root}1", "run_type": "tool", "name": "pay", "parent_run_id": root}
        rows.append({**run, "inputs": ARGUMENTS})
        rows.append({"operation": "patch", "id": f"{root}1", "outputs": {"output": root}})
        rows.append({"id": root, "run_type": "chain", "outputs": {"messages": [asks("c")]}})
    assert [[made.result for made in calls_in([turns])] for turns in read(rows)] == [["a"], ["b"]]


def test_a_history_that_has_lost_its_ids_repeats_no_call(read):
    spans = [tool_span(NOON), model_span(NOON + 1, [USER, asks(None)], {"role": "assistant"})]
    assert len(calls_in(read(spans))) == 1


def test_an_id_that_was_parsed_as_json_is_the_same_id(read):
    spans = [model_span(NOON, [], asks(["run", "c"])), tool_span(NOON + 1, '["run","c"]')]
    assert [made.result for made in calls_in(read(spans))] == ["paid"]


def test_plain_text_that_begins_a_trace_is_the_users_and_a_quoted_result_is_text(read):
    spans = [span(NOON, {"input.value": "Pay."}), tool_span(NOON + 1, result='"Error: no"')]
    ((turn,),) = read(spans)
    assert (turn.said, turn.calls[0].result) == (["Pay."], "Error: no")


def test_a_handoffs_span_is_no_call(read):
    handoff = span(NOON + 1, {"openinference.span.kind": "TOOL"}, name="handoff to billing")
    assert [made.tool for made in calls_in(read([tool_span(NOON), handoff]))] == ["pay"]


def test_calls_whose_arguments_were_not_recorded_are_counted_aloud(mnemo):
    Path("p.py").write_text("from mnemo_agents import Policy\npolicy = Policy('p')")
    Path("spans").write_text(lines([span(NOON, {"gen_ai.tool.name": "pay"})]))
    assert "1 calls have no recorded arguments" in mnemo("replay", "p.py:policy", "spans").err


def test_the_events_of_codex_exec_give_one_call_for_each_item(read):
    item = {"id": "item_1", "type": "command_execution", "command": "make"}
    ended = {**item, "aggregated_output": "no rule", "exit_code": 2, "status": "failed"}
    events = [{"type": "item.started", "item": item}, {"type": "item.completed", "item": ended}]
    (made,) = calls_in(read(events))
    assert (made.tool, made.arguments, made.is_error) == ("shell", {"command": "make"}, True)


def test_calls_that_are_written_into_the_text_are_read(read):
    tagged = f'<tool_call>\n{{"name": "pay", "arguments": {TEXT}}}\n</tool_call>'
    answer = {"role": "user", "content": "<tool_response>paid</tool_response>"}
    (made,) = calls_in(read([USER, {"role": "assistant", "content": tagged}, answer]))
    assert (made.arguments, made.result) == (ARGUMENTS, "paid")


@pytest.mark.parametrize(
    ("rows", "told"),
    [
        ([USER], "holds no tool call"),
        ([span(NOON, {})], "holds no tool call"),
        ([{"steps": []}], "not a conversation"),
        ([tool_span(NOON), {"messages": [asks("c")]}], "not a span"),
        ([*claude_code(), asks("c")], "not an entry"),
        ([*codex(), {"type": "response_item", "payload": {"type": "new_call"}}], "unknown kind"),
        ([{**tool_span(NOON), "start_time": "1/2/2025"}], "has the time '1/2/2025'"),
        ([{"run_type": "llm", "outputs": json.dumps(asks("c"))[:-9]}], "cut short"),
        ([{"run_type": "tool"}], "wrong shape"),
    ],
)
def test_a_refusal_says_why_and_names_the_formats(read, rows, told):
    with pytest.raises(MnemoError, match=f"{told}.*checkpoints.*LangSmith.*Codex"):
        read(rows)


def test_memory_does_not_grow_with_the_number_of_traces(tmp_path):
    def peak(count):
        with (tmp_path / "file").open("w") as file:
            for number in range(count):
                one = tool_span(NOON, result="x" * 10_000, **{"session.id": str(number)})
                file.write(lines([{**one, "trace_id": str(number)}]))
        tracemalloc.start()
        try:
            assert sum(1 for _ in conversations(tmp_path / "file")) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(500) < 2 * peak(50)


@pytest.fixture
def outcomes(mnemo):
    def run(limit, payments, *options, graph="policy"):
        Path("p.py").write_text(
            "from datetime import UTC, datetime\nfrom mnemo_agents import Application, Policy\n"
            f"policy = Policy('p')\npolicy.writes('pay')\npolicy.limit('pay', calls=1, {limit})\n"
            "fixed = Application(policy, clock=lambda: datetime(2020, 1, 1, tzinfo=UTC))"
        )
        spans = []
        for number, (thread, caller, second) in enumerate(payments):
            names = {"session.id": thread, "user.id": caller}
            spans.append({**tool_span(NOON + second, **names), "trace_id": str(number)})
        Path("spans").write_text(lines(spans))
        rows = mnemo("replay", f"p.py:{graph}", "spans", "--json", *options).rows
        return [f"{row['thread']} {row['outcome']}" for row in rows]

    return run


def test_a_callers_threads_are_played_together_by_their_recorded_times(outcomes):
    payments = [("a", "ann", 0), ("a", "ann", 200), ("b", "ann", 30), ("c", "bob", 1)]
    found = outcomes("per='caller', within=60", payments)
    assert found == ["a admitted", "b rejected", "a admitted", "c admitted"]


def test_a_graph_whose_clock_is_set_keeps_it(outcomes):
    payments = [("a", "ann", 0), ("a", "ann", 200)]
    assert outcomes("within=60", payments, graph="fixed") == ["a admitted", "a rejected"]


def test_threads_with_no_caller_share_a_tenant_only_on_request(outcomes):
    payments = [("a", None, 0), ("b", None, 1)]
    assert outcomes("per='tenant'", payments) == ["a admitted", "b admitted"]
    assert outcomes("per='tenant'", payments, "--one-tenant") == ["a admitted", "b rejected"]


def test_public_traces_give_the_calls_that_are_listed_for_them(outside_data):
    folder = outside_data / "traces"
    for name, listed in json.loads((folder / "calls.json").read_text()).items():
        tools = sorted(made.tool for made in calls_in(conversations(folder / name)))
        assert listed in (tools, len(tools)), name
