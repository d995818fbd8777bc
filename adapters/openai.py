"""OpenAI's Chat Completions, and the servers that speak it."""

import json
from contextlib import suppress
from typing import Any

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Endpoint, Prompt, Proposer, Reply


def make(name: str, timeout: float, retries: int, **options: Any) -> Proposer:
    at = Endpoint.of(name, key=options.pop("api_key", None), url=options.pop("base_url", None))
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
            body = client.chat.completions.with_raw_response.create(**_request(prompt, at)).text
            reply = _reply(json.loads(body))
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
        text = "".join(
            p if isinstance(p, str) else p.get("text") or "" for p in text if _is_text(p)
        )
    return Reply.ended_by(
        ["refusal" if message.get("refusal") else choice.get("finish_reason")],
        text,
        (usage.get("prompt_tokens"), usage.get("completion_tokens")),
        [_call(call["function"]) for call in message.get("tool_calls") or ()],
    )


def _is_text(part: Any) -> bool:
    return isinstance(part, str) or part.get("type", "text") in ("text", "output_text")


def _call(function: Any) -> dict[str, Any]:
    arguments: Any = function.get("arguments") or {}
    with suppress(ValueError, TypeError, RecursionError):
        arguments = json.loads(arguments)
    return {"name": function.get("name"), "args": arguments}
