"""What a call costs in a long conversation against a short one, by what its rule reads."""

import tempfile
from collections.abc import Callable, Iterator
from itertools import count, cycle

from benchmarks.results import Options, Table, progress
from benchmarks.speed.timing import Arm, measure, met
from mnemo_agents import Gate, Policy, conversation, gated

_MOST = 1.25
# The timed calls are spread over this many short threads, or they would make one long.
_SHORT_THREADS = 5


def _last_call(policy: Policy) -> None:
    policy.reads("look_up")
    policy.check("refund", name="last")(lambda call, view: call.history[-1].status == "done")


def _memory(policy: Policy) -> None:
    policy.reads("look_up", remembers=lambda arguments, result: {"order": result["order_id"]})
    policy.check("refund", name="known")(lambda call, view: "order" in call.memory)


def _sourced(policy: Policy) -> None:
    policy.reads("look_up")
    policy.sourced("refund", "order_id", by="look_up")


_RULES: dict[str, Callable[[Policy], None]] = {
    "history[-1]": _last_call,
    "memory": _memory,
    "sourced": _sourced,
}


def run(options: Options) -> Iterator[Table]:
    short, long, rounds, repeats = (2, 10, 1, 2) if options.small else (200, 2000, 10, 10)
    headings = [f"{size:,} calls, {part}" for size in (short, long) for part in ("p50", "p99")]
    table = Table("long_threads", ["The rule reads", *headings, "Ratio", "Target"])
    table.note = "Times are in milliseconds, on SQLite."
    for name, declare in _RULES.items():
        progress(name)
        policy = Policy("bench")
        policy.writes("refund")
        declare(policy)
        refunded: list[int] = []
        with (
            tempfile.TemporaryDirectory(dir=options.out) as folder,
            Gate(policy, f"{folder}/gate.db") as gate,
        ):
            arms = {
                "short": _refunding(gate, short, _SHORT_THREADS, refunded),
                "long": _refunding(gate, long, 1, refunded),
            }
            times = measure(arms, rounds, repeats)
            done = len(list(gate.log.effects("done")))
        if not done == len(refunded) == 2 * (rounds + 1) * repeats:
            raise AssertionError("Not every call had its effect.")
        ratio = times["long"].seconds / times["short"].seconds
        target = f"at most {_MOST:g}x: {met(ratio <= _MOST)}"
        table.add(name, *times["short"].percentiles, *times["long"].percentiles, ratio, target)
    yield table


def _refunding(gate: Gate, calls: int, threads: int, refunded: list[int]) -> Arm:
    """Fill threads with so many calls each, and give an arm that makes one more in each in turn."""

    @gated(gate)
    def look_up(number: int) -> dict[str, str]:
        return {"order_id": f"W{number}", "status": "delivered"}

    @gated(gate)
    def refund(order_id: str, amount: int) -> None:
        refunded.append(amount)

    names = [f"{calls}-{number}" for number in range(threads)]
    for name in names:
        with conversation(name):
            for number in range(calls):
                look_up(number)
    turns = cycle(names)
    amounts = count(1)

    def refund_the_first_order() -> None:
        # Its source is the thread's oldest result, which is the furthest to look for.
        with conversation(next(turns)):
            refund("W0", next(amounts))

    return refund_the_first_order
