"""An intent in the outbox: a tool that an admitted record allows to run."""

from dataclasses import dataclass
from typing import Any, Literal

from mnemo_agents.model.data import Data

Status = Literal["staged", "running", "paused", "in_doubt", "dead", "done", "failed"]
# An effect goes back to `staged` to be tried again, and is `dead` once the outbox has given up.
Ending = Literal["done", "failed", "in_doubt", "staged", "dead"]

UNSETTLED: tuple[Status, ...] = ("staged", "running", "paused", "in_doubt", "dead")


@dataclass(frozen=True, slots=True, kw_only=True)
class Effect:
    """Its id is that of the record which admitted it."""

    id: str
    tenant: str
    entity: str
    tool: str
    arguments: Data
    status: Status
    idempotency_key: str
    thread: str | None = None
    attempts: int = 1
    # What the model was told, as text.
    result: str | None = None
    error: str | None = None
    # The effect that must be settled before this one runs.
    after: str | None = None
    # The record that this tool undoes, and the contract whose repair it is part of.
    undoes: str | None = None
    contract: str | None = None

    @property
    def settled(self) -> bool:
        return self.status not in UNSETTLED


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
    error: str | None = None
    # The claim under which the tool ran. A person or a reconciler has none.
    owner: str | None = None
    attempts: int | None = None
    # Set when the tool is overdue and still running.
    lingers: bool = False
    # Set when a tool that is not idempotent succeeded, and another run has claimed it since.
    is_repeat: bool = False
    by: str | None = None
