"""Tells whether `HumanInTheLoopMiddleware` has put a call to a person, who let it through.

It leaves no word of an approval. But a call that it is set to ask about reaches its tool only
with one, so it is enough to find the middleware, through the functions that an agent is built of.
Where it cannot be found, the gate asks too.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from langchain.agents.middleware import HumanInTheLoopMiddleware
from langgraph.prebuilt.tool_node import ToolCallRequest, ToolNode

from mnemo_agents.hosts.langgraph import messages, private

_MAX_VISITED = 2000


def has_approved(handler: Any, request: ToolCallRequest, given: dict[str, Any]) -> bool:
    """`given` are the arguments on their way to the tool, which middleware may have changed."""
    history, call = messages.messages_in(request.state, "messages"), request.tool_call
    index = messages.last_turn(history)
    written = (
        [c for c in history[index].tool_calls if c["id"] == call["id"]] if index is not None else []
    )
    for reviewer in _reviewers(handler) if written else ():
        with suppress(Exception):
            asked = request.override(tool_call=written[0])
            is_asked = reviewer.interrupt_on[written[0]["name"]].get("when", None) or (
                lambda _: True
            )
            if reviewer.interrupt_mode == "per_call":
                edit = private.answers_of(request.runtime.config)[0].get("edited_action")
            else:
                edit = private.reviewers_edit(reviewer, request)
            shown = edit or written[0]
            if is_asked(asked) and (shown["name"], shown["args"]) == (call["name"], given):
                return True
    return False


def _reviewers(handler: Any) -> Iterator[HumanInTheLoopMiddleware[Any, Any, Any]]:
    queue, seen = [handler], set[int]()
    while queue and len(seen) < _MAX_VISITED:
        if id(value := queue.pop()) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, HumanInTheLoopMiddleware):
            yield value
        elif isinstance(value, ToolNode):
            queue += private.tool_wrappers(value)
        elif callable(value):
            queue += (getattr(value, name, None) for name in ("__self__", "__wrapped__"))
            for cell in getattr(value, "__closure__", None) or ():
                with suppress(ValueError):  # a variable that is yet to be set
                    queue.append(cell.cell_contents)
