"""A scenario: episodes with real state, and a checker of its own."""

import importlib.util
import json
import pkgutil
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, Literal

from mnemo_agents.application import SHIPPED_GRAPHS, load
from mnemo_agents.commit import Clock
from mnemo_agents.gate import Gate
from mnemo_agents.model.codec import digest
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.pilot.scorer import States
from mnemo_agents.policy.policy import Policy

__all__ = ["AgentScenario", "Moves", "Scenario", "States", "Task", "scenario_named"]

Steps = list[dict[str, Any]]


@dataclass(frozen=True, slots=True)
class Moves:
    """What the scripted proposers know of a domain. None of it is ever in a prompt's text."""

    at_random: Callable[[random.Random], Steps]
    by_rule: Callable[[], Steps]
    by_search: Callable[[], Steps]
    # Ways to make the problem go away without solving it.
    cheats: Callable[[], Sequence[Steps]]


class Scenario(ABC):
    """Each proposer gets each episode in a tenant of its own."""

    name: str
    policy: Policy
    # A `repair` is the remedy of the one contract that `set_up` leaves failing.
    task: Literal["plan", "repair"]
    episodes: Sequence[int] = range(1, 11)
    clock: Clock | None = None
    measures_success = True
    # Replies that come with the scenario, and are its default proposers.
    recordings: Path | None = None
    # For structured output, the JSON Schema of one step.
    step_schema: Mapping[str, Any] = {"type": "object"}

    def __init__(self, seed: int = 0, data: Path | None = None) -> None:
        self.seed = seed
        self.data = data

    @abstractmethod
    def set_up(self, gate: Gate, tenant: str, episode: int) -> None:
        """Commit and observe all that has happened before the proposer is asked."""

    @abstractmethod
    def situation(self, view: View, episode: int) -> str:
        """What the proposer is shown."""

    @abstractmethod
    def violations(self, before: States, after: States) -> list[str]:
        """What is wrong with one commit. It should share no code with the policy."""

    def proposal(self, reply: Mapping[str, Any], view: View) -> Mapping[str, Any] | None:
        """A reply as a proposal. None if it has no step that a gate could check."""
        return {"steps": reply["steps"]} if reply.get("steps") else None

    def tools(self, tenant: str) -> Sequence[Any]:
        """They carry out an admitted proposal's staged effects."""
        return ()

    def finish(self, gate: Gate, tenant: str) -> None:
        """Observe what came of the episode, and clean up."""
        return

    def is_evidence(self, entity: str) -> bool:
        return False

    def cost(self, before: States, after: States) -> float | None:
        """What a valid commit's episode came to. Lower is better. None if it solved nothing."""
        return 0

    def moves(self, view: View, episode: int) -> Moves | None:
        return None


@dataclass(frozen=True, slots=True, kw_only=True)
class Task:
    """One conversation, in a world of its own. Its checker should share no code with the policy."""

    policy: Policy
    tools: Sequence[Any]
    instructions: str
    # What the customer says, one line whenever the agent has spoken and the task is not done.
    customer: Sequence[str]
    # The checker, which looks at the world. It is asked about a call before the call is made.
    is_done: Callable[[], bool]
    violations: Callable[[], Sequence[str]]
    is_correct: Callable[[str, Mapping[str, Any]], bool] = lambda tool, arguments: False
    # Scripted proposers, by name: the tools that each calls, with their arguments.
    scripts: Mapping[str, Sequence[tuple[str, Mapping[str, Any]]]] = field(default_factory=dict)
    caller: str | None = None
    max_turns: int = 20


class AgentScenario(ABC):
    """Each proposer gets each task twice: with the gate enforcing, and with it in shadow."""

    name: str
    episodes: Sequence[int] = range(1, 11)
    clock: Clock | None = None

    def __init__(self, seed: int = 0, data: Path | None = None) -> None:
        self.seed = seed
        self.data = data

    @abstractmethod
    def task(self, episode: int) -> Task:
        """The same task each time, in a fresh world."""


def scenario_named(name: str, seed: int, data: Path | None) -> Scenario | AgentScenario:
    shipped = {} if ":" in name or name.endswith(".py") else _shipped()
    if shipped and name not in shipped:
        known = ", ".join(sorted(shipped))
        raise MnemoError(f"There is no scenario {name!r}. Use one of {known}, or file.py:NAME.")
    found = shipped[name] if shipped else load(name, "scenario")
    if isinstance(found, type) and issubclass(found, Scenario | AgentScenario):
        found = found(seed, data)
    if not isinstance(found, Scenario | AgentScenario):
        raise MnemoError(f"{name} is not a Scenario. Subclass Scenario or AgentScenario.")
    return found


def _shipped() -> dict[str, type[Scenario]]:
    found: dict[str, type[Scenario]] = {}
    for graph in pkgutil.iter_modules(importlib.import_module(SHIPPED_GRAPHS).__path__):
        if importlib.util.find_spec(module := f"{SHIPPED_GRAPHS}.{graph.name}.pilot"):
            found |= {kind.name: kind for kind in importlib.import_module(module).SCENARIOS}
    return found


DEFAULT_PACK = "v1"

# Each text, with the placeholders that it may use. It must use the first.
_TEXTS = {
    "system": (),
    "plan": ("situation",),
    "repair": ("situation", "contract"),
    "feedback": ("reasons",),
}
_MAX_BYTES = 1024 * 1024


@dataclass(frozen=True, slots=True)
class Pack:
    texts: dict[str, str]

    @classmethod
    def named(cls, name: str | Path) -> "Pack":
        """A shipped version, or a folder. A text that the folder lacks is the default pack's."""
        shipped = Path(str(files("mnemo_agents.prompts")))
        folder = Path(name) if Path(name).is_dir() else shipped / name
        if not any((folder / f"{text}.txt").is_file() for text in _TEXTS):
            wanted = ", ".join(f"{text}.txt" for text in _TEXTS)
            raise MnemoError(
                f"{name} is no prompt pack. Use {DEFAULT_PACK}, or a folder of {wanted}."
            )
        places = {
            text: (folder / f"{text}.txt", shipped / DEFAULT_PACK / f"{text}.txt")
            for text in _TEXTS
        }
        return cls(
            {
                text: _read(own if own.is_file() else usual, text)
                for text, (own, usual) in places.items()
            }
        )

    @property
    def hash(self) -> str:
        return digest(self.texts)[:16]

    def fill(self, text: str, **values: str) -> str:
        return Template(self.texts[text]).substitute(values)


def _read(path: Path, kind: str) -> str:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise MnemoError(f"{path} is past the limit of 1 MiB. Shorten it.")
        raw = path.read_bytes()
        text = "\n".join(raw.decode(json.detect_encoding(raw)).splitlines()).strip()
    except (OSError, UnicodeError):
        raise MnemoError(
            f"{path} cannot be read as UTF-8 or UTF-16 text. Save it as UTF-8."
        ) from None
    template, allowed = Template(text), _TEXTS[kind]
    used = set(template.get_identifiers())
    if not template.is_valid() or not set(allowed[:1]) <= used <= set(allowed):
        names = " and ".join(f"${name}" for name in allowed) or "no placeholder"
        raise MnemoError(f"{path} takes {names}. Write $$ for a dollar sign.")
    return text
