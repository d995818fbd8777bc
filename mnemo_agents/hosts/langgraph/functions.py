"""What `gated` does in a program that has LangGraph."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from langchain_core.runnables import ensure_config
from langchain_core.tools import BaseTool, ToolException

from mnemo_agents.calls import Calls, CodeCall, Gate, Signature, Surroundings, ToolOutcome
from mnemo_agents.hosts.langgraph import interception, private, tools
from mnemo_agents.hosts.langgraph.node_calls import context_for_code
from mnemo_agents.hosts.langgraph.outputs import GraphCodec
from mnemo_agents.hosts.langgraph.tool_gate import ToolGate, ungated, watch_for_inner_calls
from mnemo_agents.model.data import Data


def is_tool(given: object) -> bool:
    return isinstance(given, BaseTool)


def gated_tool(gate: Gate, tool: BaseTool) -> BaseTool:
    """A copy of the tool that goes through the gate, whoever invokes it."""
    tool_gate = ToolGate(gate)
    tool_gate.check([tool])
    return tool_gate.gated(ungated(tool, gate))


class InLangGraph(Surroundings):
    """The surroundings of one call of a function, which may be made in a graph's node."""

    codec = GraphCodec

    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        private.check()
        watch_for_inner_calls()

    def context(self, signature: Signature, given: Data) -> CodeCall:
        return context_for_code(self.calls, signature, given, ensure_config())

    def outcome_of_error(self, error: BaseException) -> ToolOutcome:
        if isinstance(error, ToolException):
            return tools.outcome_of_tool_exception(error)
        return tools.outcome_of_error(error)

    @contextmanager
    def watching_for_models(self) -> Iterator[Callable[[], bool]]:
        with interception.watching_for_models(self.calls.constraints()) as watch:
            yield lambda: watch.saw_a_model
