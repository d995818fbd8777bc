"""What an erasure or a pruning has done, or in a dry run would do."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

SubjectKind = Literal["thread", "caller", "entity"]


class Subject(NamedTuple):
    """Whose data is to be erased."""

    tenant: str
    kind: SubjectKind
    name: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Erasure:
    """What `Gate.erase` has erased. It is false if the subject matched nothing.

    Attributes:
        id: The id of the verdict that logs it. None if nothing matched, or in a dry run.
        verdicts: The ids of the verdicts whose content was erased, in whole or in part.
        records: The ids of the records whose content was erased.
        withdrawn: The ids of the escalations that were waiting for a person, and wait no more.
        shared: The entities that keep their names and their other fields, since others use them.
    """

    id: str | None = None
    verdicts: tuple[str, ...] = ()
    records: tuple[str, ...] = ()
    withdrawn: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.id or self.verdicts or self.records)


@dataclass(frozen=True, slots=True, kw_only=True)
class Pruning:
    """What `Gate.prune` has dropped so far.

    Attributes:
        before: The time before which history goes.
        verdicts: How many verdicts were dropped.
        effects: How many settled effects went with them.
        kept: How many verdicts of that age stay, since something still needs them.
    """

    before: datetime
    verdicts: int = 0
    effects: int = 0
    kept: int = 0
