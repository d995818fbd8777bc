"""Times arms in turns, so that a slow moment of the machine falls on all alike."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from statistics import fmean, median
from typing import Any

from mnemo_agents import Policy, Step, View

Arm = Callable[[], object]


@dataclass(frozen=True)
class Timing:
    """How long one call of an arm takes."""

    # The median, over the rounds, of its mean in a round.
    seconds: float
    # The p50 and the p99 of single calls, in milliseconds.
    percentiles: tuple[float, float]


def measure(arms: Mapping[str, Arm], rounds: int, repeats: int) -> dict[str, Timing]:
    """Time every call of each arm, which makes `repeats` of them in each of its turns."""
    turns: dict[str, list[list[float]]] = {name: [] for name in arms}
    for number in range(rounds + 1):
        for name in list(arms)[:: 1 if number % 2 else -1]:
            latencies = []
            for _ in range(repeats):
                began = time.perf_counter()
                arms[name]()
                latencies.append(time.perf_counter() - began)
            # The first round warms up.
            if number > 0:
                turns[name].append(latencies)
    return {
        name: Timing(median(map(fmean, timed)), percentiles(chain.from_iterable(timed)))
        for name, timed in turns.items()
    }


def alternating(arms: Mapping[str, Arm], rounds: int, repeats: int) -> dict[str, float]:
    """Each arm's seconds for one call: the median, over the rounds, of its mean in a round."""
    return {name: timing.seconds for name, timing in measure(arms, rounds, repeats).items()}


def percentiles(seconds: Iterable[float]) -> tuple[float, float]:
    """The p50 and the p99 of these times, by nearest rank, in milliseconds."""
    ordered = sorted(seconds)
    p50, p99 = (ordered[math.ceil(share * len(ordered)) - 1] for share in (0.5, 0.99))
    return p50 * 1000, p99 * 1000


def met(holds: bool) -> str:
    return "met" if holds else "missed"


def order_policy() -> Policy:
    policy = Policy("bench")
    actions = {"place": {"new": "pending"}, "amend": {"pending": "pending"}}
    policy.machine("order", initial="new", actions=actions, states=["shipped"])
    policy.writes("place_order", entity="order:{order_id}", action="place")

    @policy.rule("order")
    def positive(step: Step, view: View) -> bool:
        return bool(step.data["amount"] > 0)

    return policy


def proposal(key: object, order: object, action: str = "place", **more: Any) -> dict[str, Any]:
    step = {"entity": f"order:{order}", "action": action, "data": {"amount": 40}}
    return {"key": f"k{key}", "steps": [step], **more}
