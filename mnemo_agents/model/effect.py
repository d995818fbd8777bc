"""An intent in the outbox: a tool that an admitted record allows to run."""

from dataclasses import dataclass, field
from typing import Any, Literal

from mnemo_agents.model.data import Data

Status = Literal["staged", "running", "paused", "in_doubt", "dead", "done", "failed"]
# An effect goes back to `staged` to be tried again, and is `dead` once the outbox has given up.
Ending = Literal["done", "failed", "in_doubt", "staged", "dead"]

# The thread under which an effect runs that no conversation has called.
OUTBOX = "outbox"

UNSETTLED: tuple[Status, ...] = ("staged", "running", "paused", "in_doubt", "dead")
# Nobody knows how these ended, so they wait for a person.
IN_DOUBT: tuple[Status, ...] = ("in_doubt", "dead")


@dataclass(frozen=True, slots=True, kw_only=True)
class Effect:
    """One admitted run of a write tool, and how it ended.

    Attributes:
        id: The id of the record that admitted it. `Gate.settle` takes it.
        tenant: The tenant that it belongs to.
        entity: The entity that it changes.
        tool: The tool's name.
        arguments: The tool's arguments, without secrets.
        status: `"staged"` while it waits in the outbox, then `"running"`, or `"paused"` by an
            interrupt. It ends as `"done"` or `"failed"`. It is `"in_doubt"` if nobody knows which,
            and `"dead"` once the outbox has given up.
        idempotency_key: A key that is the same for every attempt, to pass to a provider.
        thread: The conversation whose call it is. An effect of the outbox has none.
        attempts: How many times the tool has been started.
        result: What the model was told, as text.
        error: What went wrong, if anything did.
        after: The id of the effect that must be settled before this one runs.
        undoes: The id of the record that this tool undoes.
        contract: The name of the contract whose repair it is part of.
        erased: Whether its arguments, its result and its error have been erased.
    """

    id: str
    tenant: str
    entity: str
    tool: str
    arguments: Data
    status: Status
    idempotency_key: str
    thread: str | None = None
    attempts: int = 1
    result: str | None = None
    error: str | None = None
    after: str | None = None
    undoes: str | None = None
    contract: str | None = None
    erased: bool = False

    @property
    def settled(self) -> bool:
        """Whether it is known to be done or to have failed, so that it holds no scope."""
        return self.status not in UNSETTLED


@dataclass(frozen=True, slots=True)
class UndoResult:
    """What became of a thread's writes when they were undone. Each list is newest first.

    Attributes:
        undone: The writes that were really taken back.
        left: Those that still stand, or may. The `error` of each says why.
    """

    undone: list[Effect] = field(default_factory=list)
    left: list[Effect] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Hold:
    """A scope that an unsettled effect keeps from everyone else."""

    scope: str
    effect: Effect


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """Someone's word on how an effect ended."""

    ending: Ending
    result: str | None = None
    # The tool's whole output, in a form that only the node reads, for a re-run to return.
    output: Any = None
    # What the tool's undo will need of its result, in their own types.
    for_undo: Data | None = None
    error: str | None = None
    # The claim under which the tool ran. A person or a reconciler has none.
    owner: str | None = None
    attempts: int | None = None
    # Set when the tool is overdue and still running.
    lingers: bool = False
    # Set when a tool that is not idempotent succeeded, and another run has claimed it since.
    is_repeat: bool = False
    by: str | None = None
