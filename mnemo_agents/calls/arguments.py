"""Validates a call's arguments once, so that the rules judge the very values that the tool gets."""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mnemo_agents.admission.parsing import malformed
from mnemo_agents.calls.host import CallPosition, Parsed, Runner
from mnemo_agents.model.call import (
    Call,
    Choices,
    Path,
    call_key,
    retry_key,
    value_at,
    without,
    written_digest,
)
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import NO_DATA, SECRET, Data, freeze, printable, sketch, thaw
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.secrets import Redactor, names_only
from mnemo_agents.model.verdict import Reason


class Arguments:
    """A call that has been through its tool's schema.

    Attributes:
        parsed: What the tool will get.
        call: What admission will judge.
    """

    def __init__(
        self,
        position: CallPosition,
        runner: Runner,
        given: Data,
        pins: Data = NO_DATA,
        retry: int = 0,
        by_reviewer: Collection[str] = (),
    ) -> None:
        """`pins` replace some of what was `given`. `retry` counts the call's definite failures."""
        self.position = position
        self.runner = runner
        self.signature = signature = runner.signature
        self._given = given
        self._pins = pins
        self._retry = retry
        self._by_reviewer = by_reviewer
        self._problems: list[Reason] = []

        # The key is made from what the model sent, so that a default such as now() cannot move it.
        key_argument = signature.binding.idempotent if signature.binding else False
        own = {name: value for name, value in signature.own(given).items() if name != key_argument}
        sent = self._frozen(own)
        hidden = signature.secret_fields
        public = Redactor(hidden, own).arguments(_opened(sent, hidden)) if hidden else sent
        key = retry_key(position.key or call_key(position.slot, signature.name, public), retry)

        filled = {key_argument: key} if isinstance(key_argument, str) else {}
        self.parsed = Parsed({**given, **thaw(pins), **filled})
        values, arguments = self._parse() or (own, sent)
        is_parsed = not self._problems
        redactor = Redactor(signature.secret, [own, values])
        if not is_parsed and (hidden or redactor):
            # A malformed call cannot be trusted to have its secret in the right place.
            redactor = Redactor({*own, *hidden}, own)
            arguments = names_only(arguments)
            key = call_key(position.slot, signature.name, arguments)
        if position.defect and signature.is_write:
            self._problems.append(position.defect)
        self.call = Call(
            turn=position.turn,
            key=key,
            tool=signature.name,
            arguments=arguments,
            redactor=redactor.in_call(arguments, position.earlier_secrets),
            problems=tuple(self._problems),
            written=written_digest(*position.written, redactor.arguments(arguments)),
            vouched=frozenset(
                name
                for name in arguments
                if not signature.is_among(name, own) or signature.is_among(name, by_reviewer)
            ),
            left_out=self.parsed.left_out,
            choices=self._choices(own) if signature.is_traced and is_parsed else None,
        )

    def _frozen(self, arguments: Data) -> Data:
        """A storable copy of the arguments, or else a likeness of them and a problem."""
        try:
            frozen: Data = freeze(arguments, "arguments")
        except Malformed as problem:
            self._problems.append(malformed(problem))
            frozen = sketch(arguments)
        return frozen

    def _parse(self) -> tuple[Data, Data] | None:
        """Apply the tool's schema. Gives the values that are recorded, as they are and frozen."""
        if self._problems:
            return None
        try:
            parsed = self.runner.parse(self.parsed.values)
            unrecorded = self.signature.unrecorded
            values = {name: v for name, v in parsed.values.items() if name not in unrecorded}
            frozen = freeze(values, "arguments")
        except Malformed as problem:
            self._problems.append(malformed(problem))
            return None
        self.parsed = parsed
        return values, frozen

    def _choices(self, own: Data) -> Choices:
        """What the model may have chosen: all but what is known to come from somewhere else."""
        signature, parsed = self.signature, self.parsed
        chosen = _as_sent(parsed.values, own) if parsed.chosen is None else parsed.chosen
        key_argument = signature.binding.idempotent if signature.binding else None
        values = {}
        for name, value in chosen.items():
            is_the_gates = name in self._pins or name == key_argument
            if is_the_gates and not signature.is_among(name, own):
                continue
            if not signature.is_among(name, self._by_reviewer):
                values[name] = value
        return Choices(values, signature.declared_keys, signature.paths.unchecked)

    def edited(self, arguments: Data) -> "Arguments":
        """The call with a person's arguments. They saw no secret, so the model's are kept."""
        injected = self.signature.injected
        # The person was shown each argument under its own name, whichever the model used.
        given = dict(self._given)
        for name, aliases in self.signature.aliases.of_arguments.items():
            for alias in aliases.intersection(self._given):
                given.setdefault(name, self._given[alias])
        own = _unmasked({n: v for n, v in arguments.items() if n not in injected}, given)
        if left_out := self.parsed.left_out:
            # The person was shown the defaults too. One that they left alone is still not sent.
            own = without(own, (p for p in left_out if _is_same_at(p, own, self.parsed.values)))
        kept = {n: v for n, v in self._given.items() if n in injected}
        changed = [*self._by_reviewer, *(n for n, v in own.items() if v != given.get(n))]
        return Arguments(self.position, self.runner, own | kept, by_reviewer=changed)

    def refused(self, reason: Reason) -> "Arguments":
        """The call with one more objection to it."""
        self.call = replace(self.call, problems=(*self.call.problems, reason))
        return self

    def retried(self) -> "Arguments":
        """The next try after a definite failure, which has a key of its own."""
        return self._with(self._pins, self._retry + 1)

    def pinned(self, stored: Data) -> "Arguments":
        """The call with the values that it had when it was stored, such as a default of now()."""
        pins = self.differences(stored)
        return self._with(pins, self._retry) if pins else self

    def differences(self, stored: Data) -> Data:
        """The stored arguments that this call has other values for."""
        present = self.call.redactor.arguments(self.call.arguments)
        return {name: value for name, value in stored.items() if present.get(name) != value}

    def _with(self, pins: Data, retry: int) -> "Arguments":
        return Arguments(self.position, self.runner, self._given, pins, retry, self._by_reviewer)


def unrunnable(position: CallPosition, why: Reason, secret: Collection[str]) -> Call:
    """Make a call that is refused outright. No schema says where its secrets are."""
    name, given = printable(clip(position.written[0], 200)), sketch(position.written[1])
    arguments = names_only(given) if secret else given
    key = call_key(position.slot, name, [why.code, arguments])
    return Call(turn=position.turn, key=key, tool=name, arguments=arguments, problems=(why,))


def _opened(arguments: Data, secret_fields: Collection[str]) -> Data:
    """The arguments, with any JSON text that has a secret field read, so that it can be blanked."""
    opened = dict(arguments)
    for name, value in arguments.items():
        if isinstance(value, str) and any(f'"{field}"' in value for field in secret_fields):
            with suppress(ValueError, RecursionError, Malformed):
                opened[name] = freeze(json.loads(value), name)
    return opened


def _is_same_at(path: Path, one: Data, other: Data) -> bool:
    try:
        return bool(value_at(one, path) == value_at(other, path))
    except LookupError:
        return False


def _as_sent(value: Any, sent: object) -> Any:
    """A validated value without the keys that its schema's defaults have added."""
    if isinstance(value, Mapping) and isinstance(sent, Mapping):
        keys = {str(key): key for key in sent}
        return {key: _as_sent(item, sent[keys[key]]) for key, item in value.items() if key in keys}
    if isinstance(value, list) and isinstance(sent, list) and len(value) == len(sent):
        return [_as_sent(*pair) for pair in zip(value, sent, strict=True)]
    return value


def _unmasked(edited: Any, original: Any) -> Any:
    """Put the original secrets back where a reviewer has left them masked."""
    if isinstance(edited, Mapping) and isinstance(original, Mapping):
        return {name: _unmasked(value, original.get(name)) for name, value in edited.items()}
    if isinstance(edited, list) and isinstance(original, list) and len(edited) == len(original):
        return [_unmasked(*pair) for pair in zip(edited, original, strict=True)]
    return original if edited == SECRET else edited
