"""Keyed hashes, which stand for a name or a value that must be matched and need not be read."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b

from mnemo_agents.model.codec import canonical, digest
from mnemo_agents.model.data import Erased

KEY_BYTES = 32

_PSEUDONYM = re.compile("~[0-9a-f]{24}")


class Pseudonyms:
    """Makes one store's keyed hashes. Without its key, nobody can test a guess against them.

    Stores keep what these methods give, so none of them may change.
    """

    def __init__(self, key: bytes) -> None:
        self._key = key

    def of(self, *parts: str) -> str:
        """The pseudonym of some texts. The first says what kind of thing the others name."""
        text = "\0".join(parts).encode(errors="backslashreplace")
        return "~" + blake2b(text, key=self._key, digest_size=12).hexdigest()

    def entity(self, name: str) -> str:
        """The name that an entity has once its own is erased. It stays in its machine."""
        if has_erased_name(name):
            return name
        return f"{name.partition(':')[0]}:{self.of('entity', name)}"

    def key(self, kind: str, key: str) -> str:
        """The pseudonym of a request's key. A call's still starts with that of its slot."""
        if _PSEUDONYM.match(key):
            return key
        if kind != "call":
            return self.of("key", kind, key)
        return f"{self.slot(key.partition('-')[0])}-{self.of('key', kind, key)[1:13]}"

    def slot(self, slot: str) -> str:
        """The pseudonym of a place in a conversation."""
        return self.of("slot", slot)

    def value(self, value: object) -> str:
        """The pseudonym of a field's value. Equal values, such as 40 and 40.0, share one.

        An erased value has the one that it had, or else the empty text.
        """
        if isinstance(value, Erased):
            return value.pseudonym
        return self.of("value", digest(canonical(value)))


@dataclass(frozen=True, slots=True)
class HashedKeys:
    """The keys of a user's messages, oldest first, of which only the pseudonyms are left."""

    pseudonyms: Pseudonyms
    hashes: Sequence[str]

    def among(self, keys: Iterable[str]) -> list[str]:
        """Those of `keys` that are here, oldest first."""
        by_hash = {self.pseudonyms.of("message", key): key for key in keys}
        return [by_hash[hashed] for hashed in self.hashes if hashed in by_hash]


def has_erased_name(entity: str) -> bool:
    """Whether an entity's name is a pseudonym."""
    return _PSEUDONYM.fullmatch(entity.partition(":")[2]) is not None
