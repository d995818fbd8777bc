"""Gets each reply once: from the recording if it is there, and else within the pilot's caps.

A reply is on disk before it is parsed, so none is paid for twice.
"""

import json
import math
import os
import threading
import time
import unicodedata
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field, StrictStr, ValidationError

from mnemo_agents.model.codec import clip, digest
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.proposal import explain
from mnemo_agents.pilot.proposers import Ending, Prompt, Proposer, Reply, Settings, key_redactor
from mnemo_agents.replay.formats import json_items

# The proposer's label, the episode and the round.
Key = tuple[str, int, int]


class _Line(BaseModel):
    """One line of a recording."""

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
    # A hash of the prompt that it answered. A recording from elsewhere has none.
    posed: str | None = None


def read_replies(path: Path) -> dict[Key, Reply]:
    """Read a recording of replies.

    Args:
        path: JSON Lines, or a JSON list, of objects with `proposer`, `episode_id` and `text`.
            Each may also have a `round`, and the other fields of a `Reply`.

    Returns:
        Each reply, by its proposer, episode and round.

    Raises:
        MnemoError: If the file cannot be read, or has two different replies to one round.
    """
    return {key: reply for (key, _), reply in _read_recording(path).items()}


def _read_recording(path: Path) -> dict[tuple[Key, str | None], Reply]:
    """Read each reply, by its key and the hash of its prompt."""
    replies: dict[tuple[Key, str | None], Reply] = {}
    for number, value in enumerate(json_items(path), 1):
        try:
            line = _Line.model_validate(value)
        except ValidationError as error:
            raise Malformed(f"{path}: {explain(error, f'reply {number}')}") from None
        if not isinstance(line.text, str):
            raise Malformed(f"{path}: the text of reply {number} must be a string.")
        key = _normalized((line.proposer, line.episode_id, line.round))
        # In a pilot's own file, a later run's reply replaces an earlier one's.
        earlier = replies.pop((key, line.posed), None)
        if earlier and line.posed is None and earlier.text != line.text:
            raise Malformed(f"{path}: reply {number} is a second one for {key}. Keep one.")
        replies[key, line.posed] = Reply(
            text=line.text,
            ending=line.ending,
            input_tokens=line.input_tokens,
            output_tokens=line.output_tokens,
            seconds=line.seconds or 0,
            calls=line.calls,
        )
    return replies


def _normalized(key: Key) -> Key:
    """Return a key with one spelling of its label. An accent can be typed in two ways."""
    label, episode, round_number = key
    return unicodedata.normalize("NFC", label.strip()), episode, round_number


def append_durably(path: Path, text: str) -> None:
    """Add text to a file, and return once it is on disk."""
    with path.open("a", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


class Recorder:
    """A pilot's `replies.jsonl`, which threads may add to at once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._replies: dict[tuple[Key, str | None], Reply] = {}
        if path.exists():
            _prepare_for_appending(path)
            self._replies = _read_recording(path)
        # The proposers that had replies in the file when it was opened.
        self.labels = list(dict.fromkeys(label for (label, _, _), _ in self._replies))

    def find(self, key: Key, prompt_hash: str) -> Reply | None:
        """Return the recorded reply, unless it answered another prompt."""
        key = _normalized(key)
        return self._replies.get((key, prompt_hash)) or self._replies.get((key, None))

    def keep(self, key: Key, prompt_hash: str, reply: Reply, **context: object) -> None:
        """Record a reply, with any `context` that a reader of the file may want."""
        label, episode, round_number = key
        line = {
            "proposer": label,
            "episode_id": episode,
            "round": round_number,
            **asdict(reply),
            "posed": prompt_hash,
            **context,
        }
        self._replies[_normalized(key), prompt_hash] = reply
        with self._lock:
            append_durably(self._path, json.dumps(line) + "\n")


def _prepare_for_appending(path: Path) -> None:
    """Make a recording UTF-8 that ends with a whole line."""
    content = path.read_bytes()
    encoding = json.detect_encoding(content)
    if encoding != "utf-8":
        # An editor has saved it in another encoding, to which lines cannot be added.
        path.write_text(content.decode(encoding).rstrip() + "\n", "utf-8")
        return
    last_line = content.rpartition(b"\n")[2]
    if not last_line.strip():
        return
    try:
        json.loads(last_line)
    except ValueError:
        # A crash has left half a line.
        os.truncate(path, len(content) - len(last_line))
    else:
        append_durably(path, "\n")


class Budget:
    """A run's caps on calls and tokens.

    Tokens are set aside before a call, so that calls in flight cannot pass the cap together.
    """

    def __init__(self, calls: int | None, tokens: int | None) -> None:
        self._calls = math.inf if calls is None else calls
        self._tokens = math.inf if tokens is None else tokens
        self._in_flight = 0
        self._changed = threading.Condition()

    def reserve(self, tokens: int) -> bool:
        """Set aside one call and its tokens, or return False if a cap forbids it."""
        with self._changed:
            # A call in flight may give some tokens back.
            self._changed.wait_for(lambda: tokens <= self._tokens or not self._in_flight)
            if self._calls < 1 or tokens > self._tokens:
                return False
            self._calls -= 1
            self._tokens -= tokens
            self._in_flight += 1
            return True

    def settle(self, reserved: int, used: int) -> None:
        """End a call, and give back the tokens that it did not use."""
        with self._changed:
            self._tokens += reserved - used
            self._in_flight -= 1
            self._changed.notify_all()

    def close(self) -> None:
        """Allow no further call."""
        with self._changed:
            self._calls = 0


class Asker:
    """Gets replies from a pilot's proposers, which are given by label with their settings."""

    def __init__(
        self,
        proposers: Mapping[str, tuple[Proposer, Settings]],
        recorder: Recorder,
        budget: Budget,
        tell: Callable[[str], None],
    ) -> None:
        self._proposers = proposers
        self._recorder = recorder
        self._budget = budget
        self._tell = tell
        self._redactor = key_redactor()
        # By key and prompt hash: the replies that an earlier run paid for, and those of this run.
        self.reused: set[tuple[Key, str]] = set()
        self._bought: set[tuple[Key, str]] = set()

    def ask(self, label: str, prompt: Prompt, prompt_hash: str | None = None) -> Reply | None:
        """Return a proposer's reply, or None if none is recorded and none may be bought."""
        key = (label, prompt.episode_id, prompt.round)
        prompt_hash = prompt_hash or _hash_of(prompt)
        recorded = self._recorder.find(key, prompt_hash)
        if label not in self._proposers:  # the pilot is offline
            return self._reuse(key, prompt_hash, recorded)

        proposer, settings = self._proposers[label]
        prompt = replace(
            prompt,
            max_tokens=settings.reply_tokens or prompt.max_tokens,
            temperature=settings.temperature,
        )
        if getattr(proposer, "is_free", False):
            return self._call(key, prompt_hash, prompt, recorded)
        if recorded is not None and recorded.ending != "error":
            return self._reuse(key, prompt_hash, recorded)
        return self._buy(key, prompt_hash, prompt)

    def _reuse(self, key: Key, prompt_hash: str, recorded: Reply | None) -> Reply | None:
        if recorded is not None and (key, prompt_hash) not in self._bought:
            self.reused.add((key, prompt_hash))
        return recorded

    def _buy(self, key: Key, prompt_hash: str, prompt: Prompt) -> Reply | None:
        """Ask a proposer that costs something, within the budget and its timeout."""
        label = key[0]
        proposer, settings = self._proposers[label]
        reserved = _most_tokens(prompt)
        if not self._budget.reserve(reserved):
            return None
        self._bought.add((key, prompt_hash))
        self._tell(f"{label}: asking for reply {prompt.round} of episode {prompt.episode_id}")

        # The call is never abandoned: a reply that comes too late is recorded for the next run.
        answer = _in_background(lambda: self._call(key, prompt_hash, prompt, None))
        wait([answer], None if getattr(proposer, "has_timeout", False) else settings.timeout)
        if not answer.done():
            self._budget.settle(reserved, reserved)
            problem = f"No reply within {settings.timeout:g} seconds."
            return Reply(problem, "error", seconds=settings.timeout)
        try:
            reply = answer.result()
        except BaseException:
            self._budget.settle(reserved, reserved)
            raise

        used = reply.input_tokens + reply.output_tokens
        if not used and reply.ending != "error":
            # A server that reports no usage may have used all that was set aside.
            used = reserved
        self._budget.settle(reserved, used)
        self._tell(
            f"{label}: {reply.ending}, {reply.output_tokens} tokens in {reply.seconds:.0f} s"
        )
        return reply

    def _call(self, key: Key, prompt_hash: str, prompt: Prompt, recorded: Reply | None) -> Reply:
        """Call a proposer, and record its reply unless that is what was `recorded` already."""
        proposer, settings = self._proposers[key[0]]
        began = time.perf_counter()
        try:
            reply = _as_reply(proposer(prompt))
        except Exception as error:
            problem = self._redactor.text(f"{type(error).__name__}: {error}")
            reply = Reply(clip(problem, 2000), "error")
        seconds = time.perf_counter() - began if reply.seconds is None else reply.seconds
        reply = replace(reply, text=self._redactor.text(reply.text), seconds=round(seconds, 4))
        if recorded and recorded.text == reply.text and list(recorded.calls) == list(reply.calls):
            return reply
        self._recorder.keep(
            key,
            prompt_hash,
            reply,
            settings=asdict(settings) | {"structured": prompt.schema is not None},
            prompt=prompt.messages[-1]["content"],
        )
        return reply


def _hash_of(prompt: Prompt) -> str:
    """Hash a prompt. Feedback is left out, since it names records, whose ids differ in each run."""
    return digest([prompt.system, prompt.messages[0]["content"]])


def _most_tokens(prompt: Prompt) -> int:
    """Return the most that a call can cost. No tokenizer makes a token of less than a byte."""
    parts = [prompt.system, *prompt.messages, *prompt.tools]
    return sum(len(str(part).encode(errors="replace")) for part in parts) + prompt.max_tokens


def _as_reply(returned: object) -> Reply:
    if isinstance(returned, str):
        return Reply(returned)
    if isinstance(returned, Reply) and isinstance(returned.text, str):
        return returned
    return Reply(f"A proposer returns text or a Reply, not {returned!r:.60}.", "error")


def _in_background(call: Callable[[], Reply]) -> Future[Reply]:
    """Run a call on a thread that does not keep the process alive, as a pool's would."""
    future: Future[Reply] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
