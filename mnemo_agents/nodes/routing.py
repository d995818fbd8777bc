"""The edge from a model's node to a `GateNode`."""

from typing import Any, Literal

from mnemo_agents.model.errors import MnemoError
from mnemo_agents.nodes.turns import messages_in


def route_tools(state: Any, messages_key: str = "messages") -> Literal["tools", "__end__"]:
    """As `tools_condition`, except that a call which could not be parsed gets its answer too."""
    messages = messages_in(state, messages_key)
    if not messages:
        raise MnemoError(f"The state has no {messages_key!r}. Pass the right messages_key.")
    kinds = ("tool_calls", "invalid_tool_calls")
    return "tools" if any(getattr(messages[-1], kind, None) for kind in kinds) else "__end__"
