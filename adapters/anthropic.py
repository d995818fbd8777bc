"""Anthropic's Messages API: `anthropic:NAME`."""

import os
from typing import Any

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Prompt, Proposer, Reply

_ENDINGS: dict[str, Any] = {
    "max_tokens": "truncated",
    "model_context_window_exceeded": "truncated",
    "pause_turn": "truncated",
    "refusal": "refused",
}


def make(name: str, timeout: float, retries: int, **options: Any) -> Proposer:
    model = name.partition(":")[2]
    key = (options.pop("api_key", None) or os.environ.get("ANTHROPIC_API_KEY", "")).strip()
    if not model:
        raise MnemoError("Name the model, as in anthropic:NAME.")
    if not key:
        raise MnemoError(f"ANTHROPIC_API_KEY is not set, and {name} needs it.")
    try:
        import anthropic
    except ImportError:
        raise MnemoError(f"{name} needs an extra. Install mnemo-agents[anthropic].") from None
    # The SDK retries rate limits, overload and timeouts, and honours Retry-After.
    client: Any = anthropic.Anthropic(api_key=key, timeout=timeout, max_retries=retries, **options)

    def propose(prompt: Prompt) -> Reply:
        asked = {"system": prompt.system, "messages": list(prompt.messages)}
        try:
            response = client.messages.create(model=model, max_tokens=prompt.max_tokens, **asked)
        except anthropic.AnthropicError as error:
            return Reply(f"{type(error).__name__}: {error}".replace(key, "[secret]"), "error")
        text = "".join(block.text for block in response.content if block.type == "text")
        ending = _ENDINGS.get(response.stop_reason, "complete")
        return Reply(text, ending, response.usage.input_tokens, response.usage.output_tokens)

    propose.has_timeout = True  # type: ignore[attr-defined]
    return propose
