"""Validates a call's arguments once, so that the rules judge the very values that the tool gets."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mnemo_agents.admission.request import malformed
from mnemo_agents.calls.host import Parsed, Runner, Site
from mnemo_agents.model.call import Call, call_key, retry_key, written_digest
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import NO_DATA, SECRET, Data, freeze, printable, sketch, thaw
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.secrets import Redactor, names_only, secret_fields
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.policy.constraints import Constraints


@dataclass(frozen=True, slots=True)
class Signature:
    """What a tool takes, and how its binding fits that."""

    name: str
    binding: Binding | None
    parameters: tuple[str, ...]
    # Those that the framework supplies. They are no part of a step, unless a template names them.
    injected: frozenset[str]
    unrecorded: frozenset[str]
    secret: frozenset[str]
    # The fields that its schema marks as secret, however deep.
    secret_fields: frozenset[str]
    # The parameters whose default is a constant.
    steady: frozenset[str]

    @classmethod
    def of(
        cls,
        name: str,
        schema: Mapping[str, Any],
        constraints: Constraints,
        binding: Binding | None,
        injected: frozenset[str] = frozenset(),
    ) -> "Signature":
        parameters, named = tuple(schema.get("properties", ())), set[str]()
        if binding is not None:
            constraints.check_fit(binding, {*parameters, *injected})
            named = set(constraints.arguments_named(binding)) - binding.secret
        secret = binding.secret if binding else constraints.secret_names
        secret |= secret_fields(schema, nested=False)
        for machine in binding.machines if binding else ():
            secret |= constraints.required(machine, (binding and binding.action) or "").secret
        fields = secret | secret_fields(schema, nested=True)
        about = schema.get("properties", {}).items()
        steady = frozenset(n for n, one in about if isinstance(one, Mapping) and "default" in one)
        return cls(name, binding, parameters, injected, injected - named, secret, fields, steady)


class Arguments:
    """A call that has been through its tool's schema. `pins` replace some of what was `given`."""

    def __init__(
        self,
        signature: Signature,
        site: Site,
        runner: Runner,
        given: Mapping[str, Any],
        pins: Data = NO_DATA,
        retry: int = 0,
        by_reviewer: Collection[str] = (),
    ) -> None:
        self.signature, self.site, self.runner = signature, site, runner
        self._given, self._pins, self.retry = given, pins, retry
        self._by_reviewer = by_reviewer
        binding = signature.binding
        key_argument = binding.idempotent if binding else False
        own = {n: v for n, v in given.items() if n not in signature.injected and n != key_argument}
        try:
            raw, problems = freeze(own, "arguments"), []
        except Malformed as problem:
            raw, problems = sketch(own), [malformed(problem)]
        hidden = signature.secret_fields
        public = Redactor(hidden, own).arguments(raw) if hidden else raw
        key = retry_key(site.key or call_key(site.slot, signature.name, public), retry)
        filled = {key_argument: key} if isinstance(key_argument, str) else {}

        # With nothing `for_host`, the tool gets them unchecked, as only shadow allows.
        self.parsed, values = Parsed({**given, **thaw(pins), **filled}), own
        try:
            if not problems:
                parsed = runner.parse(self.parsed.values)
                values = {n: v for n, v in parsed.values.items() if n not in signature.unrecorded}
                self.parsed, raw = parsed, freeze(values, "arguments")
        except Malformed as problem:
            problems.append(malformed(problem))
        redactor = Redactor(signature.secret, [own, values])
        if problems and (hidden or redactor):
            # A malformed call cannot be trusted to have its secret in the right place.
            redactor, raw = Redactor({*own, *hidden}, own), names_only(raw)
            key = call_key(site.slot, signature.name, raw)
        if site.defect and binding and binding.action:
            problems.append(site.defect)
        self.call = Call(
            turn=site.turn,
            key=key,
            tool=signature.name,
            arguments=raw,
            redactor=redactor,
            problems=tuple(problems),
            written=written_digest(*site.written, redactor.arguments(raw)),
            vouched=frozenset(name for name in raw if name not in own or name in by_reviewer),
        )

    def edited(self, arguments: Mapping[str, Any]) -> "Arguments":
        """The call with a person's arguments. They saw no secret, so the model's are kept."""
        injected = self.signature.injected
        own = _unmasked({n: v for n, v in arguments.items() if n not in injected}, self._given)
        kept = {n: v for n, v in self._given.items() if n in injected}
        changed = [*self._by_reviewer, *(n for n, v in own.items() if v != self._given.get(n))]
        return Arguments(self.signature, self.site, self.runner, own | kept, by_reviewer=changed)

    def refused(self, reason: Reason) -> "Arguments":
        self.call = replace(self.call, problems=(*self.call.problems, reason))
        return self

    def retried(self) -> "Arguments":
        return self._with(self._pins, self.retry + 1)

    def pinned(self, stored: Data) -> "Arguments":
        """The call with the values that it had when it was stored, such as a default of now()."""
        pins = self.differences(stored)
        return self._with(pins, self.retry) if pins else self

    def differences(self, stored: Data) -> Data:
        present = self.call.redactor.arguments(self.call.arguments)
        return {name: value for name, value in stored.items() if present.get(name) != value}

    def _with(self, pins: Data, retry: int) -> "Arguments":
        return Arguments(
            self.signature, self.site, self.runner, self._given, pins, retry, self._by_reviewer
        )


def unrunnable(site: Site, why: Reason, secret: Collection[str]) -> Call:
    """A call that has no schema to say where its secrets are."""
    name, given = printable(clip(site.written[0], 200)), sketch(site.written[1])
    arguments = names_only(given) if secret else given
    key = call_key(site.slot, name, [why.code, arguments])
    return Call(turn=site.turn, key=key, tool=name, arguments=arguments, problems=(why,))


def _unmasked(edited: Any, original: Any) -> Any:
    if isinstance(edited, Mapping) and isinstance(original, Mapping):
        return {name: _unmasked(value, original.get(name)) for name, value in edited.items()}
    if isinstance(edited, list) and isinstance(original, list) and len(edited) == len(original):
        return [_unmasked(*pair) for pair in zip(edited, original, strict=True)]
    return original if edited == SECRET else edited
