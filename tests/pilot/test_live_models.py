"""What real servers do to the adapters, and the settings that each is sent, on a mock."""

import json
from pathlib import Path

import pytest

from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.replies import json_in
from mnemo_agents.pilot import Endpoint, Prompt, proposer
from tests.support.providers import REPLIES, mock_provider, openai_reply

PROMPT = Prompt("Be brief.", ({"role": "user", "content": "Hello"},))
PARTS = [{"type": "thinking", "thinking": [{"text": "Hm."}]}, {"type": "text", "text": "Hi."}]


@pytest.mark.parametrize(
    ("provider", "body", "expected"),
    [
        ("openai", {**openai_reply("Hi."), "usage": None}, ("complete", "Hi.", 0)),
        (
            "openai",
            {**openai_reply("Hi."), "usage": {"prompt_tokens": None}},
            ("complete", "Hi.", 0),
        ),
        ("openai", openai_reply(PARTS), ("complete", "Hi.", 7)),
        ("openai", openai_reply("{}", finish="abort"), ("error", "abort", 0)),
        ("openai", openai_reply("{}", finish="model_length"), ("truncated", "{}", 7)),
        ("openai", {"error": {"message": "Overloaded"}}, ("error", "Overloaded", 0)),
        ("anthropic", {"type": "error", "error": {"message": "Busy"}}, ("error", "Busy", 0)),
        ("anthropic", {**REPLIES["anthropic"]("Hi."), "usage": None}, ("complete", "Hi.", 0)),
        ("langchain:openai", openai_reply("{}", finish="abort"), ("error", "abort", 7)),
    ],
)
def test_a_reply_is_read_as_servers_send_it(monkeypatch, provider, body, expected):
    with mock_provider(monkeypatch, lambda request: body):
        reply = proposer(f"{provider}:m")(PROMPT)

    assert (reply.ending, reply.input_tokens) == expected[::2]
    assert expected[1] in reply.text


def test_a_draft_among_thoughts_is_no_answer():
    assert json_in('{"a": 1}</think>{"a": 2}<think>{"a": 3}</think>', "a") == {"a": 2}
    assert json_in('{"a": "<think>"}', "a") == {"a": "<think>"}
    for text in ('<think>{"a": 1}', '<think>{"a": 1}</think> No.'):
        with pytest.raises(Malformed):
            json_in(text, "a")


@pytest.mark.parametrize("provider", ["openai", "ollama", "anthropic", "langchain:openai"])
@pytest.mark.parametrize("command", ["demo", "jobshop-plan", "retail-agent"])
def test_one_name_and_its_settings_serve_every_command(mnemo, monkeypatch, provider, command):
    name, settings = f"{provider}:m", ["--reply-tokens", 77, "--temperature", 0.5, "--seed", 3]
    words = ["pilot", command, "--episodes", 1, "--out", "p", "--proposer"]
    reply = REPLIES.get(provider, openai_reply)("Hello.")
    with mock_provider(monkeypatch, lambda request: reply) as requests:
        ran = mnemo(*(["demo", "--model"] if command == "demo" else words), name, *settings)
    recorded = ran.out if command == "demo" else Path("p/replies.jsonl").read_text()

    assert (requests[0]["max_tokens"], requests[0]["temperature"]) == (77, 0.5)
    assert requests[0].get("seed") == (None if provider == "anthropic" else 3)
    assert '"reply_tokens": 77, "temperature": 0.5, "seed": 3' in recorded


def test_only_openais_own_server_gets_the_new_name_of_the_limit(monkeypatch):
    monkeypatch.delenv("OPENAI_BASE_URL", raising=False)
    names = ["openai:m", "openai:m@https://api.openai.com/v1", "openai:m@http://h/v1", "deepseek:m"]
    limits = [Endpoint.of(name, key="k").limit_name for name in names]

    assert limits == ["max_completion_tokens"] * 2 + ["max_tokens"] * 2


def test_a_retry_is_shown_and_structured_output_is_asked_for(mnemo, monkeypatch, caplog):
    script = [(503, {}), openai_reply('{"action": "observe"}')]
    words = "pilot", "jobshop-plan", "--proposer", "ollama:m", "--episodes", 1, "--out", "p"
    with mock_provider(monkeypatch, lambda request: script.pop(0)) as requests:
        ran = mnemo(*words, "--structured")

        assert "Choose another --out" in mnemo(*words).complaint
    assert "steps" in requests[0]["response_format"]["json_schema"]["schema"]["properties"]
    assert "Retrying request" in caplog.text
    assert "asking for reply 1 of episode 1" in ran.err


def test_a_tool_call_that_is_written_as_text_is_noticed(mnemo, monkeypatch, caplog):
    text = json.dumps({"name": "log_in", "arguments": {}})
    with mock_provider(monkeypatch, lambda request: openai_reply(text)):
        ran = mnemo("pilot", "retail-agent", "--proposer", "ollama:m", "--episodes", 1)
        mnemo("demo", "--model", "ollama:m")

    assert "written as text" in ran.err
    assert "wrote a tool call as text" in caplog.text
