"""OpenAI's Chat Completions and Responses APIs, and the servers that speak them."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Endpoint, Prompt, Proposer, Reply


def make(name: str, timeout: float, retries: int, **options: Any) -> Proposer:
    at = Endpoint.of(name, key=options.pop("api_key", None), url=options.pop("base_url", None))
    uses_responses = options.pop("use_responses_api", False)
    try:
        import openai
    except ImportError:
        raise MnemoError(f"{name} needs an extra. Install mnemo-agents[openai].") from None
    # The SDK retries rate limits, server errors and timeouts, and honours Retry-After.
    client: Any = openai.OpenAI(
        api_key=at.key, base_url=at.url, timeout=timeout, max_retries=retries, **options
    )

    def propose(prompt: Prompt) -> Reply:
        try:
            if uses_responses:
                raw = client.responses.with_raw_response.create(**_responses_request(prompt, at))
                reply = _responses_reply(json.loads(raw.text))
            else:
                raw = client.chat.completions.with_raw_response.create(**_request(prompt, at))
                reply = _reply(json.loads(raw.text))
        except (openai.OpenAIError, ValueError, LookupError, TypeError, AttributeError) as error:
            reply = Reply(f"{type(error).__name__}: {error}", "error")
        is_error = reply.ending == "error" and at.key != "unused"
        return Reply(reply.text.replace(at.key, "[secret]"), "error") if is_error else reply

    propose.has_timeout = True  # type: ignore[attr-defined]
    return propose


def _request(prompt: Prompt, at: Endpoint) -> dict[str, Any]:
    shape: Any = {"type": "json_schema", "json_schema": {"name": "reply", "schema": prompt.schema}}
    asked = {
        "model": at.model,
        "messages": [{"role": "system", "content": prompt.system}, *prompt.messages],
        at.limit_name: prompt.max_tokens,
        "temperature": prompt.temperature,
        "seed": prompt.seed,
        "tools": list(prompt.tools) or None,
        # DeepSeek has the older JSON mode alone.
        "response_format": prompt.schema
        and ({"type": "json_object"} if at.provider == "deepseek" else shape),
    }
    return {name: value for name, value in asked.items() if value is not None}


def _reply(body: Any) -> Reply:
    """From the body itself, since few servers keep to the SDK's types."""
    choice = (body.get("choices") or [{}])[0]
    if (error := body.get("error") or choice.get("error")) or not choice:
        return Reply(f"The server gave no reply: {json.dumps(error or body)[:1000]}", "error")
    message, usage = choice.get("message") or {}, body.get("usage") or {}
    text = message.get("refusal") or message.get("content") or ""
    if isinstance(text, list):
        text = _text_of(text)
    return Reply.ended_by(
        ["refusal" if message.get("refusal") else choice.get("finish_reason")],
        text,
        (usage.get("prompt_tokens"), usage.get("completion_tokens")),
        [_call(call["function"]) for call in message.get("tool_calls") or ()],
    )


def _responses_request(prompt: Prompt, at: Endpoint) -> dict[str, Any]:
    """Write a prompt for the Responses API, which takes no seed."""
    # Unlike Chat Completions, this API stores a reply and makes schemas strict unless told not to.
    asked: dict[str, Any] = {
        "model": at.model,
        "instructions": prompt.system,
        "input": [item for message in prompt.messages for item in _input_items(message)],
        "max_output_tokens": prompt.max_tokens,
        "store": False,
    }
    if prompt.temperature is not None:
        asked["temperature"] = prompt.temperature
    if prompt.tools:
        asked["tools"] = [
            {"type": "function", "strict": False, **tool["function"]} for tool in prompt.tools
        ]
    if prompt.schema:
        shape = {"type": "json_schema", "name": "reply", "schema": prompt.schema, "strict": False}
        asked["text"] = {"format": shape}
    return asked


def _input_items(message: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Translate a chat message. In the Responses API, each call and each result is an item."""
    content = message.get("content") or ""
    if isinstance(content, list):
        content = _text_of(content)
    if message["role"] == "tool":
        call_id = message["tool_call_id"]
        return [{"type": "function_call_output", "call_id": call_id, "output": content}]
    calls = message.get("tool_calls") or ()
    items = []
    if content or not calls:
        items.append({"role": message["role"], "content": content})
    for call in calls:
        items.append({"type": "function_call", "call_id": call["id"], **call["function"]})
    return items


def _responses_reply(body: Any) -> Reply:
    """Read the body of a response. The model's reasoning is no part of its reply."""
    if (error := body.get("error")) or "output" not in body:
        return Reply(f"The server gave no reply: {json.dumps(error or body)[:1000]}", "error")
    endings = [(body.get("incomplete_details") or {}).get("reason") or body.get("status")]
    texts, calls = [], []
    for item in body["output"] or ():
        if item["type"] == "function_call":
            calls.append(_call(item))
        elif item["type"] == "message":
            for part in item.get("content") or ():
                if part["type"] == "refusal":
                    endings.append("refusal")
                    texts.append(part["refusal"])
                elif _is_text(part):
                    texts.append(part["text"])
    usage = body.get("usage") or {}
    tokens = usage.get("input_tokens"), usage.get("output_tokens")
    return Reply.ended_by(endings, "".join(texts), tokens, calls)


def _text_of(parts: list[Any]) -> str:
    return "".join(p if isinstance(p, str) else p.get("text") or "" for p in parts if _is_text(p))


def _is_text(part: Any) -> bool:
    return isinstance(part, str) or part.get("type", "text") in ("text", "output_text")


def _call(function: Any) -> dict[str, Any]:
    arguments: Any = function.get("arguments") or {}
    with suppress(ValueError, TypeError, RecursionError):
        arguments = json.loads(arguments)
    return {"name": function.get("name"), "args": arguments}
