import runpy
import sys
from pathlib import Path

from mnemo_agents import GateNode
from mnemo_agents.testing import throwaway_gate

TOOLS = """
from langchain_core.tools import tool
print("loading")
for name in ["getOrder", "get_or_create_user", "refund", 'x*"); raise SystemExit #']:
    globals()[name] = tool(name, description="Do.")(lambda password: "")
"""


def test_a_modules_tools_get_a_policy_that_fits_them(mnemo):
    Path("agent.py").write_text(TOOLS)
    Path("printed.py").write_text(mnemo("init", "agent.py").out)
    rows = mnemo("init", "agent.py", "--out", "policy.py", "--json").rows

    assert [row["binding"] for row in rows] == ["reads", "writes", "writes", "writes"]
    assert rows[0]["secret"] == ["password"]
    assert Path("printed.py").read_text() == Path("policy.py").read_text()
    tools = [tool for tool in runpy.run_path("agent.py").values() if hasattr(tool, "args_schema")]
    GateNode(throwaway_gate(runpy.run_path("policy.py")["policy"]), tools)
    assert "File exists" in mnemo("init", "agent.py", "--out", "policy.py").err


def test_a_servers_hints_suggest_its_bindings(mnemo):
    server = Path(__file__).parents[1] / "support" / "mcp_bank.py"
    rows = mnemo("init", "--json", "--", sys.executable, server).rows

    assert {row["tool"]: row["binding"] for row in rows} == {"balance": "reads", "pay": "writes"}
    assert "did not answer" in mnemo("init", "--", "no-such-program", "x").complaint
