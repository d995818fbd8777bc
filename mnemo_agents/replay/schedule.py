"""Holds a recording's turns on disk, and gives them back in the order in which to play them."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

from mnemo_agents.replay.recording import Conversation, Origin, RecordedCall, RecordedTurn
from mnemo_agents.store.spool import Spool


@dataclass(frozen=True, slots=True)
class Stretch:
    """Turns of one conversation that no other turn of its tenant comes between."""

    # The number of the tenant's first conversation.
    tenant: int
    conversation: int
    # All of the conversation, of which the turns from `start` up to `stop` are to be played.
    turns: Conversation
    start: int
    stop: int


class Schedule:
    """The conversations to replay, and what they hold.

    A conversation has a tenant of its own, unless it names a tenant or a caller. Then it shares one
    with the others that name the same, and their turns are played in the order of their times, so
    that a limit counts what it would have counted.

    Attributes:
        conversations: How many there are.
        with_calls: How many of them have a call.
        unanswered: The calls that have no recorded result.
        without_arguments: The calls whose arguments were not recorded.
        tools: The name of each tool that is called.
    """

    def __init__(self, *, one_tenant: bool = False) -> None:
        self.conversations = 0
        self.with_calls = 0
        self.unanswered = 0
        self.without_arguments = 0
        self.tools: set[str] = set()
        self._one_tenant = one_tenant
        self._turns = Spool()
        # By tenant, the numbers of its conversations, each with the time of each turn.
        self._tenants = Spool()

    def add(self, conversation: Conversation) -> None:
        """Take in the next conversation."""
        number = self.conversations
        self.conversations += 1
        if conversation:
            self.with_calls += 1
        origin = Origin()
        for turn in conversation:
            origin = origin.completed_by(turn.origin)
        tenant = self._tenant_of(origin, number)
        times = []
        for turn in conversation:
            # A turn keeps what the one before it named, and time never runs backwards.
            latest = max(origin.time or 0, turn.origin.time or 0) or None
            origin = turn.origin.completed_by(origin)._replace(time=latest)
            self._turns.add(str(number), {**asdict(turn), "origin": origin})
            times.append(latest or 0)
            for call in turn.calls:
                self._count(call)
        self._tenants.add(tenant, [number, times])

    def stretches(self) -> Iterator[Stretch]:
        """Yield every turn once, a tenant at a time."""
        for tenant in self._tenants.groups():
            first_number, _ = next(self._tenants.values(tenant))
            for number, start, stop in self._ranges(tenant):
                turns = [_turn_from(fields) for fields in self._turns.values(str(number))]
                yield Stretch(first_number, number, turns, start, stop)

    def close(self) -> None:
        """Delete what is on disk."""
        self._turns.close()
        self._tenants.close()

    def _ranges(self, tenant: str) -> Iterator[tuple[int, int, int]]:
        """Yield a conversation's number, and a range of its turns, in the order of their times."""
        with closing(Spool()) as places:
            for number, times in self._tenants.values(tenant):
                for index, time in enumerate(times):
                    places.add("all", [number, index], time)
            current = None
            start = stop = 0
            for number, index in places.values("all"):
                if number != current:
                    if current is not None:
                        yield current, start, stop
                    current, start = number, index
                stop = index + 1
            if current is not None:
                yield current, start, stop

    def _tenant_of(self, origin: Origin, number: int) -> str:
        if self._one_tenant:
            return "all"
        if origin.tenant:
            return f"tenant {origin.tenant}"
        if origin.caller:
            return f"caller {origin.caller}"
        return f"conversation {number}"

    def _count(self, call: RecordedCall) -> None:
        self.tools.add(call.tool)
        if call.result is None:
            self.unanswered += 1
        if not call.has_arguments:
            self.without_arguments += 1


def _turn_from(fields: dict[str, Any]) -> RecordedTurn:
    calls = [RecordedCall(**call) for call in fields["calls"]]
    return RecordedTurn(calls, fields["metadata"], fields["said"], Origin(*fields["origin"]))
