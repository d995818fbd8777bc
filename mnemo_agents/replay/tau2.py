"""Reads τ²-bench's results, in which each simulation is one conversation."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mnemo_agents.replay.messages import read_conversation
from mnemo_agents.replay.recording import Conversation, origin_in


def recognizes(row: Mapping[str, Any]) -> bool:
    """Whether a row is a file of results, or one simulation."""
    return "simulations" in row or row.keys() >= {"messages", "termination_reason"}


def read(rows: Iterable[Any]) -> Iterator[Conversation]:
    """Yield each simulation."""
    number = 0
    for row in rows:
        for simulation in row.get("simulations", [row]):
            origin = origin_in({"thread_id": simulation.get("id")}, simulation.get("start_time"))
            yield read_conversation(number, _agents_messages(simulation["messages"]), origin)
            number += 1


def _agents_messages(messages: Iterable[Any]) -> Iterator[Any]:
    """Leave out the calls that the simulated user makes on their own device."""
    for entry in messages:
        for message in entry.get("tool_messages") or [entry]:
            if message["role"] == "user":
                yield {**message, "tool_calls": None}
            elif message["role"] != "tool":
                yield message
            elif message.get("requestor") != "user":
                yield {"tool_call_id": message.get("id"), **message}
