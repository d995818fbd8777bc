"""What a model's reply shows beside its calls: a bad ending, or a tool that the provider ran."""

import json
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from langchain_core.messages import AIMessage

from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import printable
from mnemo_agents.model.text import logger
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


# How the types begin of the tools that are declared as dicts, and still run on our side.
_OUR_SIDE = (
    *("function", "custom", "namespace", "local_shell", "apply_patch"),
    *("bash_", "text_editor_", "memory_", "computer"),
)
# The content blocks that ask us to run a tool. Any other `..._call` has been run already.
_OUR_CALLS = {
    *("tool_call", "invalid_tool_call", "function_call", "custom_tool_call"),
    *("computer_call", "local_shell_call", "shell_call", "apply_patch_call"),
}
_ADVICE = (
    "The gate neither judges nor logs its calls. If it can change anything, give the agent a tool "
    "that runs in your own process instead, such as an MCP adapter's."
)


def warn_of_declared(tools: Iterable[object], warned: set[str]) -> None:
    """Warn of each tool that the provider will run, unless it is in `warned`, and add it there."""
    for tool in tools:
        name = _hosted_name(tool) if isinstance(tool, Mapping) else None
        if name is not None and name not in warned:
            warned.add(name)
            warnings.warn(f"The provider runs the tool {name} itself. {_ADVICE}", stacklevel=2)


def warn_of_used(message: AIMessage) -> None:
    """Log each tool that the provider has run, since a model may be given one behind our back."""
    for block in message.content if isinstance(message.content, list) else []:
        kind = str(block.get("type")) if isinstance(block, dict) else ""
        is_call = kind.endswith(("_call", "_tool_use")) and kind not in _OUR_CALLS
        if is_call and isinstance(block, dict):
            logger.warning("The provider has run the tool %s itself. %s", _label(block), _ADVICE)


def _hosted_name(tool: Mapping[str, Any]) -> str | None:
    kind = tool.get("type")
    if kind is not None:
        return None if kind == "object" or str(kind).startswith(_OUR_SIDE) else _label(tool)
    # Gemini names a tool of its own by the only key. A function has a name, or is declared.
    is_function = not {"name", "title", "function_declarations", "toolSpec"}.isdisjoint(tool)
    return None if is_function else clip(repr(", ".join(map(str, tool))), 200)


def _label(tool: Mapping[str, Any]) -> str:
    """Its type and its name, and never its address, which may hold a key."""
    parts = (tool.get(key) for key in ("type", "server_label", "mcp_server_name", "name"))
    return clip(repr(" ".join(str(part) for part in parts if part)), 200)
