"""Parses a LangChain tool's arguments, and runs it with exactly those."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, get_type_hints

from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool, StructuredTool, Tool, ToolException
from langchain_core.tools import tool as as_tool
from langgraph.errors import GraphBubbleUp, GraphInterrupt, ParentCommand, is_invalid_resume
from pydantic import BaseModel, ValidationError

from mnemo_agents import concurrency
from mnemo_agents.calls.arguments import Signature
from mnemo_agents.calls.host import Parsed, Result
from mnemo_agents.calls.json_schema import JsonSchema
from mnemo_agents.commit import Committer
from mnemo_agents.concurrency import Cancelled
from mnemo_agents.hosts.langgraph import fields, outputs, private
from mnemo_agents.hosts.langgraph.interception import ADMITTED, watching_for_models
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.proposal import explain
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.verdict import CallRejected
from mnemo_agents.policy.bindings import Binding

# These packages raise a ToolException for an MCP `isError`, which says only that something broke.
_MCP = ("langchain_mcp_adapters.", "langchain.mcp.")
# LangChain would take these arguments for its own, on their way to a tool's function.
_INTERCEPTED = ("config", "run_manager", "self")


def described(given: Any) -> tuple[str, dict[str, Any], bool | None]:
    """A tool's name, its JSON Schema, and its MCP server's hint that it only reads.

    The schema has each field under its own name, which is what rules see, and not its alias.
    """
    tool = given if isinstance(given, BaseTool) else as_tool(given)
    schema: Any = tool.tool_call_schema
    if not isinstance(schema, dict):
        write = schema.model_json_schema if issubclass(schema, BaseModel) else schema.schema
        schema = dict(write(by_alias=False))
        schema["properties"] = dict(schema["properties"] if tool.args_schema else tool.args)
        # LangChain leaves out a field that has only a validation alias, and still accepts it.
        for name in fields.aliases_of(tool.args_schema).of_arguments:
            schema["properties"].setdefault(name, {})
    return tool.name, schema, (tool.metadata or {}).get("readOnlyHint")


class BoundTool:
    """A tool, with all that can be known of it before a call."""

    def __init__(self, tool: BaseTool, committer: Committer, binding: Binding | None) -> None:
        self.tool, self.constraints = tool, committer.constraints()
        _, schema, _ = described(tool)
        self.schema = JsonSchema(schema) if isinstance(tool.tool_call_schema, dict) else None
        injected = private.injected_arguments(tool)
        aliases = fields.aliases_of(tool.args_schema)
        self.signature = Signature.of(
            tool.name, schema, self.constraints, binding, injected, aliases
        )
        if binding and binding.action and self.signature.secret_fields:
            known = {tool.name: self.signature.secret_fields}
            committer.typed_secrets = committer.typed_secrets | known

        self.has_function = isinstance(tool, StructuredTool | Tool)
        func, coroutine = getattr(tool, "func", None), getattr(tool, "coroutine", None)
        self.is_sync = not self.has_function or func is not None
        self.is_async = coroutine is not None if self.has_function else private.has_own_async(tool)
        self.is_remote = _is_mcp(coroutine)
        self.needs_state = bool(injected) and not self.is_remote
        # What its code gets from LangChain, and so cannot get from the model.
        self.taken = _filled_in(func or coroutine or private.body_of(tool), self.has_function)
        # An interpreter's result is whatever the model's own code makes it.
        self.runs_code = "ls_code_input_language" in (tool.metadata or {})

    def arguments_by_name(self, given: str | dict[str, Any]) -> dict[str, Any]:
        """A tool may be given its first argument alone."""
        if isinstance(given, dict):
            return given
        return dict.fromkeys(self.signature.parameters[:1], given)


class InnerRun(Protocol):
    """What has happened inside a tool's run. See `InnerCalls`."""

    acted: list[str]
    pause: GraphInterrupt | None


class ToolRunner:
    def __init__(
        self,
        bound: BoundTool,
        call: ToolCall,
        config: RunnableConfig,
        *,
        awaits: bool,
        inner: InnerRun | None = None,
        keeps_value: bool = False,
    ) -> None:
        self._bound, self._call, self._config, self._awaits = bound, call, config, awaits
        self._inner, self._keeps_value = inner, keeps_value
        self._state_writes: list[tuple[str, Any]] = []
        # What the tool's own code gave, if it has returned.
        self.returned: list[Any] = []

    def parse(self, given: Mapping[str, Any]) -> Parsed:
        bound, signature = self._bound, self._bound.signature
        if bound.schema is not None:
            # The tool node has dropped the model's value for any of these.
            _refuse(signature.injected.intersection(signature.parameters, self._call["args"]))
            own = {name: value for name, value in given.items() if name not in signature.injected}
            given = bound.schema.conform(own) | {n: given[n] for n in given if n not in own}
        try:
            args, kwargs = private.parse_arguments(bound.tool, dict(given), self._call["id"])
        except ValidationError as error:
            raise Malformed(explain(error, "arguments")) from None
        except Exception as error:
            raise Malformed(f"The arguments do not fit {signature.name}: {error}") from None
        _refuse(bound.taken.intersection(kwargs))
        values = dict(zip(signature.parameters, args, strict=False)) | kwargs
        if bound.schema is not None or not signature.is_traced:
            return Parsed(values, (args, kwargs))
        own = {name: value for name, value in values.items() if name not in signature.injected}
        return Parsed(values, (args, kwargs), fields.chosen(bound.tool.args_schema, own, given))

    def run(self, parsed: Parsed) -> Result:
        with watching_for_models() as watch:
            result = self._run(parsed)
        if self._inner and self._inner.pause:
            return Result("paused", raised=self._inner.pause, escapes=True)
        by_model = watch.saw_a_model or self._bound.runs_code
        return replace(result, by_model=by_model, has_acted=bool(self._inner and self._inner.acted))

    def _run(self, parsed: Parsed) -> Result:
        returned = self.returned = []
        raised: list[BaseException] = []
        call: ToolCall = {**self._call, "args": dict(parsed.values), "type": "tool_call"}
        try:
            if concurrency.cancellation().is_set():
                raise Cancelled
            tool = self._held_to(parsed, returned.append, raised.append)
            self._state_writes = private.record_state_writes(self._config)
            if self._awaits:
                output = concurrency.wait_for(tool.ainvoke(call, self._config))
            else:
                output = tool.invoke(call, self._config)
        except BaseException as error:
            return self._after_raising(error)
        if returned and tool.response_format == "content_and_artifact":
            returned[-1] = returned[-1][0]
        value, text, is_error = outputs.read(output, call["id"], returned)
        if not is_error:
            return Result("done", value, text, output=output)
        handled = raised[-1] if raised else None
        is_remote = self._bound.is_remote or _is_mcp(type(handled))
        may_have_acted = is_remote or outputs.reports_a_command(output, call["id"])
        return Result("broke" if may_have_acted else "failed", value, text, handled, output=output)

    def keep(self, result: Result, redactor: Redactor) -> Any:
        return outputs.keep(
            result, self._state_writes, self.returned if self._keeps_value else [], redactor
        )

    def _held_to(
        self, parsed: Parsed, returned: Callable[[Any], None], raised: Callable[[Any], None]
    ) -> BaseTool:
        tool = self._bound.tool
        tags = [*(tool.tags or ()), ADMITTED]
        if parsed.for_host is None:
            return private.stand_in(tool, tags=tags)
        args, kwargs = parsed.for_host
        if self._bound.has_function and (
            direct := {n: kwargs[n] for n in _INTERCEPTED if n in kwargs}
        ):
            code = ((name, getattr(tool, name)) for name in ("func", "coroutine"))
            tool = private.stand_in(tool, **{n: partial(f, **direct) for n, f in code if f})
            kwargs = {name: value for name, value in kwargs.items() if name not in direct}
        held = private.held_to(tool, args, kwargs, returned, raised)
        # The arguments are valid, so such an error comes from inside, maybe after the effect.
        return private.stand_in(tool, **held, tags=tags, handle_validation_error=False)

    def _after_raising(self, error: BaseException) -> Result:
        if isinstance(error, Cancelled):
            return Result("failed", raised=error, escapes=True)
        if isinstance(error, ParentCommand):
            # A graph inside the tool has ended by handing control to its parent.
            return Result("done", raised=error, escapes=True)
        if isinstance(error, GraphBubbleUp) or is_invalid_resume(error):
            return Result("paused", raised=error, escapes=True)
        if isinstance(error, CallRejected):
            # The tool has stopped half way, for a reason that the model may hear.
            return Result("broke", text=str(error), raised=error)
        if not isinstance(error, ToolException):
            return Result("broke", raised=error, escapes=not isinstance(error, Exception))
        is_remote = self._bound.is_remote or _is_mcp(type(error))
        return Result("broke" if is_remote else "failed", str(error), str(error), error)


def _is_mcp(code: object) -> bool:
    return str(getattr(code, "__module__", "")).startswith(_MCP)


def _filled_in(code: Any, is_function: bool) -> frozenset[str]:
    names = set()
    with suppress(Exception):  # code that does not tell its signature, where LangChain fills none
        names = {"callbacks" if is_function else "run_manager"} & {
            *inspect.signature(code).parameters
        }
        names |= {name for name, kind in get_type_hints(code).items() if kind is RunnableConfig}
    return frozenset(names)


def _refuse(names: frozenset[str]) -> None:
    if names:
        raise Malformed(
            f"LangChain keeps the name {min(names)!r} for itself, so the tool would not get that "
            "argument. Leave it out, or have it renamed in the tool."
        )
