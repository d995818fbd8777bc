"""The calls that code makes, in place of a model's message: inside a tool, or outside any graph.

Such a call has no position in a message, so its slot is made of what it is and of how many like
calls the same code has made before it. Code that runs again thus gets its stored results.
"""

import threading
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import replace

from mnemo_agents.calls.arguments import Arguments
from mnemo_agents.calls.host import CallContext, CallPosition, Decision, Reply, Runner, Signature
from mnemo_agents.calls.recall import Recall
from mnemo_agents.concurrency import BLOCKING, Scheduler, running_loop
from mnemo_agents.gate import Gate
from mnemo_agents.model.call import Speakers, Turn
from mnemo_agents.model.cleanup import holding, interruptible, setting
from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data, freeze, sketch
from mnemo_agents.model.errors import Malformed, MnemoError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.verdict import Reason, Verdict

_MAX_NOTES = 10
# How much of a slot says what its call is. The rest says where it was made.
_LIKENESS_LENGTH = 12


class Siblings:
    """The calls that one run of some code makes, one after another or side by side."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._counts = Counter[str]()
        self._under_way: set[object] = set()

    def number(self, tool: str, arguments: object) -> int:
        """Number a call among those like it, from 1."""
        likeness = digest([tool, arguments])
        with holding(self._lock):
            self._counts[likeness] += 1
            return self._counts[likeness]

    @interruptible
    def one_under_way(self) -> Iterator[None]:
        # A set needs no lock, which Ctrl-C could leave held.
        call = object()
        try:
            self._under_way.add(call)
            yield
            self._under_way.discard(call)
        except BaseException:
            self._under_way.discard(call)
            raise

    async def ended(self, scheduler: Scheduler) -> None:
        """Wait until none is under way, unless that would block the loop which they need."""
        if scheduler is BLOCKING and running_loop() is not None:
            return
        while self._under_way:
            await scheduler.sleep(0.005)


class CodeCall(CallContext):
    """The context of one call that code makes."""

    def __init__(
        self, recall: Recall, signature: Signature, given: Data, siblings: Siblings
    ) -> None:
        """Make it where the code calls, so that like calls are numbered in the code's own order."""
        super().__init__()
        self.recall = recall
        self.tool = signature.name
        self.arguments = signature.own(given)
        redactor = Redactor(signature.secret_fields, self.arguments)
        self.public = redactor.arguments(sketch(self.arguments))
        self.siblings = siblings
        self.occurrence = siblings.number(self.tool, self.public)
        self._position: CallPosition | None = None

    def position(self) -> CallPosition:
        if self._position is None:
            self._position = self.find_position()
        return self._position

    @abstractmethod
    def find_position(self) -> CallPosition: ...

    def place_in(
        self,
        run: Turn,
        defect: Reason | None = None,
        *,
        across_threads: bool = False,
        place: str | None = None,
    ) -> CallPosition:
        """Place the call in a run of code. An approval may reach it `across_threads`.

        `place` makes the slot in place of the run's id, where it is steadier than that.
        """
        likeness = [run.caller, self.tool, self.public]
        if not (across_threads or run.is_anonymous):
            likeness.append(run.thread)
        start = digest(likeness)[:_LIKENESS_LENGTH]
        slot = start + digest([place or run.id, self.occurrence])[:12]
        # Each call is a turn of its own, since code sees a result before it makes its next call.
        turn = replace(run, id=f"{run.id}/{slot}", earlier=(), anchor=None)
        position = CallPosition(turn, slot, (self.tool, self.arguments), defect)
        return replace(position, slot=self.recall.slot_that_waited(position, start))


def are_alike(slot: str, other: str) -> bool:
    """Whether two slots are of calls that code has made with one caller, tool and arguments."""
    return slot[:_LIKENESS_LENGTH] == other[:_LIKENESS_LENGTH]


# Outside any graph

_speakers = ContextVar[Speakers | None]("mnemo_speakers", default=None)


def present_speakers() -> Speakers | None:
    """Whose conversation this code has been said to be part of, if it has."""
    return _speakers.get()


@contextmanager
def speaking(speakers: Speakers) -> Iterator[None]:
    token = _speakers.set(speakers)
    try:
        yield
    finally:
        _speakers.reset(token)


def inputs_of(said: Sequence[str]) -> dict[str, str]:
    """The user's messages by their keys, as a turn has them."""
    return {digest([number, text]): text for number, text in enumerate(said)}


class ConversationCall(CodeCall):
    """A call from outside any graph. Nothing runs it again, so each one is a new call."""

    def __init__(
        self,
        recall: Recall,
        signature: Signature,
        given: Data,
        speakers: Speakers | None,
        *,
        across_threads: bool = False,
    ) -> None:
        super().__init__(recall, signature, given, Siblings())
        self._speakers = speakers or Speakers()
        self._across_threads = across_threads

    def find_position(self) -> CallPosition:
        return self.place_in(turn_of(self._speakers), across_threads=self._across_threads)


def turn_of(speakers: Speakers) -> Turn:
    """A new turn in a conversation that no graph holds."""
    return Turn(
        speakers.tenant,
        speakers.thread or new_id(),
        new_id(),
        caller=speakers.caller,
        messages=None if speakers.said is None else tuple,
        inputs=inputs_of(speakers.said or ()),
        is_anonymous=speakers.thread is None,
    )


# Inside a tool


class RunningCall:
    """An admitted call whose tool is running, as the calls that the tool makes see it.

    Attributes:
        host: The `Calls` that it came through.
        context: Where it came from. None for an effect from the outbox.
        acted: The writes inside it that may have changed something.
        pause: An inner call's question, which must go up even if the tool has swallowed it.
        error: Likewise, a developer's mistake that was found inside it.
    """

    def __init__(
        self, gate: Gate, host: object, arguments: Arguments, context: CallContext | None
    ) -> None:
        self.gate = gate
        self.host = host
        self.context = context
        self.position = arguments.position
        self.tool = arguments.call.tool
        self.acted: list[str] = []
        self.pause: Exception | None = None
        self.error: MnemoError | None = None
        self.siblings = Siblings()
        self._arguments = arguments
        self._notes: list[str] = []
        self._is_handed_on = False

    @staticmethod
    def current() -> "RunningCall | None":
        """The innermost one that this code runs in."""
        return _running.get()

    def entered(self) -> AbstractContextManager[None]:
        return setting(_running, self)

    @property
    def task(self) -> str:
        return self.context.task if self.context else ""

    @property
    def may_pause(self) -> bool:
        """Whether it is safe to run its tool again from the start, as a pause does."""
        signature = self._arguments.signature
        return not signature.is_write or bool(signature.binding and signature.binding.idempotent)

    def hands_on(self, gate: Gate, runner: Runner, given: Data) -> bool:
        """Whether this is the admitted call itself, reaching a tool that was gated twice."""
        if self._is_handed_on or gate is not self.gate or runner.signature.name != self.tool:
            return False
        try:
            values = freeze(runner.signature.own(runner.parse(given).values), "arguments")
        except Malformed:
            return False
        admitted = self._arguments.call.arguments
        self._is_handed_on = all(
            name in admitted and admitted[name] == value for name, value in values.items()
        )
        return self._is_handed_on

    def new_attempt(self) -> None:
        """Forget the order of the calls so far, since the tool is about to make them again."""
        self.siblings = Siblings()
        self._is_handed_on = False

    def take_note(self, reply: Reply, signature: Signature) -> None:
        """Learn what became of an inner call, which the tool's own code may hide."""
        is_admitted = reply.verdict.outcome == "admitted"
        if not is_admitted or (reply.effect and not reply.effect.settled):
            self._notes.append(reply.text or "")
        if is_admitted and signature.is_write and not reply.has_failed:
            self.acted.append(signature.name)

    def note(self) -> str:
        """What the model must hear of the inner calls, along with this call's answer."""
        notes = list(dict.fromkeys(self._notes))[:_MAX_NOTES]
        return "\n".join(f"Inside this call: {note}" for note in notes)


_running = ContextVar[RunningCall | None]("mnemo_running", default=None)


class InnerCall(CodeCall):
    """A call that a running tool makes, as a code interpreter or a dispatcher does."""

    def __init__(
        self, recall: Recall, signature: Signature, given: Data, outer: RunningCall
    ) -> None:
        if outer.pause:
            raise outer.pause
        super().__init__(recall, signature, given, outer.siblings)
        self._outer = outer
        self.task = outer.task

    def find_position(self) -> CallPosition:
        outer = self._outer.position
        run = replace(outer.turn, id=outer.slot, agent=outer.slot, is_inner=True)
        return self.place_in(run, outer.defect)

    def announce(self, verdict: Verdict) -> None:
        if self._outer.context:
            self._outer.context.announce(verdict)

    def decisions(self, slot: str) -> Sequence[Decision]:
        return self._outer.context.decisions(slot) if self._outer.context else ()

    def pause(self, verdict: Verdict) -> Exception | None:
        outer = self._outer
        if outer.context and outer.may_pause:
            outer.pause = outer.context.pause(verdict)
        return outer.pause
