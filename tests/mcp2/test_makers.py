"""The reference servers of MCP's makers answer through the proxy as they do without it.

`make test-makers` installs them. No tool that reaches the network is called.
"""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from mcp import Client, MCPError, StdioServerParameters, types

from tests.support.mcp_ends import statuses

pytestmark = pytest.mark.makers

INSTALLED = Path(os.environ.get("MNEMO_TEST_MAKERS", Path(__file__).parents[2] / ".venv/makers"))
NPM = INSTALLED / "node_modules" / ".bin"
POLICY = "from mnemo_agents import Policy\npolicy = Policy('all')\npolicy.writes('*')\n"
ADA = {"name": "Ada", "entityType": "person", "observations": ["counts 🧮"]}
REPO = {"repo_path": "."}
SERVERS = {
    "filesystem": (
        [NPM / "mcp-server-filesystem", "."],
        [
            ("create_directory", {"path": "notes"}),
            ("write_file", {"path": "notes/a.txt", "content": "one 🧮\ntwo\n" * 20_000}),
            ("edit_file", {"path": "first", "edits": [{"oldText": "1", "newText": "2"}]}),
            ("read_text_file", {"path": "notes/a.txt"}),
            ("read_text_file", {"path": "notes/a.txt", "head": 1}),
            ("move_file", {"source": "notes/a.txt", "destination": "notes/b.txt"}),
            ("directory_tree", {"path": "notes"}),
            ("list_allowed_directories", {}),
        ],
    ),
    "memory": (
        [NPM / "mcp-server-memory"],
        [
            ("create_entities", {"entities": [ADA]}),
            ("search_nodes", {"query": "counts"}),
            ("delete_entities", {"entityNames": ["Ada"]}),
            ("read_graph", {}),
        ],
    ),
    "everything": (
        [NPM / "mcp-server-everything", "stdio"],
        [
            ("echo", {"message": "Zoë 🧮"}),
            ("get-sum", {"a": 0.1, "b": 2}),
            ("get-tiny-image", {}),
            ("get-structured-content", {"location": "Chicago"}),
            ("get-annotated-message", {"messageType": "error"}),
            ("get-resource-links", {}),
            ("trigger-long-running-operation", {"duration": 0.2, "steps": 2}),
            ("trigger-elicitation-request", {}),
        ],
    ),
    "git": (
        [INSTALLED / "git" / "bin" / "mcp-server-git"],
        [
            ("git_status", REPO),
            ("git_add", {**REPO, "files": ["first"]}),
            ("git_diff_staged", REPO),
            ("git_create_branch", {**REPO, "branch_name": "next"}),
            ("git_checkout", {**REPO, "branch_name": "next"}),
            ("git_branch", {**REPO, "branch_type": "local"}),
        ],
    ),
}


def fresh_folder():
    folder = Path("work").absolute()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    git = ["git", "-c", "user.name=Ada", "-c", "user.email=ada@example.com"]
    subprocess.run([*git, "init", "-q"], cwd=folder, check=True)
    subprocess.run([*git, "commit", "-qm", "Begin", "--allow-empty"], cwd=folder, check=True)
    (folder / "first").write_text("1\n")
    return folder


async def decline(context, params):
    return types.ElicitResult(action="decline")


async def answers_of(command, calls, mode):
    folder = fresh_folder()
    server = StdioServerParameters(
        command=str(command[0]),
        args=[str(word) for word in command[1:]],
        env={"MEMORY_FILE_PATH": str(folder / "memory.jsonl")},
        cwd=folder,
    )
    async with Client(server, mode=mode, elicitation_callback=decline) as client:
        answers = [await client.call_tool(name, arguments) for name, arguments in calls]
        assert [answer for answer in answers if answer.is_error] == []
        for listing in (client.list_tools, client.list_prompts, client.list_resources):
            try:
                answers.append(await listing())
            except MCPError as error:
                answers.append(error.error)
    dumped = json.dumps([answer.model_dump(mode="json") for answer in answers], indent=1)
    return re.sub(r"\d+:\d\d:\d\d", "TIME", dumped)


@pytest.mark.parametrize("mode", ["legacy", "auto"])
@pytest.mark.parametrize("name", SERVERS)
def test_a_server_answers_alike(mnemo, name, mode):
    command, calls = SERVERS[name]
    Path("all.py").write_text(POLICY)
    proxy = [sys.executable, "-m", "mnemo_agents", "proxy", f"{Path('all.py').absolute()}:policy"]
    proxy += ["--db", Path("mnemo.db").absolute(), "--"]

    direct = asyncio.run(answers_of(command, calls, mode))
    assert asyncio.run(answers_of([*proxy, *command], calls, mode)) == direct
    assert statuses() == ["done"] * len(calls)
