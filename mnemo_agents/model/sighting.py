"""What a thread last saw of an entity, which is what its next write is judged against."""

from dataclasses import dataclass, field, replace

from mnemo_agents.model.call import Turn
from mnemo_agents.model.data import Data, FrozenDict, no_data
from mnemo_agents.model.entity import Entity

_ABSENT = object()


@dataclass(frozen=True, slots=True)
class Snapshot:
    state: str
    data: Data
    # What a loader said just after the thread's own write, which is no news when it says it again.
    echo: Data = field(default_factory=no_data)

    @classmethod
    def of(cls, entity: Entity) -> "Snapshot":
        return cls(entity.state, entity.data)

    def differences(self, other: "Snapshot") -> list[str]:
        """The data fields that are not the same in the two."""
        names = {**self.data, **other.data}
        return [n for n in names if self.data.get(n, _ABSENT) != other.data.get(n, _ABSENT)]

    def after(self, old: "Snapshot", new: "Snapshot") -> "Snapshot":
        """This snapshot with the change from `old` to `new`, and no other, applied to it."""
        data = dict(self.data)
        for name in old.differences(new):
            if name in new.data:
                data[name] = new.data[name]
            else:
                data.pop(name, None)
        state = self.state if old.state == new.state else new.state
        return Snapshot(state, FrozenDict(data), self.echo)


@dataclass(frozen=True, slots=True)
class Sighting:
    """The answers to `turn` showed the model `after`. Until it reads them, it knows `before`."""

    turn: str
    before: Snapshot | None
    after: Snapshot
    # The oldest message in the model's history at that turn.
    anchor: str | None = None

    def echoed(self, facts: Data) -> "Sighting":
        before = self.before and replace(self.before, echo=facts)
        return replace(self, before=before, after=replace(self.after, echo=facts))

    def known_in(self, turn: Turn) -> Snapshot | None:
        if turn.id == self.turn:
            return self.before
        # A crash or a fork drops the turn and keeps what came before. A summary drops that too.
        lost = self.turn not in turn.earlier and self.anchor and self.anchor in turn.earlier
        return self.before if lost and self.before else self.after


def shown(last: Sighting | None, turn: Turn, snapshot: Snapshot) -> Sighting:
    """The answer to a call of `turn` shows the model `snapshot`."""
    return Sighting(turn.id, last.known_in(turn) if last else None, snapshot, turn.anchor)


def caused(last: Sighting | None, turn: Turn, old: Snapshot, new: Snapshot) -> Sighting:
    """A call of `turn` changed the entity. A thread is never stale for its own change."""
    known = last.known_in(turn) if last else None
    told = last.after if last and last.turn == turn.id else known
    before, after = known and known.after(old, new), told.after(old, new) if told else new
    return Sighting(turn.id, before, after, turn.anchor)
