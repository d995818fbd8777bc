"""All that a continuation is given. Nothing in it can write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mnemo_agents.model import verdict
from mnemo_agents.model.codec import show
from mnemo_agents.model.contract import Contract
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Reason, Verdict

# LangGraph's server stores the rest of a config with each checkpoint, and a brief cannot be stored.
CONFIG_KEY = "__mnemo_brief"

_MAX_LISTED = 100


@dataclass(frozen=True, slots=True, kw_only=True)
class Brief:
    """What a continuation is told of the failure that it must repair. `str(brief)` is a prompt.

    Attributes:
        contract: The contract that has woken.
        view: The tenant's effective state.
        pending: The records that the remedy must account for.
        region: If the contract declares `affected`, the only existing entities that the remedy may
            edit.
        feedback: Why the last remedy was rejected.
        history: The latest remedies for failures with this signature, in this tenant.
        limits: The contract's bounds on a remedy, in words.
    """

    contract: Contract
    view: View
    pending: tuple[Record, ...]
    region: tuple[str, ...] | None
    feedback: tuple[Reason, ...]
    history: tuple[Verdict, ...]
    limits: str
    _unwind: Callable[[Sequence[str]], list[dict[str, Any]]] = field(repr=False)

    @staticmethod
    def of(config: Mapping[str, Any]) -> "Brief":
        """Get the brief, in a node of a graph that is running as a continuation.

        Args:
            config: The node's config.

        Returns:
            The brief that the graph was started with.

        Raises:
            MnemoError: If the graph is not running as a continuation.
        """
        found = config.get("configurable", {}).get(CONFIG_KEY)
        if not isinstance(found, Brief):
            raise MnemoError(
                "This config has no brief. Run the graph as a contract's continuation."
            )
        return found

    def unwind(self, *entities: str) -> list[dict[str, Any]]:
        """Make the steps that take back all that was done to some entities.

        Args:
            *entities: Their names, as in `"booking:B1"`.

        Returns:
            A compensation for each of their steps and their dependents, dependents first.
        """
        return self._unwind(entities)

    def __str__(self) -> str:
        """The brief as a prompt."""
        contract = self.contract
        lines = [
            f"Contract {contract.name} is {contract.state}. {contract.description}".rstrip(),
            f"What went wrong: {contract.cause}",
            f"It was opened with: {show(contract.data, 1000)}",
            f"A remedy may touch only: {', '.join(contract.scope)}. {self.limits}".rstrip(),
        ]
        news = [f"{r.entity} is {r.state_after}: {show(r.data, 1000)}" for r in self.pending]
        region = [self.view.get(name) for name in (self.region or ())[:_MAX_LISTED]]
        for heading, items in (
            ("Account for all of these:", news),
            ("Edit only these:", [f"{e.name} is {e.state}: {show(e.data, 500)}" for e in region]),
            ("Your last remedy was rejected:", [explained(reason) for reason in self.feedback]),
        ):
            if items:
                lines.append(heading)
                lines.extend(f"- {item}" for item in items[:_MAX_LISTED])
        return "\n".join(lines)


def explained(reason: Reason) -> str:
    """A reason in words, with the step that it is about."""
    where = "" if reason.step is None else f"Step {reason.step}: "
    return where + verdict.explained(reason)
