import runpy
import sys
from pathlib import Path

import pytest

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
    assert "did not answer" in mnemo("init", "--", sys.executable, "-c", "pass").complaint


CHOOSY_SERVER = """
import json, sys

def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)

sys.stdout.buffer.write(b"Starting \\xe9\\n")
tools, able = [{"name": "set_title", "annotations": {"idempotentHint": True}}], {}
for line in sys.stdin:
    got = json.loads(line)
    meta = got.get("params", {}).get("_meta", {})
    if got.get("method") == "initialize" and sys.argv[1] == "handshake":
        able = got["params"]["capabilities"]
        send(id=got["id"], result={})
    elif got.get("method") == "tools/list" and meta:
        if "elicitation" in meta["io.modelcontextprotocol/clientCapabilities"]:
            tools.append({"name": "ask_user", "inputSchema": []})
        send(id=got["id"], result={"tools": tools})
    elif got.get("method") == "tools/list" and able:
        listed = list(tools)
        if "elicitation" in able and len(tools) == 1:
            tools.append({"name": "ask_user", "inputSchema": []})
            send(method="notifications/tools/list_changed")
        send(id=got["id"], result={"tools": listed})
    elif "id" in got:
        send(id=got["id"], error={"code": -32602, "message": "No version is named."})
"""


@pytest.mark.parametrize("revision", ["handshake", "none"])
def test_the_tools_for_able_clients_are_listed_in_either_revision(mnemo, revision):
    Path("server.py").write_text(CHOOSY_SERVER)
    source = mnemo("init", "--", sys.executable, "server.py", revision).out

    assert 'policy.writes("set_title", idempotent=True)' in source
    assert 'policy.writes("ask_user")' in source


@pytest.mark.parametrize(
    "command", [["nosuchprog"], ["nosuchprog", "x"], ["nosuchprog x"], ["./bin/server"], ["a.out"]]
)
def test_a_missing_program_gets_the_line_that_the_proxy_gives(mnemo, command):
    program = command[0].split()[0]
    complaint = mnemo("init", "--", *command).complaint

    assert f"There is no program {program}." in complaint
    assert complaint == mnemo("proxy", "trip", "--", program).complaint


def test_a_bare_name_is_a_module_if_there_is_one(mnemo):
    Path("shop_tools").mkdir()
    Path("shop_tools", "orders.py").write_text(TOOLS)
    Path("shop_tools", "broken.py").write_text("import nosuchdependency")

    assert len(mnemo("init", "shop_tools.orders", "--json").rows) == 4
    assert "nosuchdependency" in mnemo("init", "shop_tools.broken").complaint
    assert "There is no file" in mnemo("init", "missing.py").complaint


@pytest.mark.parametrize(("tools", "told"), [("", "is empty"), ("it's", "cannot be read")])
def test_a_command_that_cannot_be_split_gets_one_line(mnemo, tools, told):
    assert told in mnemo("init", tools).complaint
