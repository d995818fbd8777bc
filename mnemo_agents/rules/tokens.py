"""Keeps a source as hashes, and tells from those alone whether a value was copied from it.

A note is `3:HASHES:FLAGS:ECHOES`. There is a hash for each piece of the source's texts, in order,
and for each of its keys. Each has a flag, which says whether a value may begin or end with it.
The echoes are hashes of the terms of the arguments that the source was an answer to.
"""

import re
import unicodedata
from base64 import b64encode
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from hashlib import blake2b
from itertools import islice

from mnemo_agents.model.data import SECRET
from mnemo_agents.rules import spellings
from mnemo_agents.rules.spellings import (
    BEGINS,
    BOTH,
    CLOSING,
    ENDS,
    NEITHER,
    OPENING,
    Cuts,
    Key,
    pieces_of,
)

MAX_PIECES = 1_000_000

_PREFIX = "3:"
_HASH_BYTES, _HASH_LENGTH = 6, 8
# It stands after each text, so that no phrase runs from one into the next. No piece has it.
_BREAK = "." * _HASH_LENGTH
# Up to this many spellings, it is quicker to look for each in a note than to read the note.
_FEW = 16
_CLUE_LENGTH = 8 * _HASH_LENGTH


def fingerprints(said: object, given: object, salt: str) -> str:
    """What to keep of frozen data that was `said` in answer to the arguments `given`."""
    hash_of = _Hashes(salt)
    hashes: list[str] = []
    flags: list[str] = []
    for entry, cuts in _entries(said):
        if (room := MAX_PIECES - len(hashes)) <= 0:
            break
        if cuts is None:
            hashes.append(hash_of[entry])
            flags.append(BOTH)
        else:
            pieces = pieces_of(str(entry), room)
            hashes += [*map(hash_of.__getitem__, pieces), _BREAK]
            flags += [cuts.flags(pieces), NEITHER]
    echoes: set[str] = set()
    for entry, _ in _entries(given):
        echoes |= _given_terms(entry)
        if accepted := spellings.as_accepted(entry):
            hashes.append(hash_of[accepted])
            flags.append(BOTH)
    parts = hashes, flags, sorted(hash_of[term] for term in echoes)
    return _PREFIX + ":".join("".join(part) for part in parts)


def _entries(value: object) -> Iterator[tuple[str | Key, Cuts | None]]:
    """Each text of a source with its cuts, and each key, once."""
    seen: set[str | Key] = {""}
    for entry in spellings.in_source(value):
        if entry in seen:
            continue
        seen.add(entry)
        if isinstance(entry, Key):
            yield entry, None
            continue
        cuts = Cuts(entry)
        yield entry, cuts
        for key in spellings.keys_in(entry, cuts):
            if key not in seen:
                seen.add(key)
                yield key, None


def _given_terms(entry: str | Key) -> set[str]:
    """The terms of an argument.

    A tool may read 1,250 as one number or as two, and say either back.
    """
    found = spellings.terms(entry)
    return found | spellings.words(entry) if isinstance(entry, str) else found


class Search:
    """Traces many values through one note after another, and reads each note once.

    Attributes:
        wanted: The numbers, in the order given, of the values that no note has had yet.
    """

    def __init__(self, values: Sequence[object], salt: str) -> None:
        self.wanted = set(range(len(values)))
        self._salt = salt
        self._hash_of = _Hashes(salt)
        # What stands in a result in a secret's place is no source for anything.
        self._spellings = [
            [one for one in dict.fromkeys(spellings.of_value(value)) if one != SECRET]
            for value in values
        ]
        # Each sequence of hashes that would show a value, with that value's number.
        self._sought = [
            (number, hashes)
            for number, all_of_one in enumerate(self._spellings)
            for spelling in all_of_one
            for hashes in self._hashes_of(spelling)
        ]
        self._terms: dict[int, list[set[str]]] = {}

    def read(self, kept: str) -> set[int]:
        """Take the values that stood in this note out of `wanted`, and return their numbers."""
        if kept.startswith(_PREFIX):
            found = set(self._find(kept))
        else:
            found = set(self._format2.find(kept, self.wanted))
        self.wanted -= found
        return found

    def clues(self) -> list[str]:
        """LIKE patterns, one of which a note of format 3 must match to have a value.

        The list is empty if there would be too many.
        """
        if len(self._sought) > _FEW:
            return []
        # Base64 has neither of LIKE's wildcards.
        patterns = [f"%{text[:_CLUE_LENGTH]}%" for _, text in self._joined]
        return list(dict.fromkeys(patterns))

    def _find(self, kept: str) -> Iterator[int]:
        """Yield the numbers of the wanted values that stand alone in a note, and are no echo."""
        start = self._first_chance(kept)
        if start is None:
            return
        _, hashes, flags, given = kept.split(":")
        echoes = set(_split(given))
        open_values = set(self.wanted)
        for number, index in self._phrases.find(_split(hashes, start)):
            value, sought = self._sought[number]
            last = start + index
            if value in open_values and _stands_alone(flags, last - len(sought) + 1, last):
                open_values.remove(value)
                if not (echoes and self._is_echo(value, echoes)):
                    yield value
                if not open_values:
                    return

    def _first_chance(self, kept: str) -> int | None:
        """The index of a piece before which no value can begin. None if the note has none."""
        if len(self._sought) > _FEW:
            return 0
        places = [
            at
            for value, text in self._joined
            if value in self.wanted and (at := kept.find(text)) > 0
        ]
        return (min(places) - len(_PREFIX)) // _HASH_LENGTH if places else None

    def _is_echo(self, value: int, echoes: set[str]) -> bool:
        """Whether the call behind a note was itself given this value."""
        if value not in self._terms:
            each = map(spellings.terms, self._spellings[value])
            self._terms[value] = [{self._hash_of[term] for term in terms} for terms in each]
        return any(terms <= echoes for terms in self._terms[value])

    def _hashes_of(self, spelling: str | Key) -> Iterator[list[str]]:
        """Yield each sequence of hashes under which a note could hold a spelling."""
        if isinstance(spelling, Key):
            yield [self._hash_of[spelling]]
            return
        yield [self._hash_of[Key("text", spelling)]]
        pieces = pieces_of(spelling, MAX_PIECES + 1)
        if 0 < len(pieces) <= MAX_PIECES:
            yield [self._hash_of[piece] for piece in pieces]

    @cached_property
    def _joined(self) -> list[tuple[int, str]]:
        return [(value, "".join(hashes)) for value, hashes in self._sought]

    @cached_property
    def _phrases(self) -> "Phrases":
        return Phrases(hashes for _, hashes in self._sought)

    @cached_property
    def _format2(self) -> "Format2Search":
        texts = [[one for one in each if isinstance(one, str)] for each in self._spellings]
        return Format2Search(texts, self._salt)


def _stands_alone(flags: str, first: int, last: int) -> bool:
    """Whether a value may be the pieces from `first` to `last`."""
    begins, ends = flags[first] in (BEGINS, BOTH), flags[last] in (ENDS, BOTH)
    if flags[first] == OPENING:
        begins = flags.find(CLOSING, first, last + 1) >= 0
    if flags[last] == CLOSING:
        ends = flags.rfind(OPENING, first, last + 1) >= 0
    return begins and ends


def _split(hashes: str, start: int = 0) -> Iterable[str]:
    places = range(start * _HASH_LENGTH, len(hashes), _HASH_LENGTH)
    return (hashes[place : place + _HASH_LENGTH] for place in places)


class _Hashes(dict[str | Key, str]):
    """The hash of each piece or key that it is asked for, worked out once."""

    def __init__(self, salt: str) -> None:
        self._salt = salt

    def __missing__(self, item: str | Key) -> str:
        kind, text = item if isinstance(item, Key) else ("piece", item)
        salted = f"{self._salt}\0{kind}\0{text}".encode(errors="surrogatepass")
        self[item] = b64encode(blake2b(salted, digest_size=_HASH_BYTES).digest()).decode()
        return self[item]


_ROOT = 0
# Only phrases that are one another's endings, in a text that repeats them, occur more often.
_MAX_OCCURRENCES = 2_000_000


class Phrases:
    """Finds many sequences of words in one pass over a text, by the method of Aho and Corasick.

    It is a tree of phrases, in which each node stands for the words on the way to it.
    """

    def __init__(self, phrases: Iterable[Sequence[str]]) -> None:
        self._children: list[dict[str, int]] = [{}]
        # The numbers of the phrases that end at a node.
        self._ending: dict[int, list[int]] = {}
        for number, phrase in enumerate(phrases):
            if phrase:
                self._ending.setdefault(self._add(phrase), []).append(number)
        # For each node: the longest of its own endings that is a node too, and that is a phrase.
        self._fallback = [_ROOT] * len(self._children)
        self._shorter = [_ROOT] * len(self._children)
        self._link()

    def find(self, words: Iterable[str]) -> Iterator[tuple[int, int]]:
        """For each occurrence of a phrase: its number, and the index of its last word."""
        return islice(self._occurrences(words), _MAX_OCCURRENCES)

    def _occurrences(self, words: Iterable[str]) -> Iterator[tuple[int, int]]:
        node, first_words = _ROOT, self._children[_ROOT]
        for index, word in enumerate(words):
            if node == _ROOT and word not in first_words:
                continue
            node = self._next(node, word)
            found = node if node in self._ending else self._shorter[node]
            while found != _ROOT:
                for number in self._ending[found]:
                    yield number, index
                found = self._shorter[found]

    def _add(self, phrase: Sequence[str]) -> int:
        node = _ROOT
        for word in phrase:
            node = self._children[node].setdefault(word, len(self._children))
            if node == len(self._children):
                self._children.append({})
        return node

    def _link(self) -> None:
        """Work out, breadth first, where each node falls back to on a mismatch."""
        waiting = deque(self._children[_ROOT].values())
        while waiting:
            parent = waiting.popleft()
            for word, node in self._children[parent].items():
                fallback = self._fallback[node] = self._next(self._fallback[parent], word)
                is_phrase = fallback in self._ending
                self._shorter[node] = fallback if is_phrase else self._shorter[fallback]
                waiting.append(node)

    def _next(self, node: int, word: str) -> int:
        while node != _ROOT and word not in self._children[node]:
            node = self._fallback[node]
        return self._children[node].get(word, _ROOT)


# A note of format 2 is a hash of each word of the source, without the punctuation round it, then a
# slash, then the same of the call's arguments. The patterns that made those words never change.
_MAX_WORDS = 200_000
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
_APART = r"\s,;:|=()\[\]{}<>\"`\u2013\u2014\u201c\u201d\u2026\u3000-\u303f\uff01\uff08-\uff1f"
_THOUSANDS = re.compile(r"(?<![\w,.])[1-9]\d{0,2}(?:,\d{3})+(?![\w]|,\d)")
_TOKEN = re.compile(rf"[{_UNSPACED}]|(?:[^{_APART}{_UNSPACED}]|(?<=\d):(?=\d))++")
_CORE = re.compile(r"(?:~?[./\\]{0,99}[/\\]\.?|-(?=\d)|^\.(?=\d))?\w(?:.*\w)?")
_LONGEST_PREFIX = 102
_LETTER = re.compile(r"\w")
_POSSESSIVE = re.compile(r"['\u2019]s$")
_ZEROS = re.compile(r"^(-?\d+)(?:\.0+|(\.\d*[1-9])0+)$")

# A note cannot show what stood round a word. A value gets the benefit of that doubt only for
# what ordinary ids, names and sentences have there, and never for `/..`, `*` or a sign.
_HARMLESS_BEFORE = re.compile(r"[#$@+'\u00a3\u20ac]?")
_HARMLESS_AFTER = re.compile(r"[./%!?']?")
# Full-width digits and signs, of which a note has no trace, and white space at either end.
_NOT_SHOWN = re.compile(r"[\uff0a\uff0b\uff0d-\uff19]|\A[\s,;:|=]|[\s,;:|]\Z")
# From Hebrew on, scripts write vowels as marks, so that many ordinary words end in one.
_FIRST_VOWEL_MARK = "\u0590"


class Format2Search:
    """Traces values, each given as the texts that spell it, to the notes of a store of format 2."""

    def __init__(self, values: Sequence[Sequence[str]], salt: str) -> None:
        self._salt = salt
        self._spellings = [
            (value, words)
            for value, texts in enumerate(values)
            for text in texts
            if (words := _words(text))
        ]
        self._phrases = Phrases(self._hashed(words) for _, words in self._spellings)

    def find(self, kept: str, wanted: Collection[int]) -> Iterator[int]:
        """The numbers of the wanted values that stood in a note, and were no echo."""
        said, _, given = kept.partition("/")
        echoes = set(given.split())
        for spelling in {number for number, _ in self._phrases.find(said.split())}:
            value, words = self._spellings[spelling]
            if value in wanted and not echoes.issuperset(self._hashed(map(str.casefold, words))):
                yield value

    def _hashed(self, words: Iterable[str]) -> list[str]:
        salted = (f"{self._salt}\0{word}".encode(errors="replace") for word in words)
        return [blake2b(word, digest_size=7).hexdigest() for word in salted]


def _words(text: str) -> list[str]:
    """The words as format 2 had them, or none if they would leave out something that matters."""
    tokens = _TOKEN.findall(_THOUSANDS.sub(lambda found: found[0].replace(",", ""), text))
    if len(tokens) > _MAX_WORDS or _NOT_SHOWN.search(text):
        return []
    words = []
    for token in tokens:
        letter = _LETTER.search(token)
        core = letter and _CORE.search(token, max(letter.start() - _LONGEST_PREFIX, 0))
        if not core:
            words.append(token)
        elif _is_harmless(token[: core.start()], token[core.end() :]):
            words.append(_ZEROS.sub(r"\1\2", _POSSESSIVE.sub("", core[0])))
        else:
            return []
    return words


def _is_harmless(before: str, after: str) -> bool:
    rest = "".join(sign for sign in after if not _is_vowel_mark(sign))
    return bool(_HARMLESS_BEFORE.fullmatch(before) and _HARMLESS_AFTER.fullmatch(rest))


def _is_vowel_mark(sign: str) -> bool:
    return sign >= _FIRST_VOWEL_MARK and unicodedata.category(sign) in ("Mn", "Mc")
