"""Whether a model's message is known to be whole. LangChain mends cut arguments into valid ones."""

import json
import re
from collections.abc import Iterator

from langchain_core.messages import AIMessage

from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import printable
from mnemo_agents.model.verdict import Reason

_KEYS = ("finish_reason", "stop_reason", "stopReason", "done_reason", "status")
# A stream that repeats its last chunk doubles the word.
_WHOLE = re.compile(
    "(?:stop_sequence|stop|tool_calls|tool_call|tool_use|function_call|end_turn|pause_turn"
    "|completed|complete|requires_action|eos_token|eos)+"
)


def defect_of(message: AIMessage) -> Reason | None:
    if ending := _bad_ending(message):
        ending = printable(clip(ending, 60))
        text = (
            f"Your message ended early ({ending}), so this call's arguments may be incomplete. "
            "If you still mean it, send it again in a shorter message."
        )
        return Reason("incomplete_message", "whole_message", text, actual=ending)
    return None


def _bad_ending(message: AIMessage) -> str | None:
    about = message.response_metadata
    blocks = [block for block in message.content if isinstance(block, dict)]
    if message.additional_kwargs.get("refusal") or any(b.get("type") == "refusal" for b in blocks):
        return "refusal"
    given = (getattr(about.get(key), "name", about.get(key)) for key in _KEYS)
    endings = [word.lower() for word in given if word and isinstance(word, str)]
    # LangChain's own word counts too, unless it merely does not know the provider's.
    if (word := about.get("normalized_finish_reason")) and not (endings and "other" in word):
        endings.append(word)
    if bad := next((ending for ending in endings if not _WHOLE.fullmatch(ending)), None):
        return bad
    whole = [_is_json(text) for text in _raw_arguments(message)]
    if not all(whole) and not message.invalid_tool_calls:
        return "cut arguments"
    # Providers' clients report an ending. A reply that was not streamed has the key at least.
    silent = about.get("model_provider") and about.keys().isdisjoint((*_KEYS, "token_usage"))
    return "no ending" if silent and not (endings or whole) else None


def _raw_arguments(message: AIMessage) -> Iterator[str]:
    """The arguments as they were streamed, where the client has kept them."""
    texts = [chunk.get("args") for chunk in getattr(message, "tool_call_chunks", ())]
    texts += (block.get("partial_json") for block in message.content if isinstance(block, dict))
    for call in message.additional_kwargs.get("tool_calls") or ():
        texts.append(
            (call.get("function") or {}).get("arguments") if isinstance(call, dict) else ""
        )
    return (text for text in texts if isinstance(text, str) and text.strip())


def _is_json(text: str) -> bool:
    try:
        json.loads(text, strict=False)
    except (ValueError, RecursionError):
        return False
    return True
