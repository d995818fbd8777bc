"""Any LangChain chat model: an instance, or `langchain:PROVIDER:NAME`."""

from typing import Any

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Prompt, Proposer, Reply

_KEYS = ("normalized_finish_reason", "finish_reason", "stop_reason", "done_reason")
_TRUNCATED = {"length", "max_tokens", "context_exceeded", "model_context_window_exceeded"}
_REFUSED = {"refusal", "content_filter", "safety"}


def make(source: Any, timeout: float, retries: int, **options: Any) -> Proposer:
    model = source
    if isinstance(source, str):
        from langchain.chat_models import init_chat_model

        try:
            model = init_chat_model(source.partition(":")[2], max_retries=retries, **options)
        except Exception as error:
            # Its message may quote the settings that it was given, and so a key.
            problem = error if isinstance(error, ImportError) else type(error).__name__
            raise MnemoError(
                f"{source} cannot be made ({problem}). Check its name and key."
            ) from None

    def propose(prompt: Prompt) -> Reply:
        message = model.invoke([("system", prompt.system), *map(dict, prompt.messages)])
        endings = {str(message.response_metadata.get(key)).lower() for key in _KEYS}
        refused = endings & _REFUSED or message.additional_kwargs.get("refusal")
        usage = message.usage_metadata or {}
        return Reply(
            str(message.text),
            "refused" if refused else "truncated" if endings & _TRUNCATED else "complete",
            usage.get("input_tokens", 0),
            usage.get("output_tokens", 0),
        )

    return propose
