"""A LangGraph whose private names have changed never runs a tool ungated."""

import inspect
import runpy
import textwrap
from importlib import import_module

import pytest
from langchain_core.tools import BaseTool, StructuredTool
from langgraph.graph import state
from langgraph.prebuilt import ToolNode, tool_node

from mnemo_agents import GateMiddleware, GateNode, MnemoError
from mnemo_agents.hosts.langgraph import private
from tests.support.agents import placing


@pytest.mark.parametrize(
    "name", ["_execute_tool_sync", "_execute_tool_async", "_run_one", "_parse_input"]
)
def test_the_tool_nodes_own_methods_may_be_renamed(node_host, shop, open_gate, monkeypatch, name):
    source = textwrap.dedent(inspect.getsource(ToolNode)).replace(f"{name}(", "_renamed(")
    source = source.replace(f"self.{name},", "self._renamed,")
    module = dict(vars(tool_node))
    exec(f"from __future__ import annotations\n{source}", module)
    for method, code in vars(module["ToolNode"]).items():
        if inspect.isfunction(code) and method != "__init__":
            monkeypatch.setattr(ToolNode, method, code, raising=False)
    monkeypatch.delattr(ToolNode, name)

    node_host(open_gate(shop.policy()), shop.tools, [placing("1", 999), placing("2")]).run()
    assert shop.ledger == [("place", "2", 10)]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(state, "_CHANNEL_BRANCH_TO", "edge:to:{}"),
        lambda patch: patch.setattr(private, "CONFIG_KEY_SCRATCHPAD", "__moved"),
        lambda patch: patch.setattr(private, "CONFIG_KEY_READ", "__moved"),
        lambda patch: patch.setattr(private, "_id_of_interrupt", lambda *_: "another"),
        lambda patch: patch.setattr(private, "is_sent", lambda _: False),
        lambda patch: patch.delattr(BaseTool, "_to_args_and_kwargs"),
        lambda patch: patch.setattr(
            StructuredTool, "run", lambda tool, given, **_: tool.func(**given)
        ),
    ],
    ids=["edges", "scratchpad", "state", "interrupts", "sends", "parsing", "running"],
)
def test_any_other_change_is_an_error_when_the_gate_is_built(shop, open_gate, monkeypatch, change):
    gate = open_gate(shop.policy())
    monkeypatch.setattr(private, "check", private.check.__wrapped__)
    change(monkeypatch)
    for build in (lambda: GateNode(gate, shop.tools), lambda: GateMiddleware(gate)):
        with pytest.raises(MnemoError, match=r"cannot work with langgraph .* Install the versions"):
            build()


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("langgraph.errors", "is_invalid_resume"),
        ("langgraph.types", "_interrupt_id"),
        ("langgraph._internal._constants", "CONFIG_KEY_READ_STATE"),
    ],
)
def test_a_later_release_that_drops_a_name_is_not_taken_for_an_old_one(monkeypatch, module, name):
    monkeypatch.setattr("importlib.metadata.version", lambda package: "1.99.0rc1")
    monkeypatch.delattr(import_module(module), name, raising=False)
    with pytest.raises(MnemoError, match=r"cannot work with langgraph 1\.99.*ImportError"):
        runpy.run_path(private.__file__)
