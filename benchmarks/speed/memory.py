"""The commands' peak memory at ten times the input, and what a cold start loads."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.results import Options, Table, progress
from benchmarks.speed.timing import met, order_policy, proposal
from mnemo_agents import Gate

_HEAVY = {"langgraph", "langchain", "langchain_core", "openai", "anthropic"}
# It reports on itself, since a child's ru_maxrss starts at its parent's size.
_MEASURED = (
    "import sys; {code}\n"
    "peak = open('/proc/self/status').read().partition('VmHWM:')[2].split()[0]\n"
    "print(peak, *{{name.split('.')[0] for name in sys.modules}}, file=sys.stderr)"
)
_COMMAND = "from mnemo_agents.cli import main; assert main(sys.argv[1:]) == 0"


def run(options: Options) -> Iterator[Table]:
    table = Table(
        "memory", ["Command", "Input", "MiB", "MiB at ten times", "Ratio", "Flat (under 1.1x)"]
    )
    records, conversations = (
        (50, 2) if options.small else (10_000, 200) if options.long else (2000, 50)
    )
    with tempfile.TemporaryDirectory(dir=options.out) as name:
        folder = Path(name)
        for times in (1, 10):
            with Gate(order_policy(), folder / f"{times}.db") as gate:
                for first in range(0, records * times, records):
                    gate.submit_many(proposal(n, n) for n in range(first, first + records))
            (folder / f"{times}.jsonl").write_text(_conversation() * conversations * times)
        policy = "benchmarks.speed.timing:order_policy"
        for command, size, arguments in (
            ("verify", f"{records:,} records", ["--db", f"{folder}/{{}}.db"]),
            ("log", f"{records:,} records", ["--db", f"{folder}/{{}}.db"]),
            ("replay", f"{conversations} conversations", [policy, f"{folder}/{{}}.jsonl"]),
        ):
            progress(command)
            small, large = (
                _measure(_COMMAND, command, *(a.format(n) for a in arguments))[0] for n in (1, 10)
            )
            table.add(command, size, small, large, large / small, met(large < 1.1 * small))
    yield table

    starts = Table("start", ["", "Seconds", "LangGraph or an SDK loaded"])
    for label, given in (
        ("mnemo --help", [_COMMAND, "--help"]),
        ("import Gate", ["from mnemo_agents import Gate"]),
    ):
        began = time.perf_counter()
        loaded = _measure(*given)[1] & _HEAVY
        starts.add(label, time.perf_counter() - began, ", ".join(sorted(loaded)) or "none")
    yield starts


def _measure(code: str, *arguments: str) -> tuple[float, set[str]]:
    command = [sys.executable, "-c", _MEASURED.format(code=code), *arguments]
    environment = {name: value for name, value in os.environ.items() if name != "MNEMO_DB"}
    ran = subprocess.run(
        command,
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        check=True,
    )
    peak, *modules = ran.stderr.splitlines()[-1].split()
    return int(peak) / 1024, set(modules)


def _conversation() -> str:
    call = {"name": "place_order", "arguments": json.dumps({"order_id": "1", "amount": 40})}
    messages = [
        {"role": "user", "content": "Some words. " * 2000},
        {"role": "assistant", "tool_calls": [{"id": "c", "function": call}]},
        {"role": "tool", "tool_call_id": "c", "content": "placed"},
    ]
    return json.dumps(messages) + "\n"
