"""`mnemo init`: a starting policy for a module's tools, or an MCP server's."""

import re
import shlex
import shutil
from pathlib import Path
from typing import Annotated

import typer

from mnemo_agents.cli.options import Json
from mnemo_agents.cli.terminal import emit, only_rows, say
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.secrets import secret_fields

_READING = {"calculate", "count", "describe", "find", "get", "grep", "list", "lookup", "ls"}
_READING |= {"read", "search", "show", "think", "view"}
# Such a name joins two deeds, as get_or_create does, and only the first is known to read.
_JOINING = {"and", "or", "then"}
_SECRET = re.compile("passw|secret|api_?key|access_?token|card_?number|^(cvv|cvc|pin)$", re.I)

_HEAD = '''\
"""A starting policy. Each read is a guess: a tool that changes anything must be a write."""

from mnemo_agents import Policy

policy = Policy("agent")
'''
_TAIL = """
# Then, as you need them: policy.limit(...), policy.sourced(...) and @policy.check(...).
# Use it with GateMiddleware(Gate(policy)).
"""


def init(
    tools: Annotated[
        list[str],
        typer.Argument(
            metavar="TOOLS",
            help="file.py or a module, with :NAME for its list of tools; or the command that "
            "starts an MCP server, after --.",
        ),
    ],
    *,
    out: Annotated[Path | None, typer.Option(help="A new file, or else it is printed.")] = None,
    json: Json = False,
) -> None:
    """Write a starting policy, with each tool as a read or a write, for you to edit."""
    with only_rows(True):
        found = _tools_of(tools)
    if not found:
        raise MnemoError(f"{tools[0]} has no tools. Name their list, as in file.py:tools.")
    rows = [_guess(*tool) for tool in found]
    lines = [
        f"policy.{row['binding']}({_literal(row['tool'])}{_options(row)})  # {row['why']}\n"
        for row in sorted(rows, key=lambda row: str(row["binding"]))
    ]
    text = "".join([_HEAD, *lines, _TAIL])
    if out is not None:
        try:
            with out.open("x", encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise MnemoError(f"{out} was not written: {error.strerror}. Change --out.") from None
    if json:
        for row in rows:
            emit(row)
    else:
        say(f"Wrote {out}. Check each line.") if out else print(text, end="")


def _tools_of(given: list[str]) -> list[tuple[str, dict[str, object], bool | None]]:
    """Each tool's name, its schema, and whether its server says that it only reads."""
    command = given if given[1:] or Path(given[0]).exists() else shlex.split(given[0])
    is_program = command and not command[0].endswith(".py") and shutil.which(command[0])
    if command[1:] or (is_program and not Path(f"{command[0]}.py").exists()):
        from mnemo_agents.hosts.mcp.upstream import listed_tools

        return [
            (tool.name, tool.inputSchema, getattr(tool.annotations, "readOnlyHint", None))
            for tool in listed_tools(command)
        ]
    from mnemo_agents.application import load_tools
    from mnemo_agents.hosts.langgraph.tools import described

    return [described(tool) for tool in load_tools(given[0])]


def _guess(name: str, schema: dict[str, object], hint: bool | None) -> dict[str, object]:
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]
    reads = words[0] in _READING and _JOINING.isdisjoint(words) if hint is None else hint
    why = "by its name" if reads else "the safe guess"
    properties = schema.get("properties")
    secret = {n for n in properties if _SECRET.search(n)} if isinstance(properties, dict) else set()
    return {
        "tool": name,
        "binding": "reads" if reads else "writes",
        "why": why if hint is None else "as its server hints",
        "secret": sorted(secret - secret_fields(schema, nested=False)),
    }


def _options(row: dict[str, object]) -> str:
    return f", secret={row['secret']!a}" if row["secret"] else ""


def _literal(name: object) -> str:
    """A server chooses its tools' names. One must become neither code nor a pattern."""
    text = ascii(re.sub(r"[*?[]", r"[\g<0>]", str(name)))
    return text if '"' in text else f'"{text[1:-1]}"'
