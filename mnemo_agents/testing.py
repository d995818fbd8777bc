"""Helps to test a policy with no live model."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from pydantic import Field

from mnemo_agents.model.names import new_id

__all__ = ["ScriptedModel", "call"]

Reply = str | AIMessage | Callable[[list[BaseMessage]], str | AIMessage]


def call(tool: str, /, **arguments: Any) -> AIMessage:
    """A reply that calls one tool."""
    return AIMessage("", tool_calls=[{"name": tool, "args": arguments, "id": f"call_{new_id()}"}])


class ScriptedModel(BaseChatModel):
    """Gives its replies in turn, and then "Done.". A reply may be a function of the messages."""

    replies: list[Any]
    # The messages that it was sent, for each time that it was asked.
    heard: list[list[BaseMessage]] = Field(default_factory=list)

    def __init__(self, *replies: Reply) -> None:
        super().__init__(replies=list(replies))  # type: ignore[call-arg]

    @property
    def _llm_type(self) -> str:
        return "scripted"

    def bind_tools(self, tools: Sequence[Any], **options: Any) -> Self:
        return self

    def _generate(self, messages: list[BaseMessage], *_: Any, **__: Any) -> ChatResult:
        self.heard.append(list(messages))
        reply = self.replies.pop(0) if self.replies else "Done."
        reply = reply(messages) if callable(reply) else reply
        message = AIMessage(reply) if isinstance(reply, str) else reply.model_copy(deep=True)
        return ChatResult(generations=[ChatGeneration(message=message)])
