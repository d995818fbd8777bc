import json
from pathlib import Path

import pytest
from langchain_core.load import dumpd
from langchain_core.messages import convert_to_messages, messages_to_dict

from mnemo_agents import Log
from mnemo_agents.replay import formats

POLICY = """
from tests.support.shop import Shop
from mnemo_agents import Application

print("noise from the user's own code")
policy = Shop().policy(fails="Error", approve_over=95)
application = Application(policy, Shop().tools)
"""

# The first order fails, so the second fits the budget. The third does not. Ids repeat.
CALLS = [
    ("place_order", {"order_id": "1", "amount": 60}, "Error: no stock"),
    ("place_order", {"order_id": "é", "amount": 60}, "placed"),
    ("place_order", {"order_id": "3", "amount": 60}, "placed"),
    ("cancel_order", {"order_id": "3"}, "cancelled"),
    ("made_up", {}, "?"),
]
OUTCOMES = ["admitted", "admitted", "rejected", "admitted", "rejected"]


def openai(calls=CALLS):
    messages = [{"role": "system", "content": "Be good."}, {"role": "user", "content": "Hi"}]
    for name, arguments, result in calls:
        text = (
            arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False)
        )
        call = {"id": "c", "type": "function", "function": {"name": name, "arguments": text}}
        messages.append({"role": "assistant", "content": None, "tool_calls": [call]})
        messages.append({"role": "tool", "tool_call_id": "c", "content": result})
    return [*messages, {"role": "assistant", "content": "Bye"}]


def responses():
    for name, arguments, result in CALLS:
        yield {
            "type": "function_call",
            "call_id": "c",
            "name": name,
            "arguments": json.dumps(arguments),
        }
        yield {"type": "function_call_output", "call_id": "c", "output": result}


def anthropic():
    for name, arguments, result in CALLS:
        use = {"type": "tool_use", "id": "c", "name": name, "input": arguments}
        yield {"role": "assistant", "content": [{"type": "text", "text": "Sure."}, use]}
        text = [{"type": "text", "text": result.removeprefix("Error")}]
        answer = {"type": "tool_result", "tool_use_id": "c", "content": text}
        yield {"role": "user", "content": [answer | {"is_error": result.startswith("Error")}]}


FORMATS = {
    "openai": openai,
    "responses": responses,
    "anthropic": anthropic,
    "langchain dicts": lambda: messages_to_dict(convert_to_messages(openai())),
    "langchain dumps": lambda: dumpd(convert_to_messages(openai())),
    "langchain models": lambda: [message.model_dump() for message in convert_to_messages(openai())],
}


def lines(*values):
    return "".join(json.dumps(value, ensure_ascii=False) + "\n" for value in values)


LAYOUTS = {
    "messages": (lambda m: json.dumps([{"messages": m}] * 2, indent=2), 2),
    "traj": (lambda m: json.dumps([{"traj": m, "type": "task"}] * 2), 2),
    "lists": (lambda m: json.dumps([m, m]), 2),
    "one list": (lambda m: json.dumps(m, indent=1), 1),
    "one object": (lambda m: json.dumps({"messages": m}, indent=1), 1),
    "lines": (lambda m: lines({"messages": m}, m), 2),
    "a message a line": (lambda m: lines(*m), 1),
}


@pytest.fixture
def replay(mnemo):
    Path("shop.py").write_text(POLICY)

    def run(content, *options, graph="shop.py"):
        Path("log.json").write_bytes(content if isinstance(content, bytes) else content.encode())
        return mnemo("replay", graph, "log.json", *options)

    return run


def outcomes(ran):
    return [(row["conversation"], row["call"], row["outcome"]) for row in ran.rows]


def expected(count):
    return [(n, call, outcome) for n in range(count) for call, outcome in enumerate(OUTCOMES)]


@pytest.mark.parametrize("name", FORMATS)
def test_each_message_format_reads_alike(replay, name):
    assert outcomes(replay(json.dumps(list(FORMATS[name]())), "--json")) == expected(1)


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_reads_alike(replay, name):
    write, count = LAYOUTS[name]
    assert outcomes(replay(write(openai()), "--json")) == expected(count)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("layout", ["messages", "lines"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(replay, encoding, layout):
    text = "\r\n" + LAYOUTS[layout][0](openai()).replace("\n", "\r\n\r\n")
    assert outcomes(replay(text.encode(encoding), "--json")) == expected(2)


def test_a_policy_alone_can_be_replayed(replay):
    assert outcomes(replay(lines(openai()), "--json", graph="shop.py:policy")) == expected(1)


def test_bad_calls_and_escalations_are_judged_as_if_enforced(replay):
    calls = [
        ("place_order", '{"order_id": ', "Error"),
        ("place_order", {"order_id": "1", "amount": "many"}, "Error"),
        ("place_order", {"order_id": "1", "amount": "99"}, "placed"),
    ]
    rows = replay(lines(openai(calls)), "--json").rows
    assert [(row["outcome"], row["reasons"][0]["code"]) for row in rows] == [
        ("rejected", "malformed"),
        ("rejected", "malformed"),
        ("escalated", "approval_required"),
    ]


def test_a_call_with_no_result_is_judged_and_counted(replay):
    ran = replay(lines(openai()[:3]), "--json")
    assert outcomes(ran) == [(0, 0, "admitted")]
    assert "no recorded result" in ran.err


def test_the_report_shows_progress_and_ends_with_a_table_by_rule(replay):
    ran = replay(lines(*[openai()] * 10))

    assert "Replayed 10 of 10" in ran.err
    assert "50 calls in 10 conversations: 30 admitted, 20 rejected" in ran.out
    assert ran.out.splitlines()[-1].split() == [
        "within_budget",
        "rule_violated",
        "10",
        "place_order",
    ]
    assert not Path("mnemo.db").exists()


def test_verdicts_are_kept_in_a_store_that_can_be_used_again(replay):
    for _ in range(2):
        ran = replay(lines(openai()), "--json", "--db", "kept.db")
        assert outcomes(ran) == expected(1)
    with Log("kept.db") as log:
        assert [log.verdict(row["verdict"]).if_enforced for row in ran.rows] == OUTCOMES


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("", "holds no conversation"),
        (lines(openai()) + '{"messages": [\n', "line 2, is not valid JSON"),
        ('[\n{"messages": []},\n]', ", is not valid JSON"),
        ('{"turns": []}', "not a conversation"),
        ('[{"role": "wizard"}]', "message 0 of conversation 0 has the unknown role 'wizard'"),
        ('[{"role": "tool", "tool_call_id": "x"}]', "no open call"),
        ('[{"role": "assistant", "tool_calls": [1]}]', "wrong shape"),
        ("[" * 100_000, "nested too deeply"),
        ('["é"]'.encode("latin-1"), "Save it as UTF-8"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_broken_file_gets_one_line_and_nothing_is_stored(replay, content, told):
    assert told in replay(content, "--db", "kept.db").complaint
    assert not Path("kept.db").exists()


def test_a_value_past_the_limit_is_refused(replay, monkeypatch):
    monkeypatch.setattr(formats, "MAX_CHARACTERS", 100)
    assert "past the limit" in replay(json.dumps(openai(), indent=1)).complaint


@pytest.mark.parametrize(
    ("graph", "options", "told"),
    [
        ("airlnie", [], "Use one of airline"),
        ("airline", [], "--data DIR"),
        ("airline", ["--data", "."], "flights.json cannot be read"),
        ("missing.py", [], "no file missing.py"),
        ("shop.py:polcy", ["--json"], "as in shop.py:policy"),
    ],
)
def test_a_graph_that_cannot_be_loaded_is_reported(replay, graph, options, told):
    ran = replay(lines(openai()), *options, graph=graph)
    assert ran.status == 2
    assert told in ran.err.splitlines()[-1]
