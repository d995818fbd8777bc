"""Keeps what the user has sent in an agent's private state, so that it outlasts a summary.

Middleware may redact a message after it arrives, and the copy must not undo that. So a run's new
messages are first held where no checkpoint sees them, and copied once the model is about to read
them, as they then stand.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mnemo_agents.hosts.langgraph.messages import is_users, spoken

# Keys of the state. Each holds texts by their keys, oldest first. Only the first is checkpointed.
KEPT = "mnemo_inputs"
# With the messages that a summary took before the model read them, which are never kept.
OF_THIS_RUN = "mnemo_run_inputs"
# Until the model is asked: the id, the key and the text of each new message.
ARRIVED = "mnemo_arrived"


def in_state(state: Mapping[str, Any]) -> Mapping[str, str]:
    """All that the user is known to have sent."""
    return state.get(OF_THIS_RUN) or state.get(KEPT) or {}


def on_arrival(state: Mapping[str, Any]) -> dict[str, Any]:
    """The update that notes the user's new messages, at the start of a run."""
    known, history = state.get(KEPT) or {}, state["messages"]
    users = (message for message in reversed(history) if is_users(message))
    arrived = []
    for key, text in spoken(history, len(history)):
        if key in known or (text is None and known):
            break
        if text is not None:
            arrived.append((next(users).id, key, text))
    return {ARRIVED: arrived[::-1]} if arrived else {}


def on_reading(state: Mapping[str, Any]) -> dict[str, Any]:
    """The update that copies the new messages, once other middleware has had its way with them."""
    arrived: Sequence[tuple[str, str, str]] = state.get(ARRIVED) or ()
    if not arrived:
        return {}
    kept = dict(state.get(KEPT) or {})
    everything = dict(kept)
    present = {message.id: message for message in state["messages"] if is_users(message)}
    for message_id, key, text in arrived:
        if message_id in present:
            ((key, now),) = spoken([present[message_id]], 1)
            text = kept[key] = now or ""
        everything[key] = text
    return {KEPT: kept, OF_THIS_RUN: everything, ARRIVED: []}
