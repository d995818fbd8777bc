"""Puts the gate at the last point before a tool runs. `GateNode` and `GateMiddleware` share it."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from langchain_core.messages import AIMessage, ToolCall, ToolMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool
from langgraph.prebuilt.tool_node import ToolCallRequest

from mnemo_agents.admission.request import malformed
from mnemo_agents.effects import tickets
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.call import Call, call_key
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import printable, sketch
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.verdict import Reason
from mnemo_agents.nodes import feedback, history, turns
from mnemo_agents.nodes.bridge import AsyncBridge, Bridge
from mnemo_agents.nodes.passage import Passage, announce
from mnemo_agents.nodes.prepared import Prepared, Shape, stand_in, warn_of_unbound
from mnemo_agents.nodes.turns import Site


class Guard:
    def __init__(self, gate: Gate, messages_key: str, max_rejections: int | None) -> None:
        self.committer = committer_of(gate)
        self._messages_key = messages_key
        self._max_rejections = history.check_cap(max_rejections)
        self._shapes: dict[str, Shape] = {}

    def check(self, tools: Iterable[BaseTool]) -> None:
        """Tell the developer now of whatever in the policy does not fit these tools."""
        warn_of_unbound([self._shape(t) for t in tools if t.name not in self._shapes], 3)

    def gated(self, tool: BaseTool, site: Site) -> BaseTool:
        """The tool, except that each invocation goes through the gate with what it is given."""
        shape = self._shape(tool)

        def go(call: ToolCall, bridge: Bridge) -> Any:
            prepared = Prepared(shape, site, call["args"])
            return Passage(self.committer, prepared, bridge, site.config).run()

        def invoke(call: ToolCall, config: object = None, **_: Any) -> Any:
            if not shape.is_sync:
                raise NotImplementedError(f"{tool.name} is async. Run the graph with ainvoke.")
            return go(call, Bridge())

        async def ainvoke(call: ToolCall, config: object = None, **_: Any) -> Any:
            bridge = AsyncBridge(coroutine=shape.is_async)
            return await bridge.run(lambda: go(call, bridge))

        return stand_in(tool, invoke=invoke, ainvoke=ainvoke)

    def site_of(self, request: ToolCallRequest) -> Site:
        messages = turns.messages_in(request.state, self._messages_key)
        return turns.site_of(request.tool_call, messages, request.runtime.config.copy())

    def refuse_unknown(self, call: ToolCall, site: Site) -> ToolMessage:
        known = sorted(name for name, shape in self._shapes.items() if shape.binding)
        name = _tool_name(call["name"])
        message = f"There is no tool {name!r} here. The tools are: {', '.join(known)}."
        reason = Reason("unknown_tool", "known_tool", message, known, name)
        return self._refuse(name, call["args"], reason, site)

    def refuse_invalid(self, messages: Sequence[Any], config: RunnableConfig) -> list[ToolMessage]:
        """Record and answer the calls that could not be parsed in the last of these messages."""
        message: AIMessage = messages[-1]
        answers = []
        for position, call in enumerate(message.invalid_tool_calls, len(message.tool_calls)):
            turn = turns.turn_of(messages, config)
            site = Site(turn, turn.slot(position), call["id"] or "", config)
            reason = malformed("The arguments are not one valid JSON object. Send the call again.")
            # Text that was never parsed cannot be searched for secrets.
            hidden = self.committer.constraints().secret_names or any(
                shape.secret for shape in self._shapes.values()
            )
            text = {} if hidden else {"unparsed": call["args"]}
            answers.append(self._refuse(_tool_name(call["name"]), text, reason, site))
        return answers

    def last_word(self, messages: Sequence[Any]) -> AIMessage | None:
        return history.last_word(messages, self.committer.constraints(), self._max_rejections)

    def _refuse(self, tool: str, given: Mapping[str, Any], why: Reason, site: Site) -> ToolMessage:
        typed = (name for shape in self._shapes.values() for name in shape.secret)
        redactor = Redactor({*self.committer.constraints().secret_names, *typed}, given)
        arguments = redactor.arguments(sketch(given))
        key = call_key(site.slot, tool, [why.code, arguments])
        call = Call(turn=site.turn, key=key, tool=tool, arguments=arguments, problems=(why,))
        verdict = tickets.admit(self.committer, call, threading.Event()).verdict
        announce(verdict, site)
        return feedback.rejection(self.committer, verdict, site.call_id)

    def _shape(self, tool: BaseTool) -> Shape:
        shape, constraints = self._shapes.get(tool.name), self.committer.constraints()
        if shape is None or shape.tool is not tool or shape.constraints is not constraints:
            binding = constraints.bindings.get(tool.name)
            shape = self._shapes[tool.name] = Shape(tool, constraints, binding)
        return shape


def _tool_name(given: object) -> str:
    return printable(clip(str(given), 200))
