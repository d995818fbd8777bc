"""Parses a LangChain tool's arguments, and runs it with exactly those."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_type_hints

from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool, StructuredTool, Tool, ToolException
from langchain_core.tools import tool as as_tool
from langgraph.errors import GraphBubbleUp, ParentCommand
from pydantic import BaseModel, ValidationError

from mnemo_agents.calls import Calls, JsonSchema, Parsed, Returned, RunningCall, ToolOutcome, fields
from mnemo_agents.hosts.langgraph import outputs, private
from mnemo_agents.hosts.langgraph.interception import ADMITTED, watching_for_models
from mnemo_agents.hosts.langgraph.positions import WITHIN
from mnemo_agents.model.call import Path, without
from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.listed import Listed
from mnemo_agents.model.proposal import explain
from mnemo_agents.model.verdict import CallRejected
from mnemo_agents.policy.bindings import Binding

# These packages raise a ToolException for an MCP `isError`, which says only that something broke.
_MCP = ("langchain_mcp_adapters.", "langchain.mcp.")
# A server's word that its user must first open a link, and that it has done nothing yet.
_SIGN_IN_FIRST = -32042
# The SDK's own codes for a closed connection and a timeout.
_NO_ANSWER = (-32000, -32001, 408)
# LangChain would take these arguments for its own, on their way to a tool's function.
_INTERCEPTED = ("config", "run_manager", "self")


def described(given: Any) -> Listed:
    """A tool's name, its JSON Schema, and its MCP server's hints.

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
    # The adapters have the hints at the top, and `langchain.mcp` has them further in.
    hints: Any = tool.metadata or {}
    with suppress(LookupError, TypeError):
        hints = hints["mcp"]["tool"]["annotations"]
    return Listed.with_hints(tool.name, schema, hints)


class BoundTool:
    """A tool, with all that can be known of it before a call."""

    def __init__(self, tool: BaseTool, calls: Calls, binding: Binding | None = None) -> None:
        self.tool = tool
        calls.offer(tool.name, tool)
        self.constraints = calls.constraints()
        schema = described(tool).schema
        # LangChain validates nothing for a tool that has only a JSON Schema.
        self.schema = JsonSchema(schema) if isinstance(tool.tool_call_schema, dict) else None
        injected = private.injected_arguments(tool)
        aliases = fields.aliases_of(tool.args_schema)
        self.signature = calls.signature(tool.name, schema, injected, aliases, binding)

        self.has_function = isinstance(tool, StructuredTool | Tool)
        func, coroutine = getattr(tool, "func", None), getattr(tool, "coroutine", None)
        self.is_sync = not self.has_function or func is not None
        self.is_async = coroutine is not None if self.has_function else private.has_own_async(tool)
        self.is_remote = _is_mcp(coroutine)
        self.needs_state = bool(injected) and not self.is_remote
        # What its code gets from LangChain, and so cannot get from the model.
        self.taken = _filled_in(func or coroutine or private.body_of(tool), self.has_function)
        self._required = _required_by(func or coroutine)
        # An interpreter's result is whatever the model's own code makes it.
        self.runs_code = "ls_code_input_language" in (tool.metadata or {})

    def cannot_omit(self, path: Path) -> bool:
        """Whether the tool's own function needs this argument, though its schema does not."""
        return len(path) == 1 and path[0] in self._required

    def arguments_by_name(self, given: str | dict[str, Any]) -> dict[str, Any]:
        """Name the arguments, since a tool may be given its first one alone."""
        if isinstance(given, dict):
            return given
        return dict.fromkeys(self.signature.parameters[:1], given)


@dataclass(frozen=True, slots=True)
class _BodyArguments:
    """What a tool's own code is called with."""

    args: tuple[object, ...]
    kwargs: dict[str, object]


class ToolRunner:
    """Runs a LangChain tool for one call."""

    def __init__(
        self,
        bound: BoundTool,
        call: ToolCall,
        config: RunnableConfig,
        *,
        is_async: bool,
        for_code: bool = False,
    ) -> None:
        """A call `for_code` has the tool's own value as its output, in place of a message."""
        if not (bound.is_sync or is_async):
            raise NotImplementedError(f"{bound.tool.name} is async. Run the graph with ainvoke.")
        self.signature = bound.signature
        self.is_async = is_async
        self._bound = bound
        self._call = call
        self._config = config
        self._for_code = for_code
        # Of the present run: what the tool's own code gave, and what it wrote to the state.
        self._returned: list[Any] = []
        self._raised: list[BaseException] = []
        self._state_writes: private.Writes = ()

    def parse(self, given: Data) -> Parsed:
        bound, signature = self._bound, self.signature
        with_defaults: Data = {}
        left_out: tuple[Path, ...] = ()
        if bound.schema is not None:
            # The tool node has dropped the model's value for any of these.
            _refuse(signature.injected.intersection(signature.parameters, self._call["args"]))
            injected = {name: given[name] for name in signature.injected if name in given}
            checked = bound.schema.parse(signature.own(given))
            left_out = tuple(path for path in checked.left_out if not bound.cannot_omit(path))
            with_defaults = checked.values
            given = without(checked.values, left_out) | injected
        try:
            args, kwargs = private.parse_arguments(bound.tool, dict(given), self._call["id"])
        except ValidationError as error:
            raise Malformed(explain(error, "arguments")) from None
        except Exception as error:
            raise Malformed(f"The arguments do not fit {signature.name}: {error}") from None
        _refuse(bound.taken.intersection(kwargs))
        values = dict(zip(signature.parameters, args, strict=False)) | kwargs
        values |= with_defaults
        chosen = None
        if bound.schema is None and signature.is_traced:
            chosen = fields.chosen(bound.tool.args_schema, signature.own(values), given)
        return Parsed(values, _BodyArguments(args, kwargs), chosen, left_out)

    def run(self, parsed: Parsed) -> ToolOutcome:
        with watching_for_models(self._bound.constraints) as watch:
            try:
                tool, call = self._prepared(parsed)
                outcome = self._after_returning(tool.invoke(call, self._config))
            except BaseException as error:
                outcome = self._after_raising(error)
        return self._completed(outcome, watch.saw_a_model)

    async def arun(self, parsed: Parsed) -> ToolOutcome:
        with watching_for_models(self._bound.constraints) as watch:
            try:
                tool, call = self._prepared(parsed)
                outcome = self._after_returning(await tool.ainvoke(call, self._config))
            except BaseException as error:
                outcome = self._after_raising(error)
        return self._completed(outcome, watch.saw_a_model)

    def _prepared(self, parsed: Parsed) -> tuple[BaseTool, ToolCall]:
        """A copy of the tool that is held to the parsed arguments, and the call to give it."""
        self._returned, self._raised = [], []
        self._state_writes = private.record_state_writes(self._config)
        if (running := RunningCall.current()) and running.context:
            private.settings(self._config)[WITHIN] = running.position
        sent = without(parsed.values, parsed.left_out) if parsed.left_out else dict(parsed.values)
        call: ToolCall = {**self._call, "args": sent, "type": "tool_call"}
        tool = self._bound.tool
        tags = [*(tool.tags or ()), ADMITTED]
        if not isinstance(parsed.for_host, _BodyArguments):
            return private.stand_in(tool, tags=tags), call
        args, kwargs = parsed.for_host.args, parsed.for_host.kwargs
        direct = {name: kwargs[name] for name in _INTERCEPTED if name in kwargs}
        if direct and self._bound.has_function:
            code = {name: getattr(tool, name) for name in ("func", "coroutine")}
            tool = private.stand_in(tool, **{n: partial(f, **direct) for n, f in code.items() if f})
            kwargs = {name: value for name, value in kwargs.items() if name not in direct}
        held = private.held_to(tool, args, kwargs, self._returned.append, self._raised.append)
        # The arguments are valid, so such an error comes from inside, maybe after the effect.
        return private.stand_in(tool, **held, tags=tags, handle_validation_error=False), call

    def _after_returning(self, output: object) -> ToolOutcome:
        returned: Sequence[Any] = self._returned[-1:]
        if returned and self._bound.tool.response_format == "content_and_artifact":
            returned = [returned[0][0]]
        call_id = self._call["id"]
        value, text, is_error = outputs.read(output, call_id, returned)
        handled = self._raised[-1] if is_error and self._raised else None
        is_remote = self._bound.is_remote or _is_mcp(type(handled))
        may_have_acted = is_error and (is_remote or outputs.reports_a_command(output, call_id))
        if is_remote and _is_lost_contact(handled):
            # These are the adapter's words and not the tool's, so `fails` must not match them.
            value = text = None
        if self._for_code:
            # A tool that has turned its own error into text gives that text.
            output = Returned(returned[0] if returned else getattr(output, "content", output))
        if not is_error:
            return ToolOutcome("done", value, text, output=output)
        return ToolOutcome(
            "broke" if may_have_acted else "failed", value, text, handled, output=output
        )

    def _after_raising(self, error: BaseException) -> ToolOutcome:
        if self._bound.is_remote and _json_rpc_code(error) == _SIGN_IN_FIRST:
            # The error has the link, so it goes up as it is. The call goes on when the run does.
            return ToolOutcome("paused", raised=error, escapes=True)
        if isinstance(error, ToolException):
            return outcome_of_tool_exception(error, is_remote=self._bound.is_remote)
        return outcome_of_error(error)

    def _completed(self, outcome: ToolOutcome, saw_a_model: bool) -> ToolOutcome:
        keep = outputs.keep_for_code if self._for_code else outputs.keep
        return replace(
            outcome,
            keep=partial(keep, outcome, self._state_writes),
            by_model=saw_a_model or self._bound.runs_code,
        )


def outcome_of_tool_exception(error: ToolException, *, is_remote: bool = False) -> ToolOutcome:
    """A local tool raises this to say that nothing happened. An MCP adapter does for any error."""
    is_definite = not (is_remote or _is_mcp(type(error)))
    return ToolOutcome("failed" if is_definite else "broke", str(error), str(error), error)


def outcome_of_error(error: BaseException) -> ToolOutcome:
    """Tell the exceptions by which LangGraph steers a run from a tool's own errors."""
    if isinstance(error, ParentCommand):
        # A graph inside the tool has ended by handing control to its parent.
        return ToolOutcome("done", raised=error, escapes=True)
    if isinstance(error, GraphBubbleUp) or private.is_invalid_answer(error):
        return ToolOutcome("paused", raised=error, escapes=True)
    # A call inside the tool was refused, for a reason that the model may hear.
    text = str(error) if isinstance(error, CallRejected) else None
    return ToolOutcome("broke", text=text, raised=error, escapes=not isinstance(error, Exception))


def _is_mcp(code: object) -> bool:
    return str(getattr(code, "__module__", "")).startswith(_MCP)


def _json_rpc_code(error: BaseException) -> object:
    """The code with which an MCP server has refused a request, if this error is such a refusal."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    if not type(error).__module__.startswith("mcp."):
        return None
    return getattr(getattr(error, "error", None), "code", None)


def _is_lost_contact(handled: BaseException | None) -> bool:
    """Whether an adapter has made this error of a timeout or a broken connection."""
    cause = handled.__cause__ if handled else None
    return cause is not None and _json_rpc_code(cause) in (None, *_NO_ANSWER)


def _filled_in(code: Any, is_function: bool) -> frozenset[str]:
    """The parameters of a tool's code that LangChain fills in by itself."""
    names = set()
    with suppress(Exception):  # code that does not tell its signature, where LangChain fills none
        names = {"callbacks" if is_function else "run_manager"} & {
            *inspect.signature(code).parameters
        }
        names |= {name for name, kind in get_type_hints(code).items() if kind is RunnableConfig}
    return frozenset(names)


def _required_by(code: Any) -> frozenset[str]:
    """The parameters of a tool's function that have no default."""
    try:
        parameters = inspect.signature(code).parameters.values()
    except (TypeError, ValueError):
        return frozenset()
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return frozenset(p.name for p in named if p.default is p.empty)


def _refuse(names: frozenset[str]) -> None:
    if names:
        raise Malformed(
            f"LangChain keeps the name {min(names)!r} for itself, so the tool would not get that "
            "argument. Leave it out, or have it renamed in the tool."
        )
