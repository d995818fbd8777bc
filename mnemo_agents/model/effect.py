"""An intent in the outbox: a tool that an admitted record allows to run."""

from dataclasses import dataclass
from typing import Any, Literal

from mnemo_agents.model.data import Data

Status = Literal["running", "paused", "in_doubt", "done", "failed"]
Ending = Literal["done", "failed", "in_doubt"]

UNSETTLED: tuple[Status, ...] = ("running", "paused", "in_doubt")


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
    by: str | None = None
