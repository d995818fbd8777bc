"""Applies `policy.sourced`: traces a call's values to the user's words and to results."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from pydantic import SecretBytes, SecretStr

from mnemo_agents.admission.draft import Draft
from mnemo_agents.model.call import Choices
from mnemo_agents.model.codec import show
from mnemo_agents.model.conversation import USER, CallView, Note
from mnemo_agents.model.data import SECRET, fields_of, sketch
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.fit import lookalikes
from mnemo_agents.policy.guards import Sourced, matches
from mnemo_agents.rules.spellings import as_accepted
from mnemo_agents.rules.tokens import Search

MAX_SOURCED_VALUES = 1000
_MAX_NAMED = 20


def unsourced_values(
    rule: Sourced, call: CallView, seen: dict[str, Any], draft: Draft
) -> Iterator[Reason]:
    """A reason for each of the rule's arguments that holds a value with no source."""
    made = draft.request.call
    # A step of a plan has been through no tool's schema, so nothing in it is known to be a default.
    choices = (made and made.choices) or Choices(call.args, unchecked=frozenset(rule.arguments))
    traced: dict[str, list[_Value]] = {}
    for path in rule.arguments:
        walk = _Walk(choices, draft.request.redactor, is_unchecked=path in choices.unchecked)
        walk.follow(choices.values, path.split("."))
        if walk.missed and not walk.values:
            seen[path] = "not in the call"
            logger.warning(
                "sourced names %r, which this call of %s does not have, so nothing was traced. "
                "The tool's schema cannot tell whether that key is spelt right.",
                path,
                call.tool,
            )
        if len(walk.values) > MAX_SOURCED_VALUES:
            message = f"{path} has over {MAX_SOURCED_VALUES:,} values to trace. Send fewer."
            yield Reason("unsourced", rule.name, message)
        elif walk.values:
            traced[path] = list(walk.values.values())

    every = [value for values in traced.values() for value in values]
    _trace(every, rule, call.thread, draft)
    _trace_number_signs(every, rule, call.thread, draft)
    origins = " or ".join("the user" if name == USER else name for name in rule.by)
    for path, values in traced.items():
        seen[path] = [value.source for value in values[:_MAX_NAMED]]
        if made_up := [value for value in values if value.source is None]:
            actual = sketch([SECRET if v.is_secret else v.real for v in made_up[:_MAX_NAMED]])
            message = (
                f"{path} {', '.join(map(show, actual))} did not come from "
                f"{origins or 'the user or a result'}. Look it up, or ask the user."
            )
            yield Reason("unsourced", rule.name, message, actual=actual)


@dataclass(slots=True)
class _Value:
    """One value that the model chose, and where it came from once that is known."""

    real: object = field(repr=False)
    is_secret: bool
    source: str | None = None


class _Walk:
    """Gathers the values that a dotted path leads to, through any lists on the way."""

    def __init__(self, choices: Choices, redactor: Redactor, *, is_unchecked: bool) -> None:
        self._declared, self._redactor = choices.declared_keys, redactor
        # Whether the path may be misspelt, for all that the tool's schema says.
        self._is_unchecked = is_unchecked
        # By type and text, since 1, 1.0 and True are equal, and are not spelt alike.
        self.values: dict[tuple[type, str], _Value] = {}
        self.missed = False

    def follow(self, arguments: Mapping[str, object], names: Sequence[str]) -> None:
        self._walk(arguments.get(names[0]), names[1:], self._redactor.hides(names[0]))

    def _walk(self, value: object, names: Sequence[str], is_secret: bool) -> None:
        if isinstance(value, SecretStr | SecretBytes):
            self._walk(value.get_secret_value(), names, True)
        elif isinstance(value, Enum):
            self._walk(value.value, names, is_secret)
        elif isinstance(value, list | tuple | set | frozenset):
            for item in value:
                self._walk(item, names, is_secret)
        elif isinstance(value, Mapping):
            for key in self._keys_to_follow(value, names):
                if not names and key not in self._declared:
                    self._walk(key, (), is_secret)
                self._walk(value[key], names[1:], is_secret or self._redactor.hides(key))
        elif (fields := fields_of(value)) is not None:
            self._walk(fields, names, is_secret)
        elif value is not None and value != "" and (self._is_unchecked or not names):
            kept = self.values.setdefault((type(value), str(value)), _Value(value, is_secret))
            kept.is_secret |= is_secret

    def _keys_to_follow(self, value: Mapping[Any, object], names: Sequence[str]) -> Collection[Any]:
        if not names:
            return value.keys()
        exact = [key for key in value if str(key) == names[0]]
        if exact or not self._is_unchecked:
            return exact
        self.missed = self.missed or bool(value)
        return lookalikes(names[0], [key for key in value if isinstance(key, str)])


def _trace(values: Sequence[_Value], rule: Sourced, thread: str | None, draft: Draft) -> None:
    """Give each value its newest source. No note is read once every value has one."""
    if thread is None or not values:
        return
    search = Search([value.real for value in values], thread)
    for note in draft.source.sources(thread):
        if note.tokens and _is_allowed(note, rule):
            for number in search.read(note.tokens):
                values[number].source = note.tool or USER
            if not search.wanted:
                return


def _trace_number_signs(
    values: Sequence[_Value], rule: Sourced, thread: str | None, draft: Draft
) -> None:
    """Give #W17 the source of W17, if a call that succeeded has shown that tools spell it so."""
    signed = [value for value in values if value.source is None and as_accepted(value.real)]
    bare = [_Value(str(value.real).removeprefix("#"), value.is_secret) for value in signed]
    accepted = [_Value(as_accepted(value.real), value.is_secret) for value in signed]
    _trace([*bare, *accepted], rule, thread, draft)
    for value, without_sign, spelling in zip(signed, bare, accepted, strict=True):
        if spelling.source is not None:
            value.source = without_sign.source


def _is_allowed(note: Note, rule: Sourced) -> bool:
    if note.tool is None or not rule.by:
        return not note.by_model and (not rule.by or USER in rule.by)
    by = tuple(name for name in rule.by if name != USER)
    return note.tool in by if note.by_model else matches(note.tool, by)
