"""Warns of the tools that a provider runs inside the model's own call, where no gate stands."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from langchain_core.messages import AIMessage

from mnemo_agents.model.codec import clip
from mnemo_agents.model.text import logger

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
