"""The forms of the common SDKs are read, and whatever else looks like a call is refused."""

import json

import pytest

from mnemo_agents import MnemoError
from mnemo_agents.replay.formats import conversations

ARGUMENTS = {"order_id": "1"}
FORMS = {
    "bedrock": [
        {"role": "user", "content": [{"text": "Hi"}]},
        {
            "role": "assistant",
            "content": [{"toolUse": {"toolUseId": "a", "name": "pay", "input": ARGUMENTS}}],
        },
        {
            "role": "user",
            "content": [{"toolResult": {"toolUseId": "a", "content": [{"text": "paid"}]}}],
        },
    ],
    "gemini": [
        {"role": "user", "parts": [{"text": "Hi"}]},
        {"role": "model", "parts": [{"functionCall": {"name": "pay", "args": ARGUMENTS}}]},
        {
            "role": "user",
            "parts": [{"function_response": {"name": "pay", "response": {"result": "paid"}}}],
        },
    ],
    "vercel": [
        {"role": "user", "content": "Hi"},
        {
            "role": "assistant",
            "content": [
                {"type": "tool-call", "toolCallId": "a", "toolName": "pay", "input": ARGUMENTS}
            ],
        },
        {
            "role": "tool",
            "content": [
                {
                    "type": "tool-result",
                    "toolCallId": "a",
                    "output": {"type": "text", "value": "paid"},
                }
            ],
        },
    ],
    "pydantic-ai": [
        {"kind": "request", "parts": [{"part_kind": "user-prompt", "content": "Hi"}]},
        {
            "kind": "response",
            "parts": [
                {
                    "part_kind": "tool-call",
                    "tool_name": "pay",
                    "args": ARGUMENTS,
                    "tool_call_id": "a",
                }
            ],
        },
        {
            "kind": "request",
            "parts": [{"part_kind": "tool-return", "tool_call_id": "a", "content": "paid"}],
        },
    ],
    "responses in langchain": [
        {"type": "human", "content": [{"type": "text", "text": "Hi"}]},
        {
            "type": "ai",
            "content": [
                {
                    "type": "function_call",
                    "call_id": "a",
                    "id": "b",
                    "name": "pay",
                    "arguments": json.dumps(ARGUMENTS),
                }
            ],
        },
        {"type": "tool", "tool_call_id": "a", "content": "paid"},
    ],
    "ollama": [
        {"role": "user", "content": "Hi"},
        {
            "role": "assistant",
            "tool_calls": [{"function": {"name": "pay", "arguments": ARGUMENTS}}],
        },
        {"role": "tool", "content": "paid"},
    ],
}


def read(tmp_path, messages):
    (tmp_path / "c.json").write_text(json.dumps(messages))
    return list(conversations(tmp_path / "c.json"))


@pytest.mark.parametrize("form", FORMS)
def test_a_call_its_result_and_the_users_words_are_read(tmp_path, form):
    ((turn,),) = read(tmp_path, FORMS[form])
    assert (turn.said, [(c.tool, c.arguments, c.result) for c in turn.calls]) == (
        ["Hi"],
        [("pay", ARGUMENTS, "paid")],
    )


@pytest.mark.parametrize(
    "message",
    [
        {"role": "assistant", "toolInvocations": [{"toolName": "pay"}]},
        {"role": "assistant", "content": [{"type": "mcp_tool_use", "name": "pay", "input": {}}]},
        {"role": "assistant", "content": [{"type": "tool-pay", "input": {}}]},
        {"role": "assistant", "content": [{"toolRequest": {"name": "pay"}}]},
        {"role": "assistant", "function_calls": [{"name": "pay"}]},
        {"role": "user", "tool_calls": [{"name": "pay"}]},
        {"type": "mcp_call", "name": "pay"},
    ],
    ids=str,
)
def test_anything_else_that_looks_like_a_call_is_refused(tmp_path, message):
    with pytest.raises(MnemoError, match="message 0 of conversation 0 has"):
        read(tmp_path, [message])
