"""Live chat models, by `provider:name`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mnemo_agents.model.errors import MnemoError, needs_extra
from mnemo_agents.model.secrets import Redactor

_KEYS = {"openai": "OPENAI_API_KEY", "anthropic": "ANTHROPIC_API_KEY"}

# LangChain's wrappers would otherwise wait for ever.
_TIMEOUT_SECONDS = 120


def chat_model(name: str) -> Any:
    provider, _, model = name.partition(":")
    if provider not in _KEYS or not model:
        raise MnemoError(f"{name!r} is not a model. Write openai:NAME or anthropic:NAME.")
    if not os.environ.get(_KEYS[provider], "").strip():
        raise MnemoError(f"{_KEYS[provider]} is not set. Set it, or leave out --model.")
    from langchain.chat_models import init_chat_model

    with needs_extra(provider):
        return init_chat_model(model, model_provider=provider, timeout=_TIMEOUT_SECONDS)


@contextmanager
def provider_errors() -> Iterator[None]:
    """Turns an error of a provider's SDK into one line, with no key in it."""
    try:
        yield
    except Exception as error:
        if not any(kind.__module__.partition(".")[0] in _KEYS for kind in type(error).__mro__):
            raise
        keys = Redactor(["keys"], {"keys": [os.environ.get(name) for name in _KEYS.values()]})
        problem = keys.text(f"The provider failed: {error} Check the model's name and the key.")
        raise MnemoError(problem) from None
