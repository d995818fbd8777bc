"""Raw replies, as JSON Lines. Each is on disk before it is parsed, so none is paid for twice."""

import json
import os
import threading
import unicodedata
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field, StrictStr, ValidationError

from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.proposal import explain
from mnemo_agents.pilot.proposers import Ending, Reply
from mnemo_agents.replay.files import json_values

# The proposer, the episode and the round.
Key = tuple[str, int, int]


class _Line(BaseModel):
    proposer: Annotated[StrictStr, Field(min_length=1)]
    episode_id: int
    round: int = 1
    # Any, since a reply may hold what is not valid Unicode.
    text: Any
    ending: Ending = "complete"
    input_tokens: int = 0
    output_tokens: int = 0
    seconds: float | None = None
    calls: tuple[dict[str, Any], ...] = ()
    # A hash of the episode as it was posed.
    posed: str | None = None


def read_replies(path: Path) -> dict[Key, Reply]:
    """Lines of `proposer`, `episode_id` and `text`."""
    return {key: reply for (key, _), reply in _read(path).items()}


def labelled(names: Iterable[str]) -> dict[str, str]:
    """Each name under the label of its rows. A whole recording stands for every proposer in it."""
    found: dict[str, str] = {}
    for name in names:
        path, _, only = name.removeprefix("recorded:").partition("#")
        if name.startswith("recorded:"):
            labels = [only] if only else [label for label, _, _ in read_replies(Path(path))]
            found |= {label: f"recorded:{path}#{label}" for label in labels}
        else:
            found[name] = name
    return found


def _read(path: Path) -> dict[tuple[Key, str | None], Reply]:
    found: dict[tuple[Key, str | None], Reply] = {}
    values = (
        item
        for value in json_values(path)
        for item in (value if isinstance(value, list) else [value])
    )
    for number, value in enumerate(values, 1):
        try:
            line = _Line.model_validate(value)
        except ValidationError as error:
            raise Malformed(f"{path}: {explain(error, f'reply {number}')}") from None
        key = _label(line.proposer), line.episode_id, line.round
        if not isinstance(line.text, str):
            raise Malformed(f"{path}: the text of reply {number} must be a string.")
        # In a pilot's own file, a later run's reply replaces an earlier one's.
        earlier = found.pop((key, line.posed), None)
        if earlier and line.posed is None and earlier.text != line.text:
            raise Malformed(f"{path}: reply {number} is a second one for {key}. Keep one.")
        tokens = line.input_tokens, line.output_tokens
        found[key, line.posed] = Reply(
            line.text, line.ending, *tokens, line.seconds or 0, line.calls
        )
    return found


def _label(proposer: str) -> str:
    """An accent can be typed in two ways, and both must name one proposer."""
    return unicodedata.normalize("NFC", proposer.strip())


class Recorder:
    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._drop_torn_line()
        self._replies = _read(path) if path.exists() else {}
        self.labels = list(dict.fromkeys(key[0] for key, _ in self._replies))

    def find(self, key: Key, posed: str) -> Reply | None:
        """The recorded reply, unless it answered another question."""
        key = _label(key[0]), *key[1:]
        return self._replies.get((key, posed)) or self._replies.get((key, None))

    def keep(self, key: Key, posed: str, reply: Reply, **context: object) -> None:
        row = dict(zip(("proposer", "episode_id", "round"), key, strict=True)) | asdict(reply)
        row["posed"] = posed
        self._replies[(_label(key[0]), *key[1:]), posed] = reply
        with self._lock, self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(row | context) + "\n")
            file.flush()
            os.fsync(file.fileno())

    def _drop_torn_line(self) -> None:
        """A crash can leave half a line. A whole one that merely lacks its newline stays."""
        content = self._path.read_bytes() if self._path.exists() else b""
        whole, newline, last = content.rpartition(b"\n")
        if json.detect_encoding(content) != "utf-8" and content:
            # An editor has saved it in another encoding, to which lines cannot be added.
            self._path.write_text(
                content.decode(json.detect_encoding(content)).rstrip() + "\n", "utf-8"
            )
        elif last.strip():
            try:
                json.loads(last)
                with self._path.open("ab") as file:
                    file.write(b"\n")
            except ValueError:
                os.truncate(self._path, len(whole + newline))
