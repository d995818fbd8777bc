"""Orders the calls of one message: those on one scope in turn, and the others side by side."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

from mnemo_agents.admission.parsing import call_entity
from mnemo_agents.admission.steps import needs_of
from mnemo_agents.model.data import Data, sketch
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.names import scopes_overlap
from mnemo_agents.model.proposal import Step
from mnemo_agents.policy.constraints import Constraints

_ANYTHING = "*"
_MEMORY = "mnemo.memory"


@dataclass(frozen=True, slots=True)
class _Footprint:
    """The scopes that a call would write and read."""

    writes: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()


def predecessors(calls: Sequence[tuple[str, Data]], constraints: Constraints) -> list[list[int]]:
    """For each tool and its arguments, the earlier ones that must end first.

    This goes by the raw arguments, so it decides order only. Exclusion is the gate's own.
    """
    if len(calls) < 2:
        return [[] for _ in calls]
    prints = [_footprint(*call, str(n), constraints) for n, call in enumerate(calls)]
    return [
        [i for i, earlier in enumerate(prints[:index]) if _collide(earlier, later)]
        for index, later in enumerate(prints)
    ]


def _collide(one: _Footprint, other: _Footprint) -> bool:
    return _meet(one.writes, other.writes + other.reads) or _meet(one.reads, other.writes)


def _meet(some: Iterable[str], others: Iterable[str]) -> bool:
    return any(_ANYTHING in pair or scopes_overlap(*pair) for pair in product(some, others))


def _footprint(tool: str, arguments: Data, key: str, constraints: Constraints) -> _Footprint:
    try:
        if (binding := constraints.binding(tool)) is None:
            return _Footprint()
        # A call that is judged by what the thread remembers waits for those that add to it.
        writes = (_MEMORY,) if binding.remembers else ()
        reads = (_MEMORY,) if constraints.call_rules_of(tool) else ()
        entity = binding.entity_of(arguments, key)
        if binding.action is None:
            return _Footprint(writes, (*reads, entity) if entity else reads)
        entity = entity or call_entity(tool, sketch(arguments))
        step = Step.model_construct(entity=entity, action=binding.action, data=arguments)
        needs = needs_of(step, constraints, binding)
    except PolicyError:  # a name that the model has made up, which two patterns match
        return _Footprint()
    except (Malformed, ValueError):
        # The name may come from a default, or from the graph's state.
        if binding and binding.action:
            return _Footprint(writes=(_ANYTHING,))
        return _Footprint(reads=(_ANYTHING,))
    read = (name for name, _ in (*needs.depends_on, *needs.fresh))
    return _Footprint(
        (*writes, entity, *needs.scopes, *needs.once), (*reads, *read, *needs.evidence)
    )
