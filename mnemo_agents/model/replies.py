"""Finds the JSON in a model's reply."""

import json
from typing import Any

from mnemo_agents.model.data import MAX_SIZE
from mnemo_agents.model.errors import Malformed

# Each start that leads nowhere costs a parse, so a reply cannot have any number of them.
_MAX_STARTS = 200


def json_in(text: str, key: str) -> dict[str, Any]:
    """The last JSON object that has `key`: bare, in a code fence or among prose.

    It is the last because a model that thinks aloud gives its drafts first.
    """
    if len(text) > MAX_SIZE:
        raise Malformed(f"The reply is past the size limit of {MAX_SIZE >> 20} MiB.")
    decoder, found, start, misses = json.JSONDecoder(strict=False), None, text.find("{"), 0
    while start >= 0 and misses < _MAX_STARTS:
        try:
            value, end = decoder.raw_decode(text, start)
            found = value if key in value else found
        except json.JSONDecodeError as error:
            # What lies inside a broken object is a piece of it, and not an answer.
            end, misses = max(error.pos, start + 1), misses + 1
        except (RecursionError, ValueError):
            raise Malformed("The reply's JSON is nested too deeply, or too large.") from None
        start = text.find("{", end)
    if found is None:
        raise Malformed(f'The reply has no JSON object with "{key}". Send one, whole and valid.')
    return dict(found)
