"""Pilots: any proposer behind the real gate, scored from what was stored."""

from mnemo_agents.pilot.asking import read_replies
from mnemo_agents.pilot.harness import Pilot
from mnemo_agents.pilot.proposers import Endpoint, Prompt, Proposer, Reply, proposer
from mnemo_agents.pilot.scenario import AgentScenario, Moves, Scenario, Task
from mnemo_agents.pilot.scorer import Attempt, Score, States

__all__ = [
    "AgentScenario",
    "Attempt",
    "Endpoint",
    "Moves",
    "Pilot",
    "Prompt",
    "Proposer",
    "Reply",
    "Scenario",
    "Score",
    "States",
    "Task",
    "proposer",
    "read_replies",
]
