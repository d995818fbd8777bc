"""Validates a call's arguments once, so that the rules judge the very values that the tool gets."""

import copy
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

from langchain_core.messages import ToolCall
from langchain_core.tools import BaseTool, StructuredTool, Tool
from pydantic import ValidationError

from mnemo_agents.admission.request import malformed
from mnemo_agents.model.call import Call, call_key
from mnemo_agents.model.data import NO_DATA, SECRET, Data, freeze, sketch, thaw
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.proposal import explain
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.verdict import Reason
from mnemo_agents.nodes import host
from mnemo_agents.nodes.turns import Site
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.policy.constraints import Constraints


class Shape:
    """What a tool takes, and how its binding fits that."""

    def __init__(self, tool: BaseTool, constraints: Constraints, binding: Binding | None) -> None:
        self.tool = tool
        self.constraints = constraints
        self.binding = binding
        self.injected = host.injected_arguments(tool)
        self.arguments = _arguments_of(tool)
        named: set[str] = set()
        if binding is not None:
            constraints.check_fit(binding, {*self.arguments, *self.injected})
            named = {name for t in constraints.templates_of(binding) for name in t.fields}
        # The graph's state and store are no part of a step, unless a template asks for them.
        self.unrecorded = self.injected - named
        # Pydantic marks a SecretStr so. Its raw text is secret even when validation fails.
        typed = {n for n, s in self.arguments.items() if "writeOnly" in json.dumps(s, default=str)}
        self.secret = typed | (binding.secret if binding else constraints.secret_names)
        self.key_argument = binding.idempotent if binding else False

        simple = isinstance(tool, StructuredTool | Tool)
        kind = type(tool)
        overrides = kind._arun is not BaseTool._arun or kind.ainvoke is not BaseTool.ainvoke
        self.is_async = getattr(tool, "coroutine", None) is not None if simple else overrides
        self.is_sync = not simple or getattr(tool, "func", None) is not None


def warn_of_unbound(shapes: Iterable[Shape], stacklevel: int) -> None:
    if unbound := [shape.tool.name for shape in shapes if shape.binding is None]:
        warnings.warn(
            f"The policy has no binding for {', '.join(unbound)}, so every call is rejected. Add "
            f"policy.reads({unbound[0]!r}), or policy.writes({unbound[0]!r}, entity=..., "
            "action=...) if the tool changes anything.",
            stacklevel=stacklevel + 1,
        )


def _arguments_of(tool: BaseTool) -> Mapping[str, Any]:
    if isinstance(tool.args_schema, dict):
        return dict(tool.args_schema.get("properties", {}))
    return tool.args


class Prepared:
    """A call whose arguments have been through its tool's schema."""

    def __init__(
        self, shape: Shape, site: Site, given: Mapping[str, Any], pins: Data = NO_DATA
    ) -> None:
        self.shape, self.site, self._given = shape, site, given
        own = {
            n: v for n, v in given.items() if n not in shape.injected and n != shape.key_argument
        }
        raw, problems = _frozen(own)
        public = Redactor(shape.secret, own).arguments(raw) if shape.secret else raw
        key = site.key or call_key(site.slot, shape.tool.name, public)
        filled = {shape.key_argument: key} if isinstance(shape.key_argument, str) else {}
        self.input = ToolCall(
            name=shape.tool.name,
            args={**given, **thaw(pins), **filled},
            id=site.call_id,
            type="tool_call",
        )
        self._parsed: tuple[tuple[Any, ...], dict[str, Any]] = ((), {})
        values, arguments = own, raw
        if not problems:
            try:
                values = self._parse()
                arguments = freeze(values, "arguments")
            except Malformed as problem:
                problems.append(malformed(problem))
        if site.defect and shape.binding and shape.binding.action:
            problems.append(site.defect)
        self.call = Call(
            turn=site.turn,
            key=key,
            tool=shape.tool.name,
            arguments=arguments,
            redactor=Redactor(shape.secret, [own, values]),
            problems=tuple(problems),
        )

    def refused(self, reason: Reason) -> Call:
        return replace(self.call, problems=(*self.call.problems, reason))

    def edited(self, arguments: Mapping[str, Any]) -> "Prepared":
        """The call with a person's arguments. They saw no secret, so the model's are kept."""
        injected = {n: v for n, v in self._given.items() if n in self.shape.injected}
        own = {n: v for n, v in arguments.items() if n not in self.shape.injected}
        return Prepared(self.shape, self.site, _unmasked(own, self._given) | injected)

    def differences(self, stored: Data) -> Data:
        present = self.call.redactor.arguments(self.call.arguments)
        return {name: value for name, value in stored.items() if present.get(name) != value}

    def pinned(self, stored: Data) -> "Prepared":
        """The call with the values that it had when it was stored, such as a default of now()."""
        pins = self.differences(stored)
        return Prepared(self.shape, self.site, self._given, pins) if pins else self

    def runner(self, keep: Callable[[Any], Any]) -> BaseTool:
        """The tool, held to the parsed arguments. `keep` gets its result before it becomes text."""
        tool, (args, kwargs) = self.shape.tool, self._parsed

        @wraps(tool._run)
        def run(*given: Any, **named: Any) -> Any:
            return keep(tool._run(*given, **named))

        @wraps(tool._arun)
        async def arun(*given: Any, **named: Any) -> Any:
            return keep(await tool._arun(*given, **named))

        return stand_in(
            tool,
            _run=run,
            _arun=arun,
            _to_args_and_kwargs=lambda *_, **__: (args, dict(kwargs)),
            # The arguments are valid, so such an error comes from inside, maybe after the effect.
            handle_validation_error=False,
        )

    def _parse(self) -> dict[str, Any]:
        tool, call = self.shape.tool, self.input
        try:
            self._parsed = tool._to_args_and_kwargs(dict(call["args"]), call["id"])
        except ValidationError as error:
            raise Malformed(explain(error, "arguments")) from None
        except Exception as error:
            raise Malformed(f"The arguments do not fit {tool.name}: {error}") from None
        args, kwargs = self._parsed
        values = dict(zip(self.shape.arguments, args, strict=False)) | kwargs
        return {n: v for n, v in values.items() if n not in self.shape.unrecorded}


def stand_in(tool: BaseTool, **attributes: Any) -> BaseTool:
    """A copy of the tool, of its own class, with these attributes replaced."""
    twin = copy.copy(tool)
    twin.__dict__.update(attributes)
    return twin


def _frozen(arguments: Mapping[str, Any]) -> tuple[Data, list[Reason]]:
    try:
        return freeze(arguments, "arguments"), []
    except Malformed as problem:
        return sketch(arguments), [malformed(problem)]


def _unmasked(edited: Any, original: Any) -> Any:
    if isinstance(edited, Mapping) and isinstance(original, Mapping):
        return {name: _unmasked(value, original.get(name)) for name, value in edited.items()}
    if isinstance(edited, list) and isinstance(original, list) and len(edited) == len(original):
        return [_unmasked(*pair) for pair in zip(edited, original, strict=True)]
    return original if edited == SECRET else edited
