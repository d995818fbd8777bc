"""Finds many sequences of words in one pass over a text, by the method of Aho and Corasick."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

_ROOT = 0
# Only phrases that are one another's endings, in a text that repeats them, occur more often.
_MAX_OCCURRENCES = 2_000_000


class Phrases:
    """A tree of phrases, in which each node stands for the words on the way to it."""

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
