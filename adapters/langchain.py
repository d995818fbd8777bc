"""Any LangChain chat model. It is asked with the settings that it was made with."""

from typing import Any

from mnemo_agents.pilot import Prompt, Proposer, Reply

_KEYS = ("finish_reason", "stop_reason", "stopReason", "done_reason")


def make(model: Any, timeout: float, retries: int) -> Proposer:
    def propose(prompt: Prompt) -> Reply:
        asked = model.bind_tools(list(prompt.tools)) if prompt.tools else model
        if prompt.schema:
            shape = {"name": "reply", "schema": prompt.schema}
            asked = asked.bind(response_format={"type": "json_schema", "json_schema": shape})
        message = asked.invoke([("system", prompt.system), *map(dict, prompt.messages)])
        about, usage = message.response_metadata, message.usage_metadata or {}
        words = [about[key] for key in _KEYS if about.get(key)]
        words += ["refusal"] * bool(message.additional_kwargs.get("refusal"))
        calls = [*message.tool_calls, *message.invalid_tool_calls]
        return Reply.ended_by(
            words or [about.get("normalized_finish_reason")],
            str(message.text),
            (usage.get("input_tokens"), usage.get("output_tokens")),
            [{"name": call["name"], "args": call["args"]} for call in calls],
        )

    return propose
