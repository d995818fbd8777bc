"""Finds the names in a policy that fit none of its tools, and would leave a rule silently off."""

from collections.abc import Collection, Iterator, Mapping

from mnemo_agents.model.conversation import USER
from mnemo_agents.policy.checking import choices
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.guards import Sourced, is_pattern, matches


def misfits(constraints: Constraints, tools: Mapping[str, Collection[str]]) -> Iterator[str]:
    """`tools` has each tool's arguments. One that is bound by its name may be another node's."""
    known = {*tools, *(name for name in constraints.bindings if not is_pattern(name))}
    named = [*constraints.bindings, *(name for g in constraints.guards for name in g.tools)]
    sourced = [guard for guard in constraints.guards if isinstance(guard, Sourced)]
    named += (name for guard in sourced for name in guard.by if name != USER)
    for name in dict.fromkeys(named):
        if name != "*" and not any(matches(tool, (name,)) for tool in known):
            yield (
                f"The policy names {name!r}, which matches no tool. {choices(name, known)} If the "
                "tool is another agent's, bind it by its exact name."
            )
    for guard in sourced:
        for pattern in filter(is_pattern, guard.tools):
            found = [tool for tool in known if matches(tool, (pattern,))]
            every = {argument for tool in found for argument in tools.get(tool, ())}
            for path in guard.arguments if found and tools.keys() >= set(found) else ():
                if (name := path.partition(".")[0]) not in every:
                    yield (
                        f"No tool that matches {pattern!r} has the argument {name!r}, which "
                        f"sourced names. {choices(name, every) if every else ''}"
                    )
