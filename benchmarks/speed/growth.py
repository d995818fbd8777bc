"""The rate of admission on a large store against a small one."""

import random
import tempfile
from collections.abc import Callable, Iterator
from datetime import timedelta
from itertools import count
from typing import Any

from benchmarks.results import Options, Table, progress
from benchmarks.speed.timing import Arm, alternating, met, order_policy, proposal
from mnemo_agents import Assumption, Gate, recovery_branch
from mnemo_agents.recovery.stages import Stages

_BATCH = 200


def run(options: Options) -> Iterator[Table]:
    table = Table(
        "growth",
        [
            "What grows",
            "Small",
            "Large",
            "Small, a second",
            "Large, a second",
            "Ratio",
            "Target",
        ],
    )
    shrink, rounds, repeats = (500, 2, 5) if options.small else (1, 15, 100)
    for label, small, large, build, least in (
        ("Records, ten to a verdict", 0, 1_000_000, _many_records, 0.9),
        ("One entity's records", 10, 100_000 if options.long else 20_000, _one_entity, 0.8),
        ("Live contracts", 100, 100_000 if options.long else 10_000, _many_contracts, 0.8),
    ):
        with tempfile.TemporaryDirectory(dir=options.out) as folder:
            sizes = {"small": small and max(10, small // shrink), "large": large // shrink}
            gates = {name: Gate(order_policy(), f"{folder}/{name}.db") for name in sizes}
            arms = {
                name: build(gates[name], size, random.Random(options.seed))
                for name, size in sizes.items()
            }
            times = alternating(arms, rounds, repeats)
            for gate in gates.values():
                gate.close()
        ratio = times["small"] / times["large"]
        table.add(
            label,
            *sizes.values(),
            1 / times["small"],
            1 / times["large"],
            ratio,
            f"at least {least:g}x: {met(ratio >= least)}",
        )
    yield table


def fill(gate: Gate, size: int, make: Callable[[int], dict[str, Any]]) -> None:
    for first in range(0, size, _BATCH):
        admitted(*gate.submit_many(map(make, range(first, min(first + _BATCH, size)))))
        if first and first % 20_000 == 0:
            progress(f"{first:,} of {size:,}")


def admitted(*verdicts: Any) -> None:
    if any(verdict.outcome != "admitted" for verdict in verdicts):
        raise AssertionError("A proposal was rejected, so the wrong path was timed.")


def _many_records(gate: Gate, size: int, rng: random.Random) -> Arm:
    """Each timed proposal places a new order. Its key and its id fall anywhere in the indexes."""

    def ten_orders(key: int) -> dict[str, Any]:
        steps = [
            proposal(key, f"{(10 * key + n) * 2**60 // size:015x}")["steps"][0] for n in range(10)
        ]
        return {"key": f"k{rng.getrandbits(60)}", "steps": steps}

    fill(gate, size // 10, ten_orders)
    return lambda: admitted(
        gate.submit(proposal(rng.getrandbits(60), f"{rng.getrandbits(60):015x}"))
    )


def _one_entity(gate: Gate, size: int, rng: random.Random) -> Arm:
    """The small side moves on to a fresh entity, or the timing itself would make it large."""
    entities, keys = 400 if size <= 10 else 1, count()
    fill(gate, size * entities, lambda n: proposal(n, n // size, "amend" if n % size else "place"))

    def change() -> None:
        key = next(keys)
        admitted(gate.submit(proposal(f"new-{key}", key % entities, "amend")))

    return change


def _many_contracts(gate: Gate, size: int, rng: random.Random) -> Arm:
    """A proposal changes a watched order, and its watcher then finds it and looks at it."""
    watching = Assumption({"order:{@id}": {"state": "pending"}})
    gate.policy.contract(
        "held", watching, on=("order", "place"), scope="order:{@id}", expires=timedelta(9)
    )
    fill(gate, size, lambda n: proposal(n, n))
    recovery_branch(gate).invoke({})
    stages, keys = Stages(gate), count(1)

    def change_and_watch() -> None:
        changing = proposal(f"new-{(key := next(keys))}", rng.randrange(size), "amend")
        changing["steps"][0]["data"]["amount"] += key
        admitted(gate.submit(changing))
        if (due := stages.next_due(None)) is None:
            raise AssertionError("The change woke no watcher.")
        stages.watch(*due)

    return change_and_watch
