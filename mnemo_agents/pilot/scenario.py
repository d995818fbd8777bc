"""What a pilot poses to its proposers: a scenario, and the pack of prompts that words it."""

import importlib.util
import json
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, Literal, NamedTuple

from mnemo_agents.application import SHIPPED_GRAPHS, load, plugin_names
from mnemo_agents.commit import Clock
from mnemo_agents.gate import Gate
from mnemo_agents.model.codec import digest
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.pilot.scorer import States
from mnemo_agents.policy.policy import Policy

DEFAULT_PACK = "v1"

# Each text of a pack, with the placeholders that it may use. It must use the first.
_PLACEHOLDERS = {
    "system": (),
    "plan": ("situation",),
    "repair": ("situation", "contract"),
    "feedback": ("reasons",),
}
_MAX_TEXT_BYTES = 1024 * 1024

Steps = list[dict[str, Any]]


@dataclass(frozen=True, slots=True)
class Moves:
    """What the scripted proposers know of a domain. None of it is ever in a prompt's text.

    Attributes:
        at_random: Draws steps with the generator that it is given.
        by_rule: Returns the steps that a simple rule of thumb gives.
        by_search: Returns the steps that a solver finds.
        cheats: Returns lists of steps that each make the problem go away without solving it.
    """

    at_random: Callable[[random.Random], Steps]
    by_rule: Callable[[], Steps]
    by_search: Callable[[], Steps]
    cheats: Callable[[], Sequence[Steps]]


class Scenario(ABC):
    """Episodes in which a proposer must plan or repair, with a checker that is not the gate.

    Subclass it, set `name`, `policy` and `task`, and write the three abstract methods. Each
    proposer gets each episode in a tenant of its own.

    Args:
        seed: The seed that the episodes are drawn from.
        data: The folder that `--data` names, if any.

    Attributes:
        name: Its name, which is also that of its default folder.
        policy: The policy that the gate enforces.
        task: `plan` submits a reply as a proposal. `repair` submits it as the remedy of the one
            contract that `set_up` leaves failing.
        episodes: The numbers of its episodes.
        clock: The gate's clock. None means the system's.
        measures_success: Whether `cost` says if an episode was solved.
        recordings: A file of replies that come with the scenario, and are its default proposers.
        step_schema: The JSON Schema of one step, for structured output.
    """

    name: str
    policy: Policy
    task: Literal["plan", "repair"]
    episodes: Sequence[int] = range(1, 11)
    clock: Clock | None = None
    measures_success = True
    recordings: Path | None = None
    step_schema: Mapping[str, Any] = {"type": "object"}

    def __init__(self, seed: int = 0, data: Path | None = None) -> None:
        self.seed = seed
        self.data = data

    @abstractmethod
    def set_up(self, gate: Gate, tenant: str, episode: int) -> None:
        """Commit and observe all that has happened before the proposer is asked.

        Args:
            gate: The pilot's gate.
            tenant: The episode's tenant, which is empty so far.
            episode: The episode's number.
        """

    @abstractmethod
    def situation(self, view: View, episode: int) -> str:
        """Describe an episode to the proposer.

        Args:
            view: The state that `set_up` left.
            episode: The episode's number.

        Returns:
            The text that fills `$situation` in the prompt.
        """

    @abstractmethod
    def violations(self, before: States, after: States) -> list[str]:
        """Check one commit. This should share no code with the policy.

        Args:
            before: Each entity's data and `state` before the commit, by the entity's name.
            after: The same, after the commit.

        Returns:
            A line for each thing that is wrong. With any, the commit counts as invalid.
        """

    def proposal(self, reply: Mapping[str, Any], view: View) -> Mapping[str, Any] | None:
        """Turn a reply into a proposal. By default, its `steps` are taken as they are.

        Args:
            reply: The JSON object that the proposer gave.
            view: The episode's present state.

        Returns:
            The proposal, with no key or tenant. None if it has no step that a gate could check.
        """
        if not reply.get("steps"):
            return None
        return {"steps": reply["steps"]}

    def tools(self, tenant: str) -> Sequence[Any]:
        """Supply the tools that carry out an admitted proposal's staged effects.

        Args:
            tenant: The episode's tenant.

        Returns:
            LangChain tools or functions. By default there are none.
        """
        return ()

    def finish(self, gate: Gate, tenant: str) -> None:
        """Observe what came of an episode, and clean up. It is called after an error too.

        Args:
            gate: The pilot's gate.
            tenant: The episode's tenant.
        """
        return

    def is_evidence(self, entity: str) -> bool:
        """Say whether an entity is evidence, which no proposal may change.

        Args:
            entity: The entity's name.

        Returns:
            True if a commit that changes it destroys evidence. By default nothing is evidence.
        """
        return False

    def cost(self, before: States, after: States) -> float | None:
        """Measure what an episode with a valid commit came to.

        Args:
            before: The entities before the commit.
            after: The entities at the end of the episode.

        Returns:
            The cost, where lower is better, or None if the commit solved nothing.
        """
        return 0

    def moves(self, view: View, episode: int) -> Moves | None:
        """Tell the scripted proposers how to act in an episode.

        Args:
            view: The state that `set_up` left.
            episode: The episode's number.

        Returns:
            The moves, or None if the scenario has none for scripted proposers.
        """
        return None


@dataclass(frozen=True, slots=True, kw_only=True)
class Task:
    """One conversation between an agent and a scripted customer, in a world of its own.

    `is_done`, `violations` and `is_correct` are its checker. They look at the world, and should
    share no code with the policy.

    Attributes:
        policy: The policy that the gate enforces.
        tools: The agent's tools, which act on this task's world.
        instructions: The agent's system prompt.
        customer: What the customer says: one line whenever the agent has spoken and the task is
            not done.
        is_done: Says whether the customer has what they came for.
        violations: Returns a line for each harm that has been done so far.
        is_correct: Takes a tool's name and arguments before the call is made, and says whether
            the gate ought to admit it.
        scripts: Scripted proposers by name: the tools that each calls, with their arguments.
        caller: The person on whose behalf the agent acts.
        max_turns: The most replies that the agent may give.
    """

    policy: Policy
    tools: Sequence[Any]
    instructions: str
    customer: Sequence[str]
    is_done: Callable[[], bool]
    violations: Callable[[], Sequence[str]]
    is_correct: Callable[[str, Mapping[str, Any]], bool] = lambda tool, arguments: False
    scripts: Mapping[str, Sequence[tuple[str, Mapping[str, Any]]]] = field(default_factory=dict)
    caller: str | None = None
    max_turns: int = 20


class AgentScenario(ABC):
    """Tasks for a tool-calling agent. Subclass it, set `name`, and write `task`.

    Each proposer gets each task twice: with the gate enforcing, and with it in shadow.

    Args:
        seed: The seed that the tasks are drawn from.
        data: The folder that `--data` names, if any.

    Attributes:
        name: Its name, which is also that of its default folder.
        episodes: The numbers of its tasks.
        clock: The gate's clock. None means the system's.
    """

    name: str
    episodes: Sequence[int] = range(1, 11)
    clock: Clock | None = None

    def __init__(self, seed: int = 0, data: Path | None = None) -> None:
        self.seed = seed
        self.data = data

    @abstractmethod
    def task(self, episode: int) -> Task:
        """Make the task of one episode.

        Args:
            episode: The episode's number.

        Returns:
            The same task each time, in a fresh world.
        """


def load_scenario(name: str, seed: int, data: Path | None) -> Scenario | AgentScenario:
    """Load a shipped scenario by its name, or a user's own by `file.py:NAME`."""
    if ":" in name or name.endswith(".py"):
        scenario = load(name, "scenario")
    else:
        shipped = _shipped_scenarios()
        if name not in shipped:
            raise _no_such_scenario(name, shipped)
        scenario = shipped[name].scenario
    if isinstance(scenario, type) and issubclass(scenario, Scenario | AgentScenario):
        scenario = scenario(seed, data)
    if not isinstance(scenario, Scenario | AgentScenario):
        raise MnemoError(f"{name} is not a Scenario. Subclass Scenario or AgentScenario.")
    return scenario


class _Shipped(NamedTuple):
    """A shipped scenario, and the name of the graph that it runs."""

    scenario: type[Scenario | AgentScenario]
    graph: str


def _shipped_scenarios() -> dict[str, _Shipped]:
    """Collect the `SCENARIOS` of each shipped graph that has a `pilot` module, by name.

    A scenario's name need not be its graph's: `retail-agent` is in `graphs/helpdesk/pilot.py`.
    """
    scenarios = {}
    for graph in plugin_names():
        module = f"{SHIPPED_GRAPHS}.{graph}.pilot"
        if importlib.util.find_spec(module):
            for scenario in importlib.import_module(module).SCENARIOS:
                scenarios[scenario.name] = _Shipped(scenario, graph)
    return scenarios


def _no_such_scenario(name: str, shipped: Mapping[str, _Shipped]) -> MnemoError:
    """The error for an unknown name. It lists the scenarios, and knows a graph's name for one."""
    choices = []
    for known in sorted(shipped):
        graph = shipped[known].graph
        if known.startswith(graph.replace("_", "-")):
            choices.append(known)
        else:
            choices.append(f"{known} (which runs the graph {graph})")

    sentences = [f"There is no scenario {name!r}."]
    its_scenarios = [known for known in sorted(shipped) if shipped[known].graph == name]
    if its_scenarios:
        sentences.append(f"That is a graph, which a pilot runs as {' or '.join(its_scenarios)}.")
    elif name in plugin_names():
        sentences.append("That is a graph, which no pilot runs.")
    sentences.append(f"Use one of {', '.join(choices)}, or file.py:NAME.")
    return MnemoError(" ".join(sentences))


@dataclass(frozen=True, slots=True)
class Pack:
    """A pilot's prompts: the text files of one folder, with `$placeholders` in them."""

    texts: dict[str, str]

    @classmethod
    def named(cls, name: str | Path) -> "Pack":
        """Load a shipped version, or a folder. A text that it lacks is the default pack's."""
        shipped = Path(str(files("mnemo_agents.prompts")))
        folder = Path(name) if Path(name).is_dir() else shipped / name
        if not any((folder / f"{kind}.txt").is_file() for kind in _PLACEHOLDERS):
            wanted = ", ".join(f"{kind}.txt" for kind in _PLACEHOLDERS)
            raise MnemoError(
                f"{name} is no prompt pack. Use {DEFAULT_PACK}, or a folder of {wanted}."
            )
        texts = {}
        for kind, placeholders in _PLACEHOLDERS.items():
            path = folder / f"{kind}.txt"
            if not path.is_file():
                path = shipped / DEFAULT_PACK / f"{kind}.txt"
            texts[kind] = _read_template(path, placeholders)
        return cls(texts)

    @property
    def hash(self) -> str:
        """A short hash of the texts, which is stored with each proposal."""
        return digest(self.texts)[:16]

    def fill(self, kind: str, **values: str) -> str:
        """Return one of the texts, with its placeholders filled in."""
        return Template(self.texts[kind]).substitute(values)


def _read_template(path: Path, placeholders: Sequence[str]) -> str:
    """Read one text of a pack, and check the placeholders that it uses."""
    try:
        if path.stat().st_size > _MAX_TEXT_BYTES:
            raise MnemoError(f"{path} is past the limit of 1 MiB. Shorten it.")
        raw = path.read_bytes()
        lines = raw.decode(json.detect_encoding(raw)).splitlines()
    except (OSError, UnicodeError):
        raise MnemoError(
            f"{path} cannot be read as UTF-8 or UTF-16 text. Save it as UTF-8."
        ) from None
    # Line endings must not change the pack's hash.
    text = "\n".join(lines).strip()
    template = Template(text)
    used = set(template.get_identifiers())
    required = set(placeholders[:1])
    if not template.is_valid() or not required <= used <= set(placeholders):
        names = " and ".join(f"${name}" for name in placeholders) or "no placeholder"
        raise MnemoError(f"{path} takes {names}. Write $$ for a dollar sign.")
    return text
