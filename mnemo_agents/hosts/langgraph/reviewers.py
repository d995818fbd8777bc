"""Tells whether `HumanInTheLoopMiddleware` has put one call to a person, who let it through.

That the middleware is there proves nothing, since a call can go round it. So each of its modes
has evidence of its own, and where that is missing or ambiguous, the gate asks too.

- Call by call, it interrupts in the tool's own task, which then holds the person's answer.
- For a batch, it writes a key of the state once a person has answered. The gate clears that key
  whenever the model speaks, and notes the calls as the model wrote them.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from langchain.agents.middleware import HumanInTheLoopMiddleware
from langchain_core.messages import AIMessage, ToolCall
from langchain_core.runnables import RunnableConfig
from langgraph.prebuilt.tool_node import ToolCallRequest, ToolNode

from mnemo_agents.hosts.langgraph import messages, private
from mnemo_agents.model.codec import digest

Reviewer = HumanInTheLoopMiddleware[Any, Any, Any]

# In an agent's private state: a hash of the calls of the model's last message.
UP_FOR_REVIEW = "mnemo_up_for_review"

_MAX_VISITED = 2000


def before_review(message: AIMessage, config: RunnableConfig) -> dict[str, Any]:
    """The update of the state that lets a review of this message be told from an earlier one."""
    if not (message.tool_calls and private.REVIEWED_BATCH in private.state_keys(config)):
        return {}
    return {private.REVIEWED_BATCH: None, UP_FOR_REVIEW: _hash_of(message.tool_calls)}


def has_approved(
    handler: object, request: ToolCallRequest, tool: str, arguments: Mapping[str, Any]
) -> bool:
    """Whether a person has let this call through, with the tool and arguments that it has now."""
    history = messages.messages_in(request.state, "messages")
    index = messages.last_turn(history)
    calls: list[ToolCall] = [] if index is None else history[index].tool_calls
    written = next((call for call in calls if call["id"] == request.tool_call["id"]), None)
    if written is None:
        return False
    reviewers = list(_reviewers(handler))
    one_by_one = [r for r in reviewers if getattr(r, "interrupt_mode", None) == "per_call"]
    in_batches = [reviewer for reviewer in reviewers if reviewer not in one_by_one]
    approved = (
        _approved_alone(one_by_one, written, request),
        _approved_in_batch(in_batches, written, calls, request.state),
    )
    return any(call and (call["name"], call["args"]) == (tool, arguments) for call in approved)


def _approved_alone(
    reviewers: Sequence[Reviewer], written: ToolCall, request: ToolCallRequest
) -> Mapping[str, Any] | None:
    """The call that a person approved in answer to this task's first interrupt, if they did."""
    answers = private.answers_of(request.runtime.config)
    if len(reviewers) != 1 or not answers or not isinstance(answers[0], Mapping):
        return None
    settings = reviewers[0].interrupt_on.get(written["name"])
    if settings is None:
        return None
    if (when := settings.get("when")) and not when(request.override(tool_call=written)):
        return None
    if answers[0].get("type") == "edit":
        return answers[0].get("edited_action")
    return written if answers[0].get("type") == "approve" else None


def _approved_in_batch(
    reviewers: Sequence[Reviewer], written: ToolCall, calls: list[ToolCall], state: Any
) -> Mapping[str, Any] | None:
    """The call as a person left it, if it is certain that it was in the batch that they saw."""
    edits = state.get(private.REVIEWED_BATCH)
    if len(reviewers) != 1 or edits is None or state.get(UP_FOR_REVIEW) != _hash_of(calls):
        return None
    if written["id"] in edits:
        edited: Mapping[str, Any] = edits[written["id"]]
        return edited
    settings = reviewers[0].interrupt_on
    candidates = [call for call in calls if call["name"] in settings]
    if written not in candidates:
        return None
    # A condition may answer otherwise now than it did then. But a batch is never empty.
    is_certain = settings[written["name"]].get("when") is None or len(candidates) == 1
    return written if is_certain else None


def _hash_of(calls: Sequence[ToolCall]) -> str:
    return digest([[call["id"], call["name"], ascii(call["args"])] for call in calls])


def _reviewers(handler: object) -> Iterator[Reviewer]:
    """Find the agent's reviewers, through the functions that its tool node is built of."""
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
