"""Anthropic's Messages API: `anthropic:NAME`. It has no seed."""

import json
from typing import Any

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Endpoint, Prompt, Proposer, Reply


def make(name: str, timeout: float, retries: int, **options: Any) -> Proposer:
    at = Endpoint.of(name, key=options.pop("api_key", None))
    try:
        import anthropic
    except ImportError:
        raise MnemoError(f"{name} needs an extra. Install mnemo-agents[anthropic].") from None
    # The SDK retries rate limits, overload and timeouts, and honours Retry-After.
    settings: dict[str, Any] = {"base_url": at.url, "timeout": timeout, "max_retries": retries}
    client: Any = anthropic.Anthropic(api_key=at.key, **settings | options)

    def propose(prompt: Prompt) -> Reply:
        asked = {"model": at.model, "system": prompt.system, "messages": list(prompt.messages)}
        more: dict[str, Any] = (
            {} if prompt.temperature is None else {"temperature": prompt.temperature}
        )
        if prompt.schema:
            more["output_config"] = {"format": {"type": "json_schema", "schema": prompt.schema}}
        try:
            send = client.messages.with_raw_response.create
            body = send(**asked, max_tokens=prompt.max_tokens, extra_body=more).http_response.json()
            if body.get("error") or "content" not in body:
                raise ValueError(f"The server gave no reply: {json.dumps(body)[:1000]}")
        except (anthropic.AnthropicError, ValueError, AttributeError) as error:
            return Reply(f"{type(error).__name__}: {error}".replace(at.key, "[secret]"), "error")
        text = "".join(block["text"] for block in body["content"] or () if block["type"] == "text")
        usage = body.get("usage") or {}
        # Cached input is counted apart.
        read = sum(count or 0 for kind, count in usage.items() if kind.endswith("input_tokens"))
        return Reply.ended_by([body.get("stop_reason")], text, (read, usage.get("output_tokens")))

    propose.has_timeout = True  # type: ignore[attr-defined]
    return propose
