"""Any LangChain chat model. It is asked with the settings that it was made with."""

from typing import Any

from langchain_core.messages import AIMessage

from mnemo_agents.pilot import Prompt, Proposer, Reply

_KEYS = ("finish_reason", "stop_reason", "stopReason", "done_reason")


def make(model: Any, timeout: float, retries: int) -> Proposer:
    def propose(prompt: Prompt) -> Reply:
        asked = model.bind_tools(list(prompt.tools)) if prompt.tools else model
        if prompt.schema:
            shape = {"name": "reply", "schema": prompt.schema}
            asked = asked.bind(response_format={"type": "json_schema", "json_schema": shape})
        message = asked.invoke([("system", prompt.system), *map(dict, prompt.messages)])
        usage = message.usage_metadata or {}
        calls = [*message.tool_calls, *message.invalid_tool_calls]
        return Reply.ended_by(
            _endings(message),
            str(message.text),
            (usage.get("input_tokens"), usage.get("output_tokens")),
            [{"name": call["name"], "args": call["args"]} for call in calls],
        )

    return propose


def _endings(message: AIMessage) -> list[object]:
    """The provider's words for how a message ended."""
    about = message.response_metadata
    words = [about[key] for key in _KEYS if about.get(key)]
    if about.get("object") == "response":
        # OpenAI's Responses API has a status, and says apart why a reply is incomplete.
        words = [(about.get("incomplete_details") or {}).get("reason") or about.get("status")]
    kinds = [block.get("type") for block in message.content if isinstance(block, dict)]
    if message.additional_kwargs.get("refusal") or "refusal" in kinds:
        words.append("refusal")
    return words or [about.get("normalized_finish_reason")]
