"""Keeps secret arguments out of everything that is stored."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from pydantic import SecretBytes, SecretStr

from mnemo_agents.model.data import (
    MAX_DEPTH,
    NO_DATA,
    SECRET,
    Data,
    FrozenDict,
    FrozenList,
    fields_of,
)
from mnemo_agents.model.entity import EXACT, exact

# A secret with fewer digits than this, or fewer characters if it has letters, gets no digest.
_MIN_DIGITS = 13
_MIN_CHARACTERS = 10
_MIN_CHARACTERS_WITHOUT_A_DIGIT = 16
_EDGE = re.compile(r"(?<![0-9A-Za-z])|(?![0-9A-Za-z])")


class Mark(NamedTuple):
    """What is stored to recognise one long secret."""

    length: int
    # One byte of a quick hash, which spares all but one in 256 candidates the slow one.
    hint: int
    digest: str


class Trace(NamedTuple):
    """What is stored of one call's secrets."""

    call: str
    names: tuple[str, ...]
    marks: tuple[Mark, ...]


def trace_of(call_key: str, names: Iterable[str], secrets: Iterable[str], thread: str) -> Trace:
    """Make what is stored of one call's secrets."""
    marks = [
        Mark(len(secret), _quick_hash(secret, thread), _slow_hash(secret, call_key))
        for secret in sorted(secrets)
        if _is_hard_to_guess(secret)
    ]
    return Trace(call_key, tuple(sorted(names)), tuple(marks))


@dataclass(frozen=True)
class EarlierSecrets:
    """What one process knows of the secrets of one thread."""

    thread: str = ""
    # The secrets of the calls that it ran itself, and the traces of all other calls.
    values: frozenset[str] = frozenset()
    traces: tuple[Trace, ...] = ()
    # Each candidate that has been through the slow hash, and whether it is a secret.
    _tested: dict[str, bool] = field(default_factory=dict, repr=False, compare=False)

    def __bool__(self) -> bool:
        return bool(self.values or self.traces)

    def __repr__(self) -> str:
        return f"<EarlierSecrets of {self.thread}>"

    @cached_property
    def names(self) -> frozenset[str]:
        """The names under which secrets were given whose values are unknown here."""
        return frozenset(name for trace in self.traces for name in trace.names)

    def marked_in(self, text: str) -> set[str]:
        """The long secrets of other processes' calls that stand in the text as whole words."""
        hints: dict[int, set[int]] = {}
        for trace in self.traces:
            for mark in trace.marks:
                if mark.length <= len(text):
                    hints.setdefault(mark.length, set()).add(mark.hint)
        return {found for found in self._candidates(text, hints) if self._is_marked(found)}

    def _candidates(self, text: str, hints: Mapping[int, set[int]]) -> Iterable[str]:
        """Yield the stretches of the text that have a secret's length and its quick hash."""
        edges = {edge.start() for edge in _EDGE.finditer(text)} if hints else set()
        for length, wanted in hints.items():
            for start in edges:
                if start + length in edges:
                    candidate = text[start : start + length]
                    is_likely = _quick_hash(candidate, self.thread) in wanted
                    if is_likely and _is_hard_to_guess(candidate):
                        yield candidate

    def _is_marked(self, candidate: str) -> bool:
        """Whether the slow hash confirms that a candidate is a secret."""
        if candidate not in self._tested:
            outline = len(candidate), _quick_hash(candidate, self.thread)
            self._tested[candidate] = any(
                _slow_hash(candidate, trace.call) == mark.digest
                for trace in self.traces
                for mark in trace.marks
                if (mark.length, mark.hint) == outline
            )
        return self._tested[candidate]


NO_EARLIER_SECRETS = EarlierSecrets()


def _is_hard_to_guess(secret: str) -> bool:
    """Whether a secret is long enough that a stored digest would not give it away."""
    digits = sum(map(str.isdigit, secret))
    if not any(map(str.isalpha, secret)):
        return digits >= _MIN_DIGITS
    return len(secret) >= (_MIN_CHARACTERS if digits else _MIN_CHARACTERS_WITHOUT_A_DIGIT)


def _quick_hash(text: str, salt: str) -> int:
    return hashlib.blake2b(f"{salt}\0{text}".encode(errors="replace"), digest_size=1).digest()[0]


def _slow_hash(text: str, salt: str) -> str:
    raw = text.encode(errors="replace")
    return hashlib.scrypt(raw, salt=salt.encode(), n=2**14, r=8, p=1, dklen=16).hex()


_T = TypeVar("_T")

# A shorter secret, such as a PIN, is replaced only where it stands alone: it may well occur by
# chance inside an id.
_DISTINCTIVE_LENGTH = 8
# A number of one or two digits is far more often a count than the echo of a secret.
_MIN_NUMBER = 3
_MIN_EARLIER_SECRET = 4
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]{1,3})?")
_PYTHON_VALUE = re.compile(r"'(?:[^'\\]|\\.)*'|[^,}\n]+")
_MAX_VALUES_SEARCHED = 1_000_000
_PLAIN = (str, int, float, bool)
_COLLECTIONS = (dict, list)
_STRUCTURE = ("key", "tenant", "proposer", "group", "replaces", "entity", "action", "tool")


class Redactor:
    """Blanks the fields called `names`, and their values in `source` wherever they are repeated.

    `arguments` is for the request itself. It is cautious, since keys are made from what it leaves.
    The other methods are for what came of it: results, memory, errors and reasons.
    """

    def __init__(self, names: Collection[str] = (), source: object = None) -> None:
        self._names = frozenset(names)
        found = list(_secrets_in(source, self._names)) if source else []
        # The text of each secret, and the names under which they were given.
        self.secrets = frozenset(text for _, text in found if text.strip() and text != SECRET)
        self.secret_names = frozenset(name for name, _ in found if name)
        self._earlier = NO_EARLIER_SECRETS
        self._public: Data = NO_DATA

    def __bool__(self) -> bool:
        return self.has_own or bool(self._earlier)

    @property
    def has_own(self) -> bool:
        """Whether the request itself may have a secret."""
        return bool(self._names or self.secrets)

    def in_call(self, arguments: Data, earlier: EarlierSecrets) -> "Redactor":
        """A copy for a call with these arguments, which also knows its thread's earlier secrets."""
        if not (self or earlier):
            return self
        other = Redactor(self._names)
        other.secrets = self.secrets
        other.secret_names = self.secret_names
        other._earlier = earlier
        other._public = self.arguments(arguments)
        return other

    def hides(self, name: object) -> bool:
        """Whether the request's field of this name is secret."""
        return isinstance(name, str) and name in self._names

    def hides_in_result(self, name: object) -> bool:
        """As `hides`, and also for the name of an earlier secret whose value is not known."""
        return self.hides(name) or (name in self._earlier.names and name not in self._public)

    def text(self, text: str) -> str:
        """The text, without its secrets."""
        if not self:
            return text
        for name in self._earlier.names:
            if name in text and self.hides_in_result(name):
                text = _without_field(text, name)
        for secret in sorted(self._earlier.marked_in(text), key=len, reverse=True):
            text = text.replace(secret, SECRET)
        return self._echoes.sub(SECRET, text) if self._echoes else text

    def data(self, value: Any, *, by_earlier_names: bool = True) -> Any:
        """Frozen data, without its secrets, be they text or numbers."""
        if not self:
            return value
        return _blanked(
            value, self.hides_in_result if by_earlier_names else self.hides, self._in_result
        )

    def arguments(self, data: Data) -> Data:
        """A step's data, without its secrets. An id or an amount that equals a PIN is left."""
        if not self.has_own:
            return data
        kept = {}
        for name, value in data.items():
            if self.hides(name):
                kept[name] = SECRET
            elif isinstance(value, str) and _is_short(value):
                kept[name] = value
            else:
                kept[name] = _blanked(value, self.hides, self._in_arguments)
        return FrozenDict(kept)

    def fields(self, value: _T, *names: str) -> _T:
        """A dataclass, without the secrets in these of its fields."""
        if not self:
            return value
        changes = {name: self.data(getattr(value, name)) for name in names}
        return dataclasses.replace(value, **changes)  # type: ignore[type-var]

    def _in_arguments(self, value: object) -> object:
        """One value of a request, with any copy of a secret blanked."""
        if self._copies is None:
            return value
        if isinstance(value, str):
            return self._copies.sub(SECRET, value)
        # A long number that is a secret, such as a card's, is no coincidence either.
        digits = _digits_of(value)
        return SECRET if digits and not _is_short(digits) and self._copies.search(digits) else value

    def _in_result(self, value: object) -> object:
        """One value of a result, with any echo of a secret blanked."""
        if value is None or isinstance(value, bool):
            return value
        digits = _digits_of(value)
        text = value.decode(errors="replace") if isinstance(value, bytes) else digits or str(value)
        # The log has the call's other arguments anyway, and a rule may add up their echoes.
        if _is_short(text) and text in self._public_texts:
            return value
        if isinstance(value, str):
            return self.text(value)
        if digits and digits in self._numbers:
            return SECRET
        if isinstance(value, bytes):
            return value if self.text(text) == text else SECRET
        # A short secret in a number or a time, as 123 is in 123.45, is there by chance.
        is_repeated = any(secret in text for secret in self._sought if not _is_short(secret))
        return SECRET if is_repeated or self._earlier.marked_in(text) else value

    @cached_property
    def _sought(self) -> frozenset[str]:
        """The secrets to look for. A short word of an earlier call's is too likely to recur."""
        return self.secrets.union(filter(_stands_out, self._earlier.values))

    @cached_property
    def _numbers(self) -> frozenset[str]:
        """The numbers that a secret may come back as."""
        numbers = (_as_number(secret) for secret in self._sought)
        return frozenset(digits for digits in numbers if digits and len(digits) >= _MIN_NUMBER)

    @cached_property
    def _copies(self) -> re.Pattern[str] | None:
        return _pattern(self.secrets)

    @cached_property
    def _echoes(self) -> re.Pattern[str] | None:
        grouped = (f"{Decimal(digits):,f}" for digits in self._numbers)
        return _pattern({*self._sought, *self._numbers, *grouped})

    @cached_property
    def _public_texts(self) -> frozenset[str]:
        values = _leaves(self._public)
        return frozenset(_digits_of(value) or str(value) for value in values)


def _blanked(value: Any, hides: Callable[[str], bool], blank: Callable[[object], Any]) -> Any:
    """Copy data, with the fields that `hides` names replaced and `blank` applied to the rest."""
    if isinstance(value, Mapping):
        return FrozenDict(
            {
                blank(key): SECRET if hides(key) else _blanked(item, hides, blank)
                for key, item in value.items()
            }
        )
    if isinstance(value, list | tuple):
        return FrozenList(_blanked(item, hides, blank) for item in value)
    return blank(value)


def _without_field(text: str, name: str) -> str:
    """Blanks a field in text that spells out a dict, as a tool's answer to the model does."""
    field = re.compile(rf"""(["']){re.escape(name)}\1\s*:\s*""")
    kept = []
    position = 0
    while found := field.search(text, position):
        kept += [text[position : found.end()], json.dumps(SECRET)]
        try:
            position = json.JSONDecoder().raw_decode(text, found.end())[1]
        except (ValueError, RecursionError):  # Python's own spelling, or text that was cut off
            value = _PYTHON_VALUE.match(text, found.end())
            position = value.end() if value else found.end()
    return "".join([*kept, text[position:]])


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(item)
    else:
        yield value


def _pattern(secrets: Iterable[str]) -> re.Pattern[str] | None:
    """A pattern that finds any of the secrets, as it is or as JSON or Python would quote it."""
    spellings = {s for text in secrets for s in (text, repr(text)[1:-1], json.dumps(text)[1:-1])}
    patterns = [
        f"(?<![0-9A-Za-z]){re.escape(text)}(?![0-9A-Za-z])" if _is_short(text) else re.escape(text)
        for text in sorted(spellings, key=len, reverse=True)
    ]
    return re.compile("|".join(patterns)) if patterns else None


def _digits_of(value: object) -> str | None:
    """A number in the one spelling that 1234, 1234.0 and -1234.00 share. None for other values."""
    number = exact(value)
    return None if number is None else f"{number.copy_abs().normalize(EXACT):f}"


def _as_number(secret: str) -> str | None:
    """The number that a secret reads as, as 742 for "0742", or for a card's digits in groups."""
    digits = secret if _is_short(secret) else re.sub(r"(?<=\d{4})[ -](?=\d{4})", "", secret)
    return _digits_of(Decimal(digits)) if _NUMBER.fullmatch(digits) else None


def _stands_out(secret: str) -> bool:
    """Whether a secret is unusual enough that meeting it again is no coincidence."""
    has_digit = any(map(str.isdigit, secret))
    return not _is_short(secret) or (has_digit and len(secret) >= _MIN_EARLIER_SECRET)


def has_secret(value: object) -> bool:
    """Whether something has been taken out of this stored value."""
    if isinstance(value, Mapping | list):
        return any(map(has_secret, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, str) and SECRET in value


def names_only(data: Data) -> Data:
    """The data's keys, with every value blanked.

    It is for input that cannot be trusted to have its secrets in the right place.
    """
    return FrozenDict({name: SECRET for name in data if _is_name(name)})


def without_values(submitted: Any, keep: Collection[str] = _STRUCTURE) -> Any:
    """A proposal or a call, with its shape and its names but none of its data."""
    if isinstance(submitted, list):
        return FrozenList(without_values(item, keep) for item in submitted)
    if not isinstance(submitted, Mapping):
        return SECRET
    kept = {}
    for name, value in submitted.items():
        if not _is_name(name):
            continue
        if name in keep and isinstance(value, str):
            kept[name] = value
        else:
            kept[name] = without_values(value, keep if name == "steps" else ())
    return FrozenDict(kept)


def _is_name(key: str) -> bool:
    """Whether a key is safe to store. One with a long run of digits may be a card's number."""
    return not re.search(r"\d{6}", key)


def secret_fields(schema: Mapping[str, Any], *, nested: bool) -> frozenset[str]:
    """The properties that a JSON Schema marks as pydantic does a `SecretStr`."""
    owners = _parts(schema) if nested else _alternatives([schema], schema)
    return frozenset(name for name, about in _properties(owners) if _is_secret(about, schema))


def secrets_to_blank(schema: Mapping[str, Any]) -> frozenset[str]:
    """The names to blank in a call, so that nothing which a JSON Schema marks is stored.

    A name is blanked at any depth. So where a secret field shares its name with a plain one, the
    argument that holds the secret is blanked in its place.
    """
    everywhere = _properties(_parts(schema))
    plain = {name for name, about in everywhere if not _is_secret(about, schema)}
    names = set(secret_fields(schema, nested=False))
    for argument, about in _properties(_alternatives([schema], schema)):
        if argument in names:
            continue
        for name, inner in _properties(_reachable(about, schema)):
            if _is_secret(inner, schema):
                names.add(argument if name in plain else name)
    return frozenset(names)


def _is_secret(about: object, root: Mapping[str, Any]) -> bool:
    """Whether a property's own schema has the mark, or one that it refers to for its type."""
    marked = _alternatives(list(_parts(about)), root)
    return any(part.get("writeOnly") is True for part in marked)


def _parts(about: object) -> Iterator[Mapping[str, Any]]:
    """A schema, and all that is written inside it."""
    if isinstance(about, Mapping):
        yield about
        about = list(about.values())
    if isinstance(about, list):
        for item in about:
            yield from _parts(item)


def _reachable(about: object, root: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """A schema's parts, with those of whatever they refer to."""
    found: dict[int, Mapping[str, Any]] = {}
    waiting = list(_parts(about))
    while waiting:
        part = waiting.pop()
        if id(part) not in found:
            found[id(part)] = part
            if isinstance(reference := part.get("$ref"), str):
                waiting += _parts(_referred_to(reference, root))
    return list(found.values())


def _properties(owners: Iterable[Mapping[str, Any]]) -> Iterator[tuple[str, object]]:
    for owner in owners:
        if isinstance(properties := owner.get("properties"), Mapping):
            yield from properties.items()


def is_marked_secret(schema: Mapping[str, Any], path: str) -> bool:
    """Whether a JSON Schema marks the value at a dotted path as secret, or one that holds it."""
    found = _alternatives([schema], schema)
    for name in path.split("."):
        properties = (about.get("properties") for about in found)
        found = _alternatives([p.get(name) for p in properties if isinstance(p, Mapping)], schema)
        if any(about.get("writeOnly") is True for about in found):
            return True
    return False


def _alternatives(schemas: list[object], root: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The schemas, with all that they refer to, may be, or are lists of."""
    found: dict[int, Mapping[str, Any]] = {}
    waiting = list(schemas)
    while waiting:
        about = waiting.pop()
        if isinstance(about, list):
            waiting += about
        elif isinstance(about, Mapping) and id(about) not in found:
            found[id(about)] = about
            waiting += [about.get(key) for key in ("anyOf", "oneOf", "allOf", "items")]
            if isinstance(reference := about.get("$ref"), str):
                waiting.append(_referred_to(reference, root))
    return list(found.values())


def _referred_to(reference: str, root: Mapping[str, Any]) -> object:
    target: object = root
    for key in reference.split("/")[1:]:
        target = target.get(key) if isinstance(target, Mapping) else None
    return target


def _is_short(text: str) -> bool:
    return len(text) < _DISTINCTIVE_LENGTH


def _secrets_in(source: object, names: frozenset[str]) -> Iterator[tuple[str | None, str]]:
    """Each secret's text, with the name of the field that makes it one."""
    # The source may be malformed input, so the search is bounded.
    stack: list[tuple[object, str | None, bool, int]] = [(source, None, False, 0)]
    for _ in range(_MAX_VALUES_SEARCHED):
        if not stack:
            return
        value, name, secret, depth = stack.pop()
        if type(value) in _PLAIN and not secret:
            continue
        if type(value) not in _COLLECTIONS:
            value = fields_of(value) or value
        if isinstance(value, SecretStr | SecretBytes):
            value, secret = value.get_secret_value(), True
        if depth > MAX_DEPTH or len(stack) > _MAX_VALUES_SEARCHED:
            continue
        if isinstance(value, Mapping):
            for key, item in value.items():
                field = name if secret or not isinstance(key, str) else key
                stack.append((item, field, secret or key in names, depth + 1))
        elif isinstance(value, list | tuple | set | frozenset):
            stack += [(item, name, secret, depth + 1) for item in value]
        elif secret and value is not None and not isinstance(value, bool):
            try:
                text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
            except ValueError:  # an integer too long to print, which nothing can echo either
                continue
            yield name, text


NO_SECRETS = Redactor()
