"""Gets each reply once: from the recording if it is there, and else within the pilot's caps."""

import os
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from dataclasses import replace

from mnemo_agents.model.codec import clip, digest
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.pilot.proposers import Prompt, Proposer, Reply
from mnemo_agents.pilot.recordings import Key, Recorder

_SHORTEST_KEY = 8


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
        self, proposers: Mapping[str, Proposer], recorder: Recorder, budget: Budget, timeout: float
    ) -> None:
        self._proposers, self._recorder, self._budget = proposers, recorder, budget
        self._timeout = timeout
        self.reused: list[Key] = []
        keys = [
            v for n, v in os.environ.items() if n.endswith("API_KEY") and len(v) >= _SHORTEST_KEY
        ]
        self._redactor = Redactor(["keys"], {"keys": keys})

    def ask(self, label: str, prompt: Prompt) -> Reply | None:
        """None if there is no such reply, and none may be bought."""
        key, proposer = (label, prompt.episode_id, prompt.round), self._proposers.get(label)
        known = self._recorder.find(key, _posed(prompt))
        if getattr(proposer, "is_free", False) and proposer:
            return self._call(proposer, key, prompt, known)
        if proposer is None or (known and known.ending != "error"):
            self.reused += [key] * bool(known)
            return known
        # No tokenizer makes a token of less than a byte.
        texts = [prompt.system, *(message["content"] for message in prompt.messages)]
        most = sum(len(text.encode(errors="replace")) for text in texts) + prompt.max_tokens
        if not self._budget.reserve(most):
            return None
        answer: Future[Reply] = Future()

        def call() -> None:
            try:
                answer.set_result(self._call(proposer, key, prompt, None))
            except BaseException as error:
                answer.set_exception(error)

        # A reply that comes too late is still recorded, for the next run.
        threading.Thread(target=call, daemon=True).start()
        wait([answer], None if getattr(proposer, "has_timeout", False) else self._timeout)
        if not answer.done() or answer.exception():
            self._budget.settle(most, most)
            late = Reply(
                f"No reply within {self._timeout:g} seconds.", "error", seconds=self._timeout
            )
            return answer.result() if answer.done() else late
        self._budget.settle(most, answer.result().input_tokens + answer.result().output_tokens)
        return answer.result()

    def _call(self, proposer: Proposer, key: Key, prompt: Prompt, known: Reply | None) -> Reply:
        began = time.perf_counter()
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
        if known is None or known.text != reply.text:
            self._recorder.keep(
                key, reply, posed=_posed(prompt), prompt=prompt.messages[-1]["content"]
            )
        return reply


def _posed(prompt: Prompt) -> str:
    """Feedback is left out, since it names records, whose ids differ in every run."""
    return digest([prompt.system, prompt.messages[0]["content"]])
