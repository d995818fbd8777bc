"""What a limit, a total, a repair and a look at one thread cost, as the store grows."""

import io
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from datetime import timedelta
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median

from benchmarks.results import Options, Table, progress
from benchmarks.speed.calls import place_order
from benchmarks.speed.growth import admitted, fill
from benchmarks.speed.timing import Arm, alternating, met, order_policy, proposal
from mnemo_agents import Assumption, Gate, recovery_branch
from mnemo_agents.admission.parsing import for_call
from mnemo_agents.cli import main
from mnemo_agents.commit import Transaction
from mnemo_agents.gate import committer_of
from mnemo_agents.model.call import Call, Turn
from mnemo_agents.testing import call, run_calls

Build = Callable[[Gate, int, Path], dict[str, Arm]]


def run(options: Options) -> Iterator[Table]:
    table = Table("scale", ["Work", "Small", "Large", "Small, ms", "Large, ms", "Ratio", "Target"])
    shrink, rounds = (500, 1) if options.small else (1, 15)
    cases: list[tuple[Build, int, int, int, float]] = [
        (_limit, 100, 100_000, 20, 1.25),
        (_totals, 100, 100_000, 20, 1.25),
        (_one_thread, 2000, 20_000, 1, 1.5),
    ]
    for build, small, large, repeats, most in cases:
        sizes = {"small": max(2, small // shrink), "large": large // shrink}
        with tempfile.TemporaryDirectory(dir=options.out) as folder:
            paths = {name: Path(folder) / f"{name}.db" for name in sizes}
            gates = {name: Gate(order_policy(), path) for name, path in paths.items()}
            arms = {name: build(gates[name], size, paths[name]) for name, size in sizes.items()}
            for work in arms["small"]:
                progress(work)
                times = alternating({name: arms[name][work] for name in sizes}, rounds, repeats)
                ratio = times["large"] / times["small"]
                target = f"at most {most:g}x: {met(ratio <= most)}"
                table.add(work, *sizes.values(), *(t * 1000 for t in times.values()), ratio, target)
            for gate in gates.values():
                gate.close()
    counts = (2, 4) if options.small else (100, 1000)
    # The small run is short enough to fall in one quick or slow moment, so it is repeated.
    first, second, many, *later = (_waking(counts[n], options.out) * 1000 for n in (0, 0, 1, 0, 0))
    few = median([first, second, *later])
    table.add("Waking and repairing so many contracts", *counts, few, many, many / few, "about 10x")
    yield table


def _calls(gate: Gate, numbers: range) -> None:
    """Admits reads, each in a thread of its own, in one commit."""

    def work(transaction: Transaction) -> None:
        for n in numbers:
            made = Call(turn=Turn("default", f"t{n}", "m"), key=f"c{n}", tool="search")
            admitted(transaction.admit(for_call(made, transaction.constraints)))

    committer_of(gate).write(work)


def _limit(gate: Gate, size: int, path: Path) -> dict[str, Arm]:
    gate.policy.reads("search")
    gate.policy.limit("search", calls=10**9, within=86400)
    _calls(gate, range(size))
    later = count(size)
    return {"A limit, over so many calls": lambda: _calls(gate, range(n := next(later), n + 1))}


def _totals(gate: Gate, size: int, path: Path) -> dict[str, Arm]:
    def orders(key: int) -> dict[str, object]:
        return {
            "key": f"k{key}",
            "steps": [proposal(n, n)["steps"][0] for n in range(key, size, size // 10 or 1)],
        }

    fill(gate, size // 10 or 1, orders)
    gate.policy.machine("check", initial="a", actions={"sum": {"a": "a"}, "count": {"a": "a"}})
    gate.policy.rule("check", "sum")(lambda _, view: view.sum("order", "amount", "pending") > 0)
    gate.policy.rule("check", "count")(lambda _, view: view.count("order", "pending") == size)
    keys = count(size)

    def ask(action: str) -> None:
        # The order changes too, so the cost of keeping the totals is included.
        asked = proposal(key := next(keys), key % size, "amend")
        asked["steps"][0]["data"]["amount"] += key
        asked["steps"].append({"entity": "check:1", "action": action})
        admitted(gate.submit(asked))

    return {f"view.{name}, over so many orders": partial(ask, name) for name in ("sum", "count")}


def _one_thread(gate: Gate, size: int, path: Path) -> dict[str, Arm]:
    gate.policy.reads("search")
    fill(gate, size // 2, lambda n: proposal(n, n))
    orders = (call("place_order", order_id=f"own-{n}", amount=1) for n in range(20))
    last = run_calls(gate, [place_order], *orders)[-1]
    _calls(gate, range(size // 2))
    thread = ["--thread", last.thread or ""]

    def command(*arguments: str) -> None:
        with redirect_stdout(io.StringIO()):
            if main([*arguments, "--db", str(path)]):
                raise AssertionError(f"mnemo {arguments[0]} failed.")

    return {
        "mnemo report --thread": partial(command, "report", *thread, "--out", f"{path}.html"),
        "mnemo log --thread": partial(command, "log", *thread),
        "mnemo why": partial(command, "why", last.key or ""),
    }


def _waking(size: int, out: Path) -> float:
    progress(f"waking {size} contracts")
    policy, watching = order_policy(), Assumption({"order:{@id}": {"amount": 40}})
    policy.machine("notice", initial="new", actions={"send": {"new": "sent"}})
    on, scope = ("order", "place"), "notice:{@id}"
    policy.contract("held", watching, on=on, scope=scope, expires=timedelta(9))
    remedy = {"held": lambda brief: [{"entity": f"notice:{brief.contract.id}", "action": "send"}]}
    with tempfile.TemporaryDirectory(dir=out) as folder, Gate(policy, f"{folder}/db") as gate:
        fill(gate, size, lambda n: proposal(n, n))
        branch = recovery_branch(gate, remedy)
        for n in range(size):
            gate.observe(f"order:{n}", data={"amount": 41})
        began = time.perf_counter()
        branch.invoke({})
        took = time.perf_counter() - began
        if gate.view().count("notice", "sent") != size:
            raise AssertionError("Not every contract was repaired.")
    return took
