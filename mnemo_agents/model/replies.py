"""Finds the JSON in a model's reply."""

import json
import re
from contextlib import suppress
from typing import Any

from mnemo_agents.model.data import MAX_SIZE
from mnemo_agents.model.errors import Malformed

# Each start that leads nowhere costs a parse, so a reply cannot have any number of them.
_MAX_STARTS = 200
_THOUGHT = re.compile("<(/?)(?:think|thinking|reasoning)>")
_CALL_AS_TEXT = re.compile(
    r"<tool_call>|<function[=_]|\[TOOL_CALLS\]|<\|python_tag\|>"
    r"""|["']name["']: ?["'][\w.-]{1,99}["'],\s{0,40}["'](arguments|parameters)["']:"""
)


def without_thoughts(text: str) -> str:
    """What follows a model's thinking, whose opening tag may have been in the prompt."""
    with suppress(ValueError, RecursionError):  # in JSON, a tag is part of the answer
        json.loads(text)
        return text
    answer = []
    start = 0
    is_thinking = False
    for tag in _THOUGHT.finditer(text):
        opens = not tag[1]
        if opens and not is_thinking:
            answer.append(text[start : tag.start()])
        start = tag.end()
        is_thinking = opens
    return "".join(answer) + ("" if is_thinking else text[start:])


def has_call_as_text(text: str) -> bool:
    """Whether a model wrote a tool call that its server did not turn into one."""
    return bool(_CALL_AS_TEXT.search(text))


def json_in(text: str, key: str) -> dict[str, Any]:
    """The last JSON object that has `key`: bare, in a code fence or among prose.

    It is the last because a model that thinks aloud gives its drafts first.
    """
    if len(text) > MAX_SIZE:
        raise Malformed(f"The reply is past the size limit of {MAX_SIZE >> 20} MiB.")
    text = without_thoughts(text)
    decoder = json.JSONDecoder(strict=False)
    found = None
    start = text.find("{")
    misses = 0
    while start >= 0 and misses < _MAX_STARTS:
        try:
            value, end = decoder.raw_decode(text, start)
            if key in value:
                found = value
        except json.JSONDecodeError as error:
            # What lies inside a broken object is a piece of it, and not an answer.
            end = max(error.pos, start + 1)
            misses += 1
        except (RecursionError, ValueError):
            raise Malformed("The reply's JSON is nested too deeply, or too large.") from None
        start = text.find("{", end)
    if found is None:
        raise Malformed(f'The reply has no JSON object with "{key}". Send one, whole and valid.')
    return dict(found)
