"""The episodes that an unfinished pilot has finished, each written as it ends."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

# An episode's rows, by the file that they belong in.
Rows = dict[str, list[dict[str, Any]]]


class Journal:
    """`terms` are what an episode depends on. One that was run on other terms is run again."""

    def __init__(self, folder: Path, prefix: str, terms: Mapping[str, object]) -> None:
        self._folder, self._prefix, self._terms = folder, prefix, terms
        self._path = folder / f"{prefix}unfinished.jsonl"
        self.episodes: dict[tuple[str, int], Rows] = {}
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            with suppress(ValueError, LookupError, TypeError):  # a crash can leave half a line
                if (entry := json.loads(line))["terms"] == terms:
                    self.episodes[entry["proposer"], entry["episode_id"]] = entry["rows"]
        self._write(list(self.episodes))

    def add(self, proposer: str, episode: int, rows: Rows, *, is_finished: bool) -> None:
        self.episodes[proposer, episode] = rows
        if is_finished:
            entry = {"terms": self._terms, "proposer": proposer, "episode_id": episode}
            _append(self._path, f"\n{json.dumps(entry | {'rows': rows})}\n")
        for name, lines in rows.items():
            _append(self.file(name), "".join(json.dumps(line) + "\n" for line in lines))

    def finish(self, order: list[tuple[str, int]]) -> None:
        self._write(order)
        self._path.unlink(missing_ok=True)

    def file(self, name: str) -> Path:
        return self._folder / f"{self._prefix}{name}.jsonl"

    def _write(self, order: list[tuple[str, int]]) -> None:
        for name in ("trace", "boundary"):
            lines = (json.dumps(row) + "\n" for key in order for row in self.episodes[key][name])
            self.file(name).write_text("".join(lines), "utf-8")


def _append(path: Path, text: str) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
