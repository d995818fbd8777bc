"""Reads the function or the tool that `Policy.writes` is given as `undo`."""

import inspect
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from mnemo_agents.model.data import Data, FrozenDict
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.secrets import has_secret, secret_fields

# The parameter that gets a write's whole result.
RESULT = "result"


@dataclass(frozen=True, slots=True)
class UndoFunction:
    """What takes a write back: a function, or a framework's tool.

    Attributes:
        parameters: The names of all that it can be given.
        required: Those that have no default.
    """

    name: str
    parameters: tuple[str, ...]
    required: frozenset[str]
    code: object = field(repr=False)

    def taken_from(self, result: object) -> Data:
        """The parameters that a write's result fills. The result is frozen data."""
        fields = result if isinstance(result, dict) else {}
        taken = {name: fields[name] for name in self.parameters if name in fields}
        if RESULT in self.parameters:
            taken[RESULT] = result
        return FrozenDict(taken)

    def arguments(self, from_result: Data, write_arguments: Data) -> Data:
        """Fill the parameters, or raise `Malformed` if one cannot be."""
        known = {**write_arguments, **from_result}
        for name in self.parameters:
            if name in self.required and name not in known:
                raise Malformed(
                    f"{self.name} needs {name}, which is in neither the write's result nor its "
                    "arguments."
                )
            if has_secret(known.get(name)):
                raise Malformed(f"{self.name} needs {name}, which has a secret that is not stored.")
        return FrozenDict({name: known[name] for name in self.parameters if name in known})

    def refuse_secrets(self, secret: Collection[str], where: str) -> None:
        """Raise `PolicyError` if it takes one of these, since no secret is stored for later."""
        for name in self.parameters:
            if name in secret:
                raise PolicyError(
                    f"{where}: its undo {self.name} takes the secret {name!r}, which is never "
                    "stored. Have the undo use a reference from the result, or fetch it itself."
                )


def read_undo(given: Any, tool: str, where: str) -> UndoFunction:
    """Check what a write is given as its undo, or raise `PolicyError`."""
    if hasattr(given, "tool_call_schema"):
        return _of_tool(given, where)
    if not callable(given) or inspect.isclass(given):
        raise PolicyError(
            f"{where}: undo= takes the function or the tool itself, not {given!r:.60}."
        )
    if inspect.isgeneratorfunction(given) or inspect.isasyncgenfunction(given):
        raise PolicyError(
            f"{where}: its undo is a generator, which does nothing when it is called."
        )

    name = getattr(getattr(given, "func", given), "__name__", "<lambda>")
    named = [
        parameter
        for parameter in inspect.signature(given).parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    if not named and inspect.signature(given).parameters:
        raise PolicyError(f"{where}: its undo's parameters are filled by name, so name each one.")
    undo = UndoFunction(
        f"undo_{tool}" if name == "<lambda>" else name,
        tuple(parameter.name for parameter in named),
        frozenset(parameter.name for parameter in named if parameter.default is parameter.empty),
        given,
    )
    typed = [
        p.name for p in named if any(t in str(p.annotation) for t in ("SecretStr", "SecretBytes"))
    ]
    undo.refuse_secrets(typed, where)
    return undo


def _of_tool(tool: Any, where: str) -> UndoFunction:
    """Read a LangChain tool, which is known by its attributes so that nothing is imported."""
    schema = tool.tool_call_schema
    if not isinstance(schema, dict):
        supplied = set(getattr(tool.args_schema, "model_fields", ())) - set(schema.model_fields)
        if supplied:
            raise PolicyError(
                f"{where}: its undo {tool.name} takes {min(supplied)!r} from a graph, and an undo "
                "may run in a worker that has none. Give it plain arguments."
            )
        schema = schema.model_json_schema(by_alias=False)
    parameters = tuple(schema.get("properties", ()))
    undo = UndoFunction(tool.name, parameters, frozenset(schema.get("required", ())), tool)
    undo.refuse_secrets(secret_fields(schema, nested=False), where)
    return undo
