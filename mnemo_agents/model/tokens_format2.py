"""Traces values to the notes that a store of format 2 holds.

Such a note is a hash of each word of the source, without the punctuation round it, then a slash,
then the same of the call's arguments. The patterns that made those words must never change.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from hashlib import blake2b

from mnemo_agents.model.phrases import Phrases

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
    """Looks for values, each given as the texts that spell it."""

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
