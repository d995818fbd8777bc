"""Leads LangChain's tool calls into `calls.path`. `GateNode` and `GateMiddleware` share it."""

import warnings
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from langchain_core.messages import ToolCall, ToolMessage
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from langgraph.errors import GraphRecursionError
from pydantic import ValidationError

from mnemo_agents import concurrency
from mnemo_agents.admission.parsing import malformed, unknown_tool
from mnemo_agents.calls import recall, replies
from mnemo_agents.calls.host import CallPosition, Decision, Reply
from mnemo_agents.calls.path import refuse_call, run_call
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph import interception, messages, outputs, private
from mnemo_agents.hosts.langgraph.inner_calls import InnerCalls
from mnemo_agents.hosts.langgraph.interception import ToolStart
from mnemo_agents.hosts.langgraph.interrupts import Questions
from mnemo_agents.hosts.langgraph.positions import WITHIN, Positions, inside
from mnemo_agents.hosts.langgraph.tools import BoundTool, ToolRunner
from mnemo_agents.model.errors import MnemoError, PolicyError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import CallRejected, Reason, Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.fit import misfits
from mnemo_agents.policy.guards import is_pattern, matches

DEFAULT_MAX_REJECTIONS = 5

_OPEN_CALL = "__mnemo_call"


class ToolGate:
    def __init__(self, gate: Gate, messages_key: str, max_rejections: int | None) -> None:
        self.committer = committer_of(gate)
        if max_rejections is not None and not (
            isinstance(max_rejections, int) and max_rejections > 0
        ):
            raise PolicyError("max_rejections must be a count from 1, or None for no cap.")
        private.check()
        interception.install()
        self.messages_key, self.max_rejections = messages_key, max_rejections
        self.tools: dict[str, BoundTool] = {}
        self._gated: dict[str, tuple[BaseTool, BaseTool]] = {}
        self.committer.hosts_awaiting_tools.add(self)
        self._fitted: Constraints | None = None
        self._helpers: set[str] = set()

    def check(self, tools: Iterable[BaseTool]) -> None:
        """Tell the developer now of whatever in the policy does not fit these tools."""
        new = [self.bound(tool).signature for tool in tools if tool.name not in self.tools]
        if unbound := [signature.name for signature in new if signature.binding is None]:
            warnings.warn(
                f"The policy has no binding for {', '.join(unbound)}, so every call is rejected. "
                f"Add policy.reads({unbound[0]!r}), or policy.writes({unbound[0]!r}) if the "
                "tool changes anything.",
                stacklevel=3,
            )

    def check_names(self, tools: Iterable[BaseTool]) -> None:
        """Given all of its tools, raise for a name in the policy that fits none of the gate's."""
        committer, constraints = self.committer, self.committer.constraints()
        if self._fitted is constraints:
            return
        for tool in (
            tools if constraints.call_rules or any(map(is_pattern, constraints.bindings)) else ()
        ):
            self.bound(tool)
        committer.hosts_awaiting_tools.discard(self)
        for problem in misfits(constraints, committer.tools) if committer.tools else ():
            # The tool may yet turn up in an agent that has not run.
            if not committer.hosts_awaiting_tools:
                raise PolicyError(problem)
            warnings.warn(problem, stacklevel=3)
        self._fitted = constraints

    def bound(self, tool: BaseTool) -> BoundTool:
        tool, constraints = ungated(tool, self.committer), self.committer.constraints()
        found = self.tools.get(tool.name)
        if found is None or found.tool is not tool or found.constraints is not constraints:
            binding = constraints.binding(tool.name)
            found = self.tools[tool.name] = BoundTool(tool, self.committer, binding)
            arguments = found.signature.nameable
            self.committer.tools = self.committer.tools | {tool.name: arguments}
        return found

    def governs(self, tool: str) -> bool:
        """Whether a tool that code runs is the agent's or the policy's, and not a mere helper."""
        constraints = self.committer.constraints()
        names = tuple(name for name in constraints.bindings if name != "*")
        if tool in self.tools or matches(tool, names) or constraints.call_rules_of(tool):
            return True
        if tool not in self._helpers:
            self._helpers.add(tool)
            logger.warning(
                "%r ran inside a gated call and was not judged, since neither the agent nor the "
                "policy names it. If a model can choose it or its arguments, bind it by name.",
                tool,
            )
        return False

    def sites(self, state: Any, config: RunnableConfig) -> Positions:
        return Positions(self.committer, state, config, self.messages_key)

    def open(self, call: ToolCall, state: Any, config: RunnableConfig) -> "OpenCall":
        """The same one for each time that middleware sends the call."""
        return self._opened(config) or OpenCall(self, call, self.sites(state, config), config)

    def gated(self, tool: BaseTool) -> BaseTool:
        """The tool, except that it goes through the gate, whoever invokes it."""
        if (known := self._gated.get(tool.name)) and known[0] is tool:
            return known[1]

        def invoke(given: Any, config: Any = None, *, awaits: bool = False, **_: Any) -> Any:
            bound = self.bound(tool)
            if not (bound.is_sync or awaits):
                raise NotImplementedError(f"{tool.name} is async. Run the graph with ainvoke.")
            if opened := self._opened(config):
                return opened.send(bound, given["args"], awaits)
            if inner := self._inside_a_tool(tool, given, config):
                return inner[0].run(inner[1])
            return self._from_elsewhere(bound, given, ensure_config(config), awaits)

        async def ainvoke(given: Any, config: Any = None, **_: Any) -> Any:
            if not self._opened(config) and (inner := self._inside_a_tool(tool, given, config)):
                return await inner[0].arun(inner[1])
            awaits = self.bound(tool).is_async
            return await concurrency.off_loop(partial(invoke, given, config, awaits=awaits))

        def as_call(given: Any, call_id: str | None) -> Any:
            if call_id is None:
                return given
            return ToolCall(name=tool.name, args=given, id=call_id, type="tool_call")

        def run(given: Any, *_: Any, **options: Any) -> Any:
            return invoke(as_call(given, options.get("tool_call_id")), copy(options.get("config")))

        async def arun(given: Any, *_: Any, **options: Any) -> Any:
            call = as_call(given, options.get("tool_call_id"))
            return await ainvoke(call, copy(options.get("config")))

        doors = {"invoke": invoke, "ainvoke": ainvoke, "run": run, "arun": arun}
        gated = private.stand_in(tool, **doors, _mnemo_ungated=(self.committer, tool))
        self._gated[tool.name] = tool, gated
        return gated

    def refuse_unparsed(
        self, sites: Positions, index: int, config: RunnableConfig
    ) -> list[ToolMessage]:
        """Log and answer the calls of a message that could not be parsed, and have no answer."""
        message, answered = sites.messages[index], messages.answered_ids(sites.messages, index)
        why = malformed("The arguments are not one valid JSON object. Send the call again.")
        return [
            OpenCall(self, call, sites, ensure_config(config)).refuse(
                why, sites.at(index, position)
            )
            for position, call in enumerate(message.invalid_tool_calls, len(message.tool_calls))
            if call["id"] not in answered
        ]

    def _opened(self, config: RunnableConfig | None) -> "OpenCall | None":
        found: OpenCall | None = private.settings(config or {}).get(_OPEN_CALL)
        is_own = found and found.config is config and found.entrance is self
        # A running tool may pass its config on to another.
        return found if found and is_own and not found.is_running else None

    def _inside_a_tool(
        self, tool: BaseTool, given: Any, config: RunnableConfig | None
    ) -> tuple[InnerCalls, ToolStart] | None:
        """For a gated copy that is invoked by a tool of the same gate."""
        outer = interception.current()
        if not (isinstance(outer, InnerCalls) and outer.committer is self.committer):
            return None
        is_call = isinstance(given, dict) and given.get("type") == "tool_call"
        arguments, call_id = (given["args"], given["id"]) if is_call else (given, None)
        start = ToolStart(tool, arguments, call_id, ensure_config(config))
        return None if outer.is_subagents(start) else (outer, start)

    def _from_elsewhere(
        self, bound: BoundTool, given: Any, config: RunnableConfig, awaits: bool
    ) -> Any:
        """Someone has taken the tool out of its node, as `create_supervisor` does."""
        is_call = isinstance(given, dict) and given.get("type") == "tool_call"
        if not is_call:
            given = ToolCall(name=bound.tool.name, args=bound.arguments_by_name(given), id=new_id())
        sites = self.sites(private.state_of(config) if is_call else (), config)
        opened = OpenCall(self, given, sites, config)
        index = messages.last_turn(sites.messages)
        is_alone = index is None or len(sites.messages[index].tool_calls) < 2
        opened.can_ask = is_alone or private.is_sent(config)
        try:
            output = opened.send(bound, given["args"], awaits)
        except Exception as error:
            output = opened.answer_for(error)
        if why := recall.reason_to_stop(self.committer, opened.site.turn, self.max_rejections):
            raise GraphRecursionError(why)
        return output if is_call else getattr(output, "content", output)


def ungated(tool: Any, committer: object) -> Any:
    """A tool that was gated by this very gate must not meet it twice."""
    gated_by, original = getattr(tool, "__dict__", {}).get("_mnemo_ungated", (None, tool))
    return original if gated_by is committer else tool


class OpenCall:
    """One call, for as long as its node runs. It is the path's `Conversation`."""

    def __init__(
        self, entrance: ToolGate, call: ToolCall, sites: Positions, config: RunnableConfig
    ) -> None:
        self.entrance, self.call, self.config, self._sites = entrance, call, config, sites
        self.failures: set[str] = set()
        self.can_ask = True
        # Given a tool and arguments, says whether other middleware has had a person approve them.
        self.was_reviewed: Callable[[str, dict[str, Any]], bool] = lambda tool, given: False
        self._given: dict[str, Any] = {}
        self.is_running = self.was_sent = self._may_pause = False
        self._inner: InnerCalls | None = None
        self._returned: list[Any] = []
        # The tool's last exception, which error middleware may handle, and the gate's own answer.
        self._raised: tuple[BaseException, Reply] | None = None
        config["configurable"] = {**private.settings(config), _OPEN_CALL: self}

    def close(self) -> None:
        """The config and this call hold each other, and so the whole run, until they are parted."""
        self.config["configurable"].pop(_OPEN_CALL, None)
        self._inner = None

    @cached_property
    def site(self) -> CallPosition:
        site = self.config["configurable"][WITHIN] = self._sites.of(self.call)
        return site

    @cached_property
    def questions(self) -> Questions:
        return Questions(self.entrance.committer.database, self.site.slot, self.config)

    def announce(self, verdict: Verdict) -> None:
        private.stream(self.config, lambda: messages.as_event(verdict, self.call["id"] or ""))

    def decisions(self) -> list[Decision]:
        return self.questions.decisions

    def approval_of(self, verdict: Verdict) -> Decision | None:
        is_approved = self.was_reviewed(verdict.tool or "", self._given)
        return Decision("approve", verdict, by="HumanInTheLoopMiddleware") if is_approved else None

    def inner(self, call: ToolCall, site: CallPosition, config: RunnableConfig) -> "OpenCall":
        """Open a call that this one's tool makes. It shares this one's questions to a person."""
        opened = OpenCall(self.entrance, call, self._sites, copy(config))
        opened.site = opened.config["configurable"][WITHIN] = site
        opened.questions, opened.can_ask = self.questions, self._may_pause
        return opened

    def send(self, bound: BoundTool, given: dict[str, Any], awaits: bool) -> Any:
        """What the tool node gets, in place of the tool's own output."""
        answer = self.answer(bound, given, awaits)
        if answer.verdict.outcome == "escalated":
            if not self.can_ask:
                raise MnemoError(
                    f"{bound.tool.name} needs approval, and a plain ToolNode could give it another "
                    "call's. Run it in a GateNode, or under GateMiddleware."
                )
            self.questions.ask(answer.verdict)
        return self.output_of(answer)

    def answer(
        self, bound: BoundTool, given: dict[str, Any], awaits: bool, *, keeps_value: bool = False
    ) -> Reply:
        """Take the call through the gate."""
        self.cancelled, self._raised = concurrency.cancellation(), None
        self._given = {n: v for n, v in given.items() if n not in bound.signature.injected}
        binding, site = bound.signature.binding, self.site
        may_run_again = binding is None or binding.action is None or bool(binding.idempotent)
        self._may_pause = may_run_again and self.can_ask
        inner = self._inner = InnerCalls(self, may_pause=self._may_pause)
        runner = ToolRunner(
            bound, self.call, self.config, awaits=awaits, inner=inner, keeps_value=keeps_value
        )
        token, self.is_running, self.was_sent = inside.set(site), True, True
        try:
            with interception.intercepting(inner):
                committer = self.entrance.committer
                answer = run_call(committer, bound.signature, given, site, runner, self)
        finally:
            inside.reset(token)
            self.is_running = False
        if inner.error:
            raise inner.error
        self._returned = runner.returned
        return replace(answer, note=f"{answer.note}\n{inner.note}".strip())

    def value_of(self, answer: Reply) -> Any:
        """What code gets that called the tool with bare arguments."""
        if answer.verdict.outcome != "admitted":
            raise CallRejected(answer.text or "", answer.verdict)
        output = self.output_of(answer)
        if returned := self._returned or outputs.returned_in(answer.kept):
            return returned[-1]
        if answer.result is None and not (answer.has_failed and answer.kept):
            raise MnemoError(f"{self.call['name']} gave no value that is kept. {answer.text}")
        # The tool has turned its own error into text.
        return getattr(output, "content", output)

    def output_of(self, answer: Reply) -> Any:
        """The tool's output or the gate's message. It raises what the tool has raised."""
        result = answer.result or outputs.restore(answer.kept, self.call["id"], self.config)
        is_inner_question = self._inner and self._inner.pause
        if result and result.status == "paused" and not is_inner_question:
            self.questions.hand_over()
        # The tool node would report a ValidationError as bad arguments, to be sent again.
        if (error := result and result.output is None and result.raised) and result:
            if result.escapes:
                raise error
            if answer.text is None or not isinstance(error, ValidationError):
                self._raised = error, answer
                raise error
        if result is None or result.output is None or (answer.result and answer.effect):
            return self._message(answer)
        return outputs.amended(
            result.output, self.call["id"], answer.note, is_error=answer.is_error
        )

    def refuse(self, why: Reason | None = None, site: CallPosition | None = None) -> ToolMessage:
        """Log and answer a call that cannot be run: by default, since there is no such tool."""
        signatures = [bound.signature for bound in self.entrance.tools.values()]
        why = why or unknown_tool(str(self.call["name"]), [s.name for s in signatures if s.binding])
        secret = frozenset(name for signature in signatures for name in signature.secret_fields)
        self.cancelled = concurrency.cancellation()
        committer = self.entrance.committer
        return self._message(refuse_call(committer, site or self.site, why, secret, self))

    def answer_for(self, error: Exception) -> ToolMessage:
        """For an exception that nothing has handled. It is raised again unless it is the tool's."""
        if self._raised is None or self._raised[0] is not error or self._raised[1].text is None:
            raise error
        return self._message(self._raised[1])

    def amended(self, output: Any) -> Any:
        """Whoever turned an exception into a message did not know what it meant to the gate."""
        if self._inner and self._inner.error:
            raise self._inner.error
        if self._raised is None or not (effect := self._raised[1].effect) or effect.settled:
            return output
        artifact = self._message(self._raised[1]).artifact
        return outputs.amended(output, self.call["id"], replies.standing(effect), artifact=artifact)

    def _message(self, answer: Reply) -> ToolMessage:
        bound = self.entrance.tools.get(str(self.call["name"]))
        is_custom = bool(bound and (bound.tool.metadata or {}).get("type") == "custom_tool")
        return messages.tool_message(answer, self.call, is_custom=is_custom)


class LaterMiddleware:
    """The interceptor around the middleware after the gate's, which may supply or switch a tool."""

    def __init__(self, call: OpenCall) -> None:
        self._call, self._entrance = call, call.entrance
        self._inner = InnerCalls(call, may_pause=False)

    def claims(self, start: ToolStart) -> bool:
        return self._is_the_call(start) or self._inner.claims(start)

    def run(self, start: ToolStart) -> Any:
        if not self._is_the_call(start):
            return self._inner.run(start)
        bound = self._entrance.bound(start.tool)
        return self._call.send(bound, bound.arguments_by_name(start.given), awaits=False)

    async def arun(self, start: ToolStart) -> Any:
        if not self._is_the_call(start):
            return await self._inner.arun(start)
        bound = self._entrance.bound(start.tool)
        given = bound.arguments_by_name(start.given)
        return await concurrency.off_loop(partial(self._call.send, bound, given, bound.is_async))

    def _is_the_call(self, start: ToolStart) -> bool:
        return start.call_id is not None and not self._inner.is_subagents(start)
