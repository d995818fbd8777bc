"""Reads the conversations in LangGraph's checkpoints.

A saver names a class for each object that it stores, and its own reader imports and calls that
class. Here only the data is taken. Every checkpoint and every pending write of a thread is read,
so that what a summary or a trim dropped from the last state is still found.
"""

import json
from collections.abc import Iterator
from datetime import date
from typing import Any
from uuid import UUID

import ormsgpack

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.recording import Conversation, Origin, as_object, origin_in
from mnemo_agents.replay.steps import Step, conversation_of, histories_in
from mnemo_agents.store.checkpoints import Checkpoints, Serialized

# The codes of LangGraph's msgpack extensions. Those up to the first hold a module, a name and data.
_LAST_OBJECT_CODE = 5
_NUMPY_ARRAY = 6
_DELTA_SNAPSHOT = 7


def read(saved: Checkpoints) -> Iterator[Conversation]:
    """Yield each thread as one conversation, with the calls of its subgraphs."""
    for thread in saved.threads():
        try:
            yield conversation_of(_steps(saved, thread))
        except Malformed as error:
            raise Malformed(f"has a thread, {thread!r:.60}, that {error}") from None


def _steps(saved: Checkpoints, thread: str) -> Iterator[Step]:
    """Yield the states and the writes of a thread, in the order in which they were made."""
    # By namespace, the last checkpoint. Its writes come after those of the subgraphs that it ran.
    last: dict[str, tuple[str, Origin]] = {}
    origin = Origin(thread=thread)

    def writes(namespace: str) -> Iterator[Step]:
        checkpoint_id, made = last.pop(namespace)
        values = [_decode(value) for value in saved.writes(thread, namespace, checkpoint_id)]
        # A fork's edit is stored beside the result of the call that it replaces, and came later.
        for value in sorted(values, key=_has_call):
            yield Step(made, value, is_new=True, is_subagent=bool(namespace))

    for row in saved.checkpoints(thread):
        if row.namespace in last:
            yield from writes(row.namespace)
        checkpoint = _decode(row.checkpoint)
        metadata = as_object(_decode(row.metadata))
        named = origin_in(metadata, checkpoint.get("ts"))
        is_edit = metadata.get("source") == "update"
        # A run that resumes another need not name its tenant and its caller again.
        origin = named._replace(thread=thread).completed_by(origin)
        values = list(checkpoint.get("channel_values", {}).values())
        values += [_decode(value) for value in row.values]
        for value in values:
            if isinstance(value, dict | list):
                yield Step(origin, value, is_new=is_edit, is_subagent=bool(row.namespace))
        last[row.namespace] = (row.id, origin)
    for namespace in sorted(last, key=len, reverse=True):
        yield from writes(namespace)


def _has_call(value: object) -> bool:
    return any(message.calls for history in histories_in(value) for message in history)


def _decode(value: Serialized) -> Any:
    """Return the plain data of a stored value."""
    if value.type in ("null", "empty", "bytes", "bytearray") or not value.data:
        return None
    if value.type not in ("json", "msgpack"):
        raise Malformed(
            f"has a value stored as {value.type!r:.30}. Nothing is unpickled or decrypted here, "
            "so export the thread's messages as JSON"
        )
    try:
        return json.loads(value.data) if value.type == "json" else _unpack(value.data)
    except ValueError:
        raise Malformed("has a value that is damaged, or of a kind that is not known") from None


def _unpack(data: bytes) -> Any:
    return ormsgpack.unpackb(data, ext_hook=_data_of, option=ormsgpack.OPT_NON_STR_KEYS)


def _data_of(code: int, data: bytes) -> Any:
    """Return what an object was to be built from, in place of the object."""
    if code == _NUMPY_ARRAY:
        return None
    if code == _DELTA_SNAPSHOT:
        return _unpack(data)
    if code > _LAST_OBJECT_CODE:
        raise ValueError(code)
    module, name, arguments, *_ = _unpack(data)
    # As a call's arguments, these two must read as they do in JSON.
    if (module, name) == ("uuid", "UUID"):
        return str(UUID(arguments))
    if (module, name) == ("datetime", "date"):
        return date(*arguments).isoformat()
    return arguments
