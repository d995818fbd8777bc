"""Validates a call's arguments once, so that the rules judge the very values that the tool gets."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mnemo_agents.admission.parsing import malformed
from mnemo_agents.calls.host import CallPosition, Parsed, Runner
from mnemo_agents.model.call import Call, Choices, call_key, retry_key, written_digest
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import NO_DATA, SECRET, Data, freeze, printable, sketch, thaw
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.secrets import Redactor, names_only, secret_fields
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.fit import Aliases, Paths, declared_keys, fitted_paths

_NO_ALIASES = Aliases()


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
    aliases: Aliases
    # Whether `sourced` covers the tool, what it names there, and the keys that the schema names.
    is_traced: bool
    paths: Paths
    declared_keys: frozenset[str]

    @classmethod
    def of(
        cls,
        name: str,
        schema: Mapping[str, Any],
        constraints: Constraints,
        binding: Binding | None,
        injected: frozenset[str] = frozenset(),
        aliases: Aliases = _NO_ALIASES,
    ) -> "Signature":
        parameters, named = tuple(schema.get("properties", ())), set[str]()
        paths = Paths()
        if binding is not None:
            paths = fitted_paths(constraints, name, schema, aliases)
            constraints.check_fit(binding, {*parameters, *injected})
            constraints.check_secrets(binding, schema)
            named = set(constraints.arguments_named(binding)) - binding.secret
        secret = binding.secret if binding else constraints.secret_names
        secret |= secret_fields(schema, nested=False)
        for machine in binding.machines if binding else ():
            secret |= constraints.required(machine, (binding and binding.action) or "").secret
        fields = secret | secret_fields(schema, nested=True)
        # What the model wrote has a secret under whichever name it was sent.
        fields = fields.union(*map(aliases.of, fields))
        about = schema.get("properties", {}).items()
        steady = frozenset(n for n, one in about if isinstance(one, Mapping) and "default" in one)
        return cls(
            name=name,
            binding=binding,
            parameters=parameters,
            injected=injected,
            unrecorded=injected - named,
            secret=secret,
            secret_fields=fields,
            steady=steady,
            aliases=aliases,
            is_traced=constraints.is_traced(name),
            paths=paths,
            declared_keys=declared_keys(schema),
        )

    @property
    def nameable(self) -> frozenset[str]:
        """All that a policy may name in the tool: its arguments, and the paths that fit them."""
        return self.injected.union(self.parameters, self.paths.declared, self.paths.unchecked)

    def is_among(self, name: str, keys: Collection[str]) -> bool:
        """Whether an argument is one of these keys, under its own name or an alias."""
        return name in keys or any(key in keys for key in self.aliases.of_arguments.get(name, ()))


class Arguments:
    """A call that has been through its tool's schema. `pins` replace some of what was `given`."""

    def __init__(
        self,
        signature: Signature,
        site: CallPosition,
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
        is_parsed = not problems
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
            redactor=redactor.in_call(raw, site.earlier_secrets),
            problems=tuple(problems),
            written=written_digest(*site.written, redactor.arguments(raw)),
            vouched=frozenset(
                name
                for name in raw
                if not signature.is_among(name, own) or signature.is_among(name, by_reviewer)
            ),
            choices=self._choices(own) if signature.is_traced and is_parsed else None,
        )

    def _choices(self, own: Mapping[str, Any]) -> Choices:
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

    def edited(self, arguments: Mapping[str, Any]) -> "Arguments":
        """The call with a person's arguments. They saw no secret, so the model's are kept."""
        injected = self.signature.injected
        # The person was shown each argument under its own name, whichever the model used.
        given = dict(self._given)
        for name, aliases in self.signature.aliases.of_arguments.items():
            for alias in aliases.intersection(self._given):
                given.setdefault(name, self._given[alias])
        own = _unmasked({n: v for n, v in arguments.items() if n not in injected}, given)
        kept = {n: v for n, v in self._given.items() if n in injected}
        changed = [*self._by_reviewer, *(n for n, v in own.items() if v != given.get(n))]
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


def unrunnable(site: CallPosition, why: Reason, secret: Collection[str]) -> Call:
    """A call that has no schema to say where its secrets are."""
    name, given = printable(clip(site.written[0], 200)), sketch(site.written[1])
    arguments = names_only(given) if secret else given
    key = call_key(site.slot, name, [why.code, arguments])
    return Call(turn=site.turn, key=key, tool=name, arguments=arguments, problems=(why,))


def _as_sent(value: Any, sent: object) -> Any:
    """A validated value without the keys that its schema's defaults have added."""
    if isinstance(value, Mapping) and isinstance(sent, Mapping):
        keys = {str(key): key for key in sent}
        return {key: _as_sent(item, sent[keys[key]]) for key, item in value.items() if key in keys}
    if isinstance(value, list) and isinstance(sent, list) and len(value) == len(sent):
        return [_as_sent(*pair) for pair in zip(value, sent, strict=True)]
    return value


def _unmasked(edited: Any, original: Any) -> Any:
    if isinstance(edited, Mapping) and isinstance(original, Mapping):
        return {name: _unmasked(value, original.get(name)) for name, value in edited.items()}
    if isinstance(edited, list) and isinstance(original, list) and len(edited) == len(original):
        return [_unmasked(*pair) for pair in zip(edited, original, strict=True)]
    return original if edited == SECRET else edited
