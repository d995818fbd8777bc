"""Models that have only OpenAI's Responses API, through the real SDKs and a server on loopback."""

from dataclasses import replace

import pytest

from mnemo_agents.pilot import Prompt, proposer
from tests.support.providers import KEY, mock_provider, openai_reply, responses_reply

PROMPT = Prompt("Be brief.", ({"role": "user", "content": "Hello"},))
WRONG_API = 404, {"error": {"message": "This model is only supported in v1/responses."}}


@pytest.fixture(params=["openai", "langchain:openai"])
def provider(request):
    return request.param


def only_responses(reply):
    return lambda request: reply if "input" in request else WRONG_API


@pytest.mark.parametrize("command", ["demo", "jobshop-plan", "retail-agent"])
def test_every_command_sends_that_apis_limit_and_no_seed(mnemo, monkeypatch, provider, command):
    words = ["pilot", command, "--episodes", 1, "--out", "p", "--proposer"]
    if command == "demo":
        words = ["demo", "--model"]
    with mock_provider(monkeypatch, only_responses(responses_reply("Hello."))) as requests:
        mnemo(*words, f"{provider}:o3-pro", "--reply-tokens", 77, "--seed", 3)

    assert requests[0]["max_output_tokens"] == 77
    assert not {"seed", "max_tokens", "max_completion_tokens"} & set(requests[0])


@pytest.mark.parametrize(
    ("name", "uses_responses"),
    [
        ("openai:gpt-5-pro-2025-10-06", True),
        ("openai:gpt-5.1-codex-max", True),
        ("openai:o4-mini-deep-research", True),
        ("langchain:gpt-5.5-pro", True),
        ("langchain:openai:gpt-6", True),
        ("openai:gpt-4o", False),
        ("openai:gemini-2.5-pro", False),
        ("langchain:openai:my-codex", False),
        ("ollama:gpt-5-pro", False),
    ],
)
def test_a_known_name_goes_straight_to_its_api(monkeypatch, name, uses_responses):
    reply = responses_reply("Hi.") if uses_responses else openai_reply("Hi.")
    with mock_provider(monkeypatch, lambda request: reply) as requests:
        assert proposer(name)(PROMPT).text == "Hi."
    assert ["input" in request for request in requests] == [uses_responses]


def test_any_other_model_moves_there_once_its_server_says_so(monkeypatch, provider):
    with mock_provider(monkeypatch, only_responses(responses_reply("Hi."))) as requests:
        propose = proposer(f"{provider}:our-deployment")
        assert [propose(PROMPT).text, propose(PROMPT).text] == ["Hi.", "Hi."]
    assert ["input" in request for request in requests] == [False, True, True]


def test_a_reply_that_speaks_of_that_api_moves_nothing(monkeypatch, provider):
    with mock_provider(monkeypatch, lambda request: openai_reply("Use v1/responses.")) as requests:
        proposer(f"{provider}:m")(PROMPT)
    assert len(requests) == 1


@pytest.mark.parametrize(
    ("body", "ending"),
    [
        (responses_reply("Hi."), "complete"),
        (responses_reply("H", cut_by="max_output_tokens"), "truncated"),
        (responses_reply(cut_by="max_output_tokens"), "truncated"),
        (responses_reply("H", cut_by="content_filter"), "refused"),
        (responses_reply(refusal="No."), "refused"),
    ],
)
def test_each_ending_is_read(monkeypatch, provider, body, ending):
    with mock_provider(monkeypatch, only_responses(body)):
        reply = proposer(f"{provider}:gpt-5-pro")(PROMPT)

    assert (reply.ending, reply.input_tokens, reply.output_tokens) == (ending, 7, 3)
    assert "Thinking" not in reply.text


def test_a_cancelled_response_is_no_reply(monkeypatch, provider):
    body = {**responses_reply("H"), "status": "cancelled"}
    with mock_provider(monkeypatch, only_responses(body)):
        reply = proposer(f"{provider}:gpt-5-pro")(PROMPT)
    assert (reply.ending, "cancelled" in reply.text) == ("error", True)


def test_a_failed_response_is_an_error_without_the_key(monkeypatch):
    body = {**responses_reply(), "status": "failed", "error": {"message": f"Bad {KEY}"}}
    with mock_provider(monkeypatch, only_responses(body)):
        reply = proposer("openai:gpt-5-pro")(PROMPT)
    assert (reply.ending, "Bad [secret]" in reply.text) == ("error", True)


def test_tools_calls_results_and_a_schema_are_translated(monkeypatch, provider):
    schema = {"type": "object", "properties": {"id": {"type": "string"}}}
    tool = {"name": "find", "description": "Find.", "parameters": schema}
    call = {"id": "c9", "type": "function", "function": {"name": "find", "arguments": "{}"}}
    history = (
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "c9", "content": "nothing"},
    )
    prompt = replace(
        PROMPT,
        messages=PROMPT.messages + history,
        tools=({"type": "function", "function": tool},),
        schema=schema,
    )
    body = responses_reply(calls=[("find", {"id": "7"})])
    with mock_provider(monkeypatch, only_responses(body)) as requests:
        reply = proposer(f"{provider}:gpt-5-pro")(prompt)

    (sent,) = requests
    assert list(reply.calls) == [{"name": "find", "args": {"id": "7"}}]
    assert sent["input"][-2:] == [
        {"type": "function_call", "call_id": "c9", "name": "find", "arguments": "{}"},
        {"type": "function_call_output", "call_id": "c9", "output": "nothing"},
    ]
    assert sent["tools"][0]["parameters"] == sent["text"]["format"]["schema"] == schema
