"""Gets each reply once: from the recording if it is there, and else within the pilot's caps."""

import json
import os
import threading
import time
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field, StrictStr, ValidationError

from mnemo_agents.model.codec import clip, digest
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.proposal import explain
from mnemo_agents.pilot.proposers import Ending, Prompt, Proposer, Reply, Settings, without_keys
from mnemo_agents.replay.formats import json_values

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


class Budget:
    """Tokens are set aside before a call, so that calls in flight cannot pass the cap together."""

    def __init__(self, calls: int | None, tokens: int | None) -> None:
        self._calls = float("inf") if calls is None else calls
        self._tokens = float("inf") if tokens is None else tokens
        self._in_flight = 0
        self._changed = threading.Condition()

    def reserve(self, tokens: int) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: tokens <= self._tokens or not self._in_flight)
            if self._calls < 1 or tokens > self._tokens:
                return False
            self._calls, self._tokens = self._calls - 1, self._tokens - tokens
            self._in_flight += 1
            return True

    def settle(self, reserved: int, used: int) -> None:
        with self._changed:
            self._tokens, self._in_flight = self._tokens + reserved - used, self._in_flight - 1
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._calls = 0


class Asker:
    def __init__(
        self,
        proposers: Mapping[str, tuple[Proposer, Settings]],
        recorder: Recorder,
        budget: Budget,
        tell: Callable[[str], None],
    ) -> None:
        self._proposers, self._recorder, self._budget = proposers, recorder, budget
        self._tell, self._redactor = tell, without_keys()
        self.reused: set[tuple[Key, str]] = set()
        self._asked: set[tuple[Key, str]] = set()

    def ask(self, label: str, prompt: Prompt, posed: str | None = None) -> Reply | None:
        """None if there is no such reply, and none may be bought."""
        key, posed = (label, prompt.episode_id, prompt.round), posed or _posed(prompt)
        proposer, settings = self._proposers.get(label, (None, Settings()))
        most_tokens = settings.reply_tokens or prompt.max_tokens
        prompt = replace(prompt, max_tokens=most_tokens, temperature=settings.temperature)
        known = self._recorder.find(key, posed)
        if getattr(proposer, "is_free", False) and proposer:
            return self._call(key, posed, prompt, known)
        if proposer is None or (known and known.ending != "error"):
            self.reused |= {(key, posed)} - self._asked if known else set()
            return known
        # No tokenizer makes a token of less than a byte.
        texts = [prompt.system, *map(str, (*prompt.messages, *prompt.tools))]
        most = sum(len(text.encode(errors="replace")) for text in texts) + prompt.max_tokens
        if not self._budget.reserve(most):
            return None
        answer: Future[Reply] = Future()
        self._asked.add((key, posed))
        self._tell(f"{label}: asking for reply {prompt.round} of episode {prompt.episode_id}")

        def call() -> None:
            try:
                answer.set_result(self._call(key, posed, prompt, None))
            except BaseException as error:
                answer.set_exception(error)

        # A reply that comes too late is still recorded, for the next run.
        threading.Thread(target=call, daemon=True).start()
        wait([answer], None if getattr(proposer, "has_timeout", False) else settings.timeout)
        if not answer.done() or answer.exception():
            self._budget.settle(most, most)
            late = Reply(
                f"No reply within {settings.timeout:g} seconds.", "error", seconds=settings.timeout
            )
            return answer.result() if answer.done() else late
        reply = answer.result()
        # A server that reports no usage may have used all that was set aside.
        used = reply.input_tokens + reply.output_tokens or most * (reply.ending != "error")
        self._budget.settle(most, used)
        self._tell(
            f"{label}: {reply.ending}, {reply.output_tokens} tokens in {reply.seconds:.0f} s"
        )
        return reply

    def _call(self, key: Key, posed: str, prompt: Prompt, known: Reply | None) -> Reply:
        (proposer, settings), began = self._proposers[key[0]], time.perf_counter()
        try:
            given = proposer(prompt)
            reply = Reply(given) if isinstance(given, str) else given
            if not isinstance(reply, Reply) or not isinstance(reply.text, str):
                reply = Reply(f"A proposer returns text or a Reply, not {given!r:.60}.", "error")
        except Exception as error:
            reply = Reply(
                clip(self._redactor.text(f"{type(error).__name__}: {error}"), 2000), "error"
            )
        seconds = time.perf_counter() - began if reply.seconds is None else reply.seconds
        reply = replace(reply, text=self._redactor.text(reply.text), seconds=round(seconds, 4))
        if known is None or (known.text, [*known.calls]) != (reply.text, [*reply.calls]):
            used = asdict(settings) | {"structured": prompt.schema is not None}
            last = prompt.messages[-1]["content"]
            self._recorder.keep(key, posed, reply, settings=used, prompt=last)
        return reply


def _posed(prompt: Prompt) -> str:
    """Feedback is left out, since it names records, whose ids differ in every run."""
    return digest([prompt.system, prompt.messages[0]["content"]])
