"""Leads LangChain's tool calls into `calls.path`. `GateNode` and `GateMiddleware` share it."""

import warnings
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

from langchain_core.messages import ToolCall, ToolMessage
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from langgraph.errors import GraphRecursionError
from pydantic import ValidationError

from mnemo_agents.admission.request import malformed, unknown_tool
from mnemo_agents.calls import answers, recall
from mnemo_agents.calls.host import Answer, Decision, Site
from mnemo_agents.calls.path import refuse_call, run_call
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph import bypass, loops, messages, outputs, private
from mnemo_agents.hosts.langgraph.interrupts import Questions
from mnemo_agents.hosts.langgraph.sites import WITHIN, Sites, inside
from mnemo_agents.hosts.langgraph.tools import BoundTool, ToolRunner
from mnemo_agents.model.errors import MnemoError, PolicyError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.fit import misfits
from mnemo_agents.policy.guards import is_pattern

DEFAULT_MAX_REJECTIONS = 5

_OPEN_CALL = "__mnemo_call"


class Entrance:
    def __init__(self, gate: Gate, messages_key: str, max_rejections: int | None) -> None:
        self.committer = committer_of(gate)
        if max_rejections is not None and not (
            isinstance(max_rejections, int) and max_rejections > 0
        ):
            raise PolicyError("max_rejections must be a count from 1, or None for no cap.")
        private.check()
        self.messages_key, self.max_rejections = messages_key, max_rejections
        self.tools: dict[str, BoundTool] = {}
        self._gated: dict[str, tuple[BaseTool, BaseTool]] = {}
        self.committer.unshown.add(self)
        self._fitted: Constraints | None = None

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
            tools if constraints.guards or any(map(is_pattern, constraints.bindings)) else ()
        ):
            self.bound(tool)
        committer.unshown.discard(self)
        for problem in misfits(constraints, committer.tools) if committer.tools else ():
            # The tool may yet turn up in an agent that has not run.
            if not committer.unshown:
                raise PolicyError(problem)
            warnings.warn(problem, stacklevel=3)
        self._fitted = constraints

    def bound(self, tool: BaseTool) -> BoundTool:
        tool, constraints = ungated(tool, self.committer), self.committer.constraints()
        found = self.tools.get(tool.name)
        if found is None or found.tool is not tool or found.constraints is not constraints:
            binding = constraints.binding(tool.name)
            found = self.tools[tool.name] = BoundTool(tool, self.committer, binding)
            arguments = found.signature.injected.union(found.signature.parameters)
            self.committer.tools = self.committer.tools | {tool.name: arguments}
        return found

    def sites(self, state: Any, config: RunnableConfig) -> Sites:
        return Sites(self.committer, state, config, self.messages_key)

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
            return self._from_elsewhere(bound, given, ensure_config(config), awaits)

        async def ainvoke(given: Any, config: Any = None, **_: Any) -> Any:
            awaits = self.bound(tool).is_async
            return await loops.off_loop(partial(invoke, given, config, awaits=awaits))

        doors = {"invoke": invoke, "ainvoke": ainvoke}
        doors |= {
            "run": lambda given, *_, **__: invoke(given),
            "arun": lambda g, *_, **__: ainvoke(g),
        }
        gated = private.stand_in(tool, **doors, _mnemo_ungated=(self.committer, tool))
        self._gated[tool.name] = tool, gated
        return gated

    def refuse_unparsed(
        self, sites: Sites, index: int, config: RunnableConfig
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
        return found if found and found.config is config and found.entrance is self else None

    def _from_elsewhere(
        self, bound: BoundTool, given: Any, config: RunnableConfig, awaits: bool
    ) -> Any:
        """Someone has taken the tool out of its node, as `create_supervisor` does."""
        is_call = isinstance(given, dict) and given.get("type") == "tool_call"
        if not is_call:
            arguments = given if isinstance(given, dict) else {bound.signature.parameters[0]: given}
            given = ToolCall(name=bound.tool.name, args=arguments, id=new_id())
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
        self, entrance: Entrance, call: ToolCall, sites: Sites, config: RunnableConfig
    ) -> None:
        self.entrance, self.call, self.config, self._sites = entrance, call, config, sites
        self.failures: set[str] = set()
        self.can_ask = True
        # Given a tool and arguments, says whether other middleware has had a person approve them.
        self.was_reviewed: Callable[[str, dict[str, Any]], bool] = lambda tool, given: False
        self._given: dict[str, Any] = {}
        self._bypassed: str | None = None
        # The tool's last exception, which error middleware may handle, and the gate's own answer.
        self._raised: tuple[BaseException, Answer] | None = None
        config["configurable"] = {**private.settings(config), _OPEN_CALL: self}

    def close(self) -> None:
        """The config and this call hold each other, and so the whole run, until they are parted."""
        self.config["configurable"].pop(_OPEN_CALL, None)

    @cached_property
    def site(self) -> Site:
        site = self.config["configurable"][WITHIN] = self._sites.of(self.call)
        return site

    @cached_property
    def _questions(self) -> Questions:
        return Questions(self.entrance.committer.database, self.site.slot, self.config)

    def announce(self, verdict: Verdict) -> None:
        private.stream(self.config, lambda: messages.as_event(verdict, self.call["id"] or ""))

    def decisions(self) -> list[Decision]:
        return self._questions.decisions

    def approval_of(self, verdict: Verdict) -> Decision | None:
        is_approved = self.was_reviewed(verdict.tool or "", self._given)
        return Decision("approve", verdict, by="HumanInTheLoopMiddleware") if is_approved else None

    def send(self, bound: BoundTool, given: dict[str, Any], awaits: bool) -> Any:
        """What the tool node gets, in place of the tool's own output."""
        committer, self.cancelled, self._raised = (
            self.entrance.committer,
            loops.cancellation(),
            None,
        )
        self._given = {n: v for n, v in given.items() if n not in bound.signature.injected}
        runner = ToolRunner(bound, self.call, self.config, awaits=awaits)
        token = inside.set(self.site)
        try:
            with bypass.forbidding(partial(self._objection, bound), shadow=committer.shadow):
                answer = run_call(committer, bound.signature, given, self.site, runner, self)
        finally:
            inside.reset(token)
        if answer.verdict.outcome == "escalated":
            if not self.can_ask:
                raise MnemoError(
                    f"{bound.tool.name} needs approval, and a plain ToolNode could give it another "
                    "call's. Run it in a GateNode, or under GateMiddleware."
                )
            self._questions.ask(answer.verdict)
        result = answer.result or outputs.restore(answer.kept, self.call["id"], self.config)
        if result and result.status == "paused":
            self._questions.hand_over()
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

    def refuse(self, why: Reason | None = None, site: Site | None = None) -> ToolMessage:
        """Log and answer a call that cannot be run: by default, since there is no such tool."""
        signatures = [bound.signature for bound in self.entrance.tools.values()]
        why = why or unknown_tool(str(self.call["name"]), [s.name for s in signatures if s.binding])
        secret = frozenset(name for signature in signatures for name in signature.secret_fields)
        self.cancelled = loops.cancellation()
        committer = self.entrance.committer
        return self._message(refuse_call(committer, site or self.site, why, secret, self))

    def answer_for(self, error: Exception) -> ToolMessage:
        """For an exception that nothing has handled. It is raised again unless it is the tool's."""
        if self._raised is None or self._raised[0] is not error or self._raised[1].text is None:
            raise error
        return self._message(self._raised[1])

    def amended(self, output: Any) -> Any:
        """Whoever turned an exception into a message did not know what it meant to the gate."""
        if self._bypassed and not self.entrance.committer.shadow:
            raise MnemoError(self._bypassed)
        if self._raised is None or not (effect := self._raised[1].effect) or effect.settled:
            return output
        artifact = self._message(self._raised[1]).artifact
        return outputs.amended(output, self.call["id"], answers.standing(effect), artifact=artifact)

    def _message(self, answer: Answer) -> ToolMessage:
        bound = self.entrance.tools.get(str(self.call["name"]))
        is_custom = bool(bound and (bound.tool.metadata or {}).get("type") == "custom_tool")
        return messages.tool_message(answer, self.call, is_custom=is_custom)

    def _objection(self, outer: BoundTool, tool: str, by_model: bool) -> str | None:
        constraints = self.entrance.committer.constraints()
        # A pattern is not meant for the helpers that a tool's own code invokes.
        is_meant = by_model or tool in self.entrance.tools or tool in constraints.bindings
        binding = constraints.binding(tool) if is_meant else None
        is_write = bool(binding and binding.action)
        is_judged = by_model and bool(constraints.guards_of(tool))
        would_be_rejected = binding is None and tool in self.entrance.tools
        # A write's own code may use other tools. Its admission covers whatever it does.
        in_a_read = not (outer.signature.binding and outer.signature.binding.action)
        if is_judged or (is_write and (by_model or in_a_read)) or (would_be_rejected and by_model):
            self._bypassed = bypass.NESTED.format(tool=tool, outer=outer.tool.name)
            return self._bypassed
        return None
