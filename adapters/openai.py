"""OpenAI's Chat Completions, and servers that speak it: `openai:NAME`, `openai:NAME@URL`."""

import os
from typing import Any
from urllib.parse import urlsplit

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Prompt, Proposer, Reply

# By prefix: the variable that holds the key, and the server.
_SERVERS = {
    "openai": ("OPENAI_API_KEY", None),
    "deepseek": ("DEEPSEEK_API_KEY", "https://api.deepseek.com"),
    "ollama": (None, "http://localhost:11434/v1"),
}
_ENDINGS: dict[str, Any] = {"length": "truncated", "content_filter": "refused"}


def make(name: str, timeout: float, retries: int, **options: Any) -> Proposer:
    prefix, _, rest = name.partition(":")
    model, marked, place = rest.partition("@http")
    variable, url = _SERVERS[prefix]
    if marked or "base_url" in options:
        # A provider's key must not go to another server.
        variable, url = None, options.pop("base_url", f"http{place}")
    if not model:
        raise MnemoError(f"Name the model, as in {prefix}:NAME.")
    if url and (urlsplit(url).username or urlsplit(url).query):
        raise MnemoError("A proposer's name is stored. Put its key in OPENAI_COMPATIBLE_API_KEY.")
    key = options.pop("api_key", None) or os.environ.get(
        variable or "OPENAI_COMPATIBLE_API_KEY", ""
    )
    if variable and not key.strip():
        raise MnemoError(f"{variable} is not set, and {name} needs it.")
    try:
        import openai
    except ImportError:
        raise MnemoError(f"{name} needs an extra. Install mnemo-agents[openai].") from None
    # The SDK retries rate limits, server errors and timeouts, and honours Retry-After.
    client: Any = openai.OpenAI(
        api_key=key.strip() or "unused",
        base_url=url,
        timeout=timeout,
        max_retries=retries,
        **options,
    )

    def propose(prompt: Prompt) -> Reply:
        messages = [{"role": "system", "content": prompt.system}, *prompt.messages]
        limit = {"max_tokens" if url else "max_completion_tokens": prompt.max_tokens}
        try:
            response = client.chat.completions.create(model=model, messages=messages, **limit)
        except openai.OpenAIError as error:
            return Reply(
                f"{type(error).__name__}: {error}".replace(client.api_key, "[secret]"), "error"
            )
        choice, usage = response.choices[0], response.usage
        ending: Any = (
            "refused" if choice.message.refusal else _ENDINGS.get(choice.finish_reason, "complete")
        )
        tokens = (usage.prompt_tokens, usage.completion_tokens) if usage else (0, 0)
        return Reply(choice.message.refusal or choice.message.content or "", ending, *tokens)

    propose.has_timeout = True  # type: ignore[attr-defined]
    return propose
