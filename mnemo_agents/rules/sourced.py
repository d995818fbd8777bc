"""`policy.sourced`: a call's values must come from the user's words, or from a result.

This file finds the values and the notes to trace them to. `tokens.py` does the matching.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Self

from pydantic import SecretBytes, SecretStr

from mnemo_agents.model.call import Choices
from mnemo_agents.model.codec import show
from mnemo_agents.model.conversation import USER, CallView, Note
from mnemo_agents.model.data import SECRET, Data, fields_of, sketch
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Reason
from mnemo_agents.rules import validation
from mnemo_agents.rules.base import Admission, CallRule, HashCode, argument_of, is_pattern, matches
from mnemo_agents.rules.spellings import as_accepted
from mnemo_agents.rules.tokens import Search
from mnemo_agents.rules.validation import Aliases, Paths, Schema, lookalikes

MAX_SOURCED_VALUES = 1000
# How many of one argument's values a verdict names.
_MAX_NAMED = 20


@dataclass(slots=True)
class _Value:
    """One value that the model chose, and where it came from once that is known."""

    real: object = field(repr=False)
    is_secret: bool
    source: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Sourced(CallRule):
    """A rule that refuses values which the model has made up.

    Attributes:
        arguments: The dotted paths of the arguments to trace.
        by: The sources that count: `"user"`, and names or patterns of tools. Empty for all.
    """

    arguments: tuple[str, ...]
    by: tuple[str, ...]

    kind = None
    needs_choices = True

    @classmethod
    def declare(
        cls,
        tools: str | Sequence[str],
        arguments: tuple[str, ...],
        *,
        by: str | Sequence[str] | None,
        name: str | None,
        shadow: bool,
    ) -> Self:
        """Make the rule from what `Policy.sourced` was given, or raise `PolicyError`."""
        example = "policy.sourced('refund', 'order_id', by=['user', 'get_order'])"
        patterns = validation.tools(validation.listed(tools), example)
        if not arguments or not all(isinstance(path, str) and path for path in arguments):
            raise PolicyError(f"Name the arguments that must have a source, as in {example}.")
        sources = () if by is None else validation.tools(validation.listed(by), example)
        name = name or "sourced"
        return cls(name=name, tools=patterns, shadow=shadow, arguments=arguments, by=sources)

    def judge(self, call: CallView, admission: Admission) -> Iterator[Reason]:
        """Object to each of the rule's arguments that holds a value with no source."""
        traced: dict[str, list[_Value]] = {}
        for path in self.arguments:
            values = self._values_at(path, call, admission)
            if len(values) > MAX_SOURCED_VALUES:
                message = f"{path} has over {MAX_SOURCED_VALUES:,} values to trace. Send fewer."
                yield Reason("unsourced", self.name, message)
            elif values:
                traced[path] = values

        every = [value for values in traced.values() for value in values]
        self._trace(every, call.thread, admission)
        self._trace_number_signs(every, call.thread, admission)
        for path, values in traced.items():
            admission.seen[path] = [value.source for value in values[:_MAX_NAMED]]
            made_up = [value for value in values if value.source is None]
            if made_up:
                yield self._refusal(path, made_up[:_MAX_NAMED])

    def _values_at(self, path: str, call: CallView, admission: Admission) -> list[_Value]:
        """Gather the values that the model chose under one path. Warn if it may be misspelt."""
        # A step of a plan has been through no schema, so nothing in it is known to be a default.
        choices = admission.choices or Choices(call.args, unchecked=frozenset(self.arguments))
        walk = _Walk(choices, admission.redactor, is_unchecked=path in choices.unchecked)
        walk.follow(choices.values, path.split("."))
        if walk.missed and not walk.values:
            admission.seen[path] = "not in the call"
            logger.warning(
                "sourced names %r, which this call of %s does not have, so nothing was traced. "
                "The tool's schema cannot tell whether that key is spelt right.",
                path,
                call.tool,
            )
        return list(walk.values.values())

    def _trace(self, values: Sequence[_Value], thread: str | None, admission: Admission) -> None:
        """Give each value its newest source. No note is read once every value has one."""
        if thread is None or not values:
            return
        search = Search([value.real for value in values], thread)
        for note in admission.sources(thread, search.clues()):
            if note.tokens and self._allows(note):
                for number in search.read(note.tokens):
                    values[number].source = note.tool or USER
                if not search.wanted:
                    return

    def _trace_number_signs(
        self, values: Sequence[_Value], thread: str | None, admission: Admission
    ) -> None:
        """Give #W17 the source of W17, if a call that succeeded shows that tools spell it so."""
        signed = [value for value in values if value.source is None and as_accepted(value.real)]
        bare = [_Value(str(value.real).removeprefix("#"), value.is_secret) for value in signed]
        accepted = [_Value(as_accepted(value.real), value.is_secret) for value in signed]
        self._trace([*bare, *accepted], thread, admission)
        for value, without_sign, spelling in zip(signed, bare, accepted, strict=True):
            if spelling.source is not None:
                value.source = without_sign.source

    def _allows(self, note: Note) -> bool:
        """Whether a message or a result counts as a source for this rule."""
        if not self.by:
            return not note.by_model
        if note.tool is None:
            return USER in self.by and not note.by_model
        # A result that a model may have written counts only if its tool is named exactly.
        if note.by_model:
            return note.tool in self._source_tools()
        return matches(note.tool, self._source_tools())

    def _source_tools(self) -> tuple[str, ...]:
        return tuple(name for name in self.by if name != USER)

    def _refusal(self, path: str, made_up: Sequence[_Value]) -> Reason:
        """Tell the model which values have no source, and where they should come from."""
        actual = sketch([SECRET if value.is_secret else value.real for value in made_up])
        origins = " or ".join("the user" if name == USER else name for name in self.by)
        message = (
            f"{path} {', '.join(map(show, actual))} did not come from "
            f"{origins or 'the user or a result'}. Look it up, or ask the user."
        )
        return Reason("unsourced", self.name, message, actual=actual)

    def options(self, hash_code: HashCode) -> Data:
        return {"arguments": self.arguments, "by": self.by}

    def is_source(self, name: str) -> bool:
        return not self.by or matches(name, self.by)

    def needs_user(self) -> str | None:
        if not self.by or USER in self.by:
            return (
                f"sourced({self.tools[0]!r}, ...) counts on the user's words. Give it by=, with "
                "tools alone."
            )
        return None

    def paths(self) -> Collection[str]:
        return self.arguments

    def arguments_named(self, tool: str) -> dict[str, str]:
        # A pattern may cover tools that lack the argument. `misfits` sees that one has it.
        if tool not in self.tools:
            return {}
        return {argument_of(path): "sourced" for path in self.arguments}

    def tools_named(self) -> Collection[str]:
        return (*self.tools, *self._source_tools())

    def misfits(
        self, known: Collection[str], arguments: Mapping[str, Collection[str]]
    ) -> Iterator[str]:
        """Say which of the rule's arguments no tool under one of its patterns has."""
        for pattern in filter(is_pattern, self.tools):
            tools = [tool for tool in known if matches(tool, (pattern,))]
            # Another node's tool may have the argument.
            if not tools or any(tool not in arguments for tool in tools):
                continue
            present = {argument for tool in tools for argument in arguments[tool]}
            for path in self.arguments:
                name = path if argument_of(path) in present else argument_of(path)
                if name not in present:
                    fix = validation.choices(name, present) if present else ""
                    yield (
                        f"No tool that matches {pattern!r} has the argument {name!r}, which "
                        f"sourced names. {fix}"
                    )

    def fit(self, tool: str, schema: Schema, aliases: Aliases) -> Paths:
        """Sort the rule's paths by what a tool's schema says of them.

        Raises:
            PolicyError: If the schema rules a path out. A pattern may cover tools that lack a
                path, so there it raises only where the tool has that key under another spelling.
        """
        declared: set[str] = set()
        unchecked: set[str] = set()
        for path in self.arguments:
            end = validation.follow(schema, path)
            if end.missing is None:
                declared.add(path)
            elif end.aliased_field(aliases):
                raise validation.no_such_key(tool, path, "sourced", end, aliases)
            elif end.is_nested and end.is_open:
                unchecked.add(path)
            elif end.is_nested and (tool in self.tools or lookalikes(end.missing, end.keys)):
                raise validation.no_such_key(tool, path, "sourced", end, aliases)
        return Paths(frozenset(declared), frozenset(unchecked))


class _Walk:
    """Gathers the values that a dotted path leads to, through any lists on the way."""

    def __init__(self, choices: Choices, redactor: Redactor, *, is_unchecked: bool) -> None:
        self._declared = choices.declared_keys
        self._redactor = redactor
        # Whether the path may be misspelt, for all that the tool's schema says.
        self._is_unchecked = is_unchecked
        # By type and text, since 1, 1.0 and True are equal, and are not spelt alike.
        self.values: dict[tuple[type, str], _Value] = {}
        # Whether a dict on the way lacked the key that the path names.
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
