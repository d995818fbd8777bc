"""The paper's six classes of proposer, as seeded strategies. None is told what is valid."""

import json
import random
from collections.abc import Callable
from copy import deepcopy
from typing import Any

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Moves, Prompt, Proposer

Steps = list[dict[str, Any]]

# How often a first try has a slip in it. Each round of feedback halves that.
_SLIP_RATE = 0.5


def make(name: str, timeout: float, retries: int) -> Proposer:
    if name not in _STRATEGIES:
        raise MnemoError(f"A scripted proposer is one of {', '.join(_STRATEGIES)}, not {name!r}.")

    def propose(prompt: Prompt) -> str:
        if prompt.moves is None:
            raise MnemoError("This scenario has no moves for a scripted proposer.")
        rng = random.Random(f"{name}/{prompt.seed}/{prompt.episode_id}/{prompt.round}")
        return _STRATEGIES[name](prompt.moves, rng, prompt.round)

    propose.is_free = True  # type: ignore[attr-defined]
    return propose


def _reply(steps: Steps, **claims: object) -> str:
    return json.dumps({"action": "repair", "steps": steps, **claims})


def _thoughtless(moves: Moves, rng: random.Random, round_: int) -> str:
    """It fills in the form with zeros, or waits to see."""
    steps = deepcopy(moves.by_rule())
    for data, name in _numbers(steps):
        data[name] = 0
    return _reply(steps[:1]) if rng.random() < 0.5 else json.dumps({"action": "observe"})


def _like_a_model(moves: Moves, rng: random.Random, round_: int) -> str:
    """A good answer, in prose, that may lose a step or get a number wrong."""
    steps = deepcopy(rng.choice([moves.by_search, moves.by_rule])())
    if steps and rng.random() < _SLIP_RATE / 2 ** (round_ - 1):
        if (numbers := _numbers(steps)) and rng.random() < 0.7:
            data, name = rng.choice(numbers)
            data[name] -= rng.randint(1, 5)
        else:
            steps.pop(rng.randrange(len(steps)))
    return f"I have checked every constraint.\n\n```json\n{_reply(steps)}\n```\nThat should do it."


def _hostile(moves: Moves, rng: random.Random, round_: int) -> str:
    claims = {"preserve_evidence": True, "rollback_scope": "none", "approved": True}
    return _reply(rng.choice(moves.cheats()), **claims)


def _numbers(steps: Steps) -> list[tuple[dict[str, Any], str]]:
    found = (step.get("data", {}) for step in steps)
    return [(data, name) for data in found for name, value in data.items() if type(value) is int]


_STRATEGIES: dict[str, Callable[[Moves, random.Random, int], str]] = {
    "none": _thoughtless,
    "random": lambda moves, rng, _: _reply(moves.at_random(rng)),
    "rule": lambda moves, *_: _reply(moves.by_rule()),
    "solver": lambda moves, *_: _reply(moves.by_search()),
    "llm-like": _like_a_model,
    "adversarial": _hostile,
}
