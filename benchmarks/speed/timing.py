"""Times arms in turns, so that a slow moment of the machine falls on all alike."""

import time
from collections.abc import Callable, Mapping
from statistics import median
from typing import Any

from mnemo_agents import Policy, Step, View

Arm = Callable[[], object]


def alternating(arms: Mapping[str, Arm], rounds: int, repeats: int) -> dict[str, float]:
    """Each arm's seconds for one call: the median, over the rounds, of its mean in a round."""
    times: dict[str, list[float]] = {name: [] for name in arms}
    for number in range(rounds + 1):
        for name in list(arms)[:: 1 if number % 2 else -1]:
            began = time.perf_counter()
            for _ in range(repeats):
                arms[name]()
            times[name].append((time.perf_counter() - began) / repeats)
    # The first round warms up.
    return {name: median(found[1:]) for name, found in times.items()}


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
