"""Recognises the secrets of a thread's earlier calls, where a later result repeats them.

The process that ran a call has its secrets in memory. Any other has only the call's `Trace`, which
is stored: the names of the secret arguments, and a digest of each secret that is hard to guess.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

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
