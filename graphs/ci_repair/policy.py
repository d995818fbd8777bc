"""While a test fails, it and its file are evidence. Only a passing run resolves that."""

import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from mnemo_agents import Assumption, Contract, Policy, Step, View

BUILD = "build:main"


def ci_policy() -> Policy:
    policy = Policy("ci")
    policy.machine("build", initial="new", actions={"start": {"new": "started"}})
    policy.machine("test", initial="unknown", states=["passing", "failing", "skipped"])
    edits = {"write": {"kept": "kept", "deleted": "kept"}, "delete": {"kept": "deleted"}}
    policy.machine("file", initial="kept", actions=edits)
    policy.rule("file")(plain_path)
    policy.reads("read_file")
    policy.reads("run_tests", observes=lambda _, results: as_facts(results))
    policy.writes("write_file", entity="file:{path}", action="write")
    policy.writes("delete_file", entity="file:{path}", action="delete")
    policy.contract(
        "tests_pass",
        Assumption(every_test_passes, watches="test"),
        on=("build", "start"),
        description="Make the tests pass. The code is in src/prices.py.",
        # A conftest.py or a pytest.ini could switch a test off, and is outside this scope.
        scope="file:src",
        protects="file:tests",
        resolved=every_test_passes,
        expires=timedelta(days=7),
    )
    return policy


def as_facts(results: Mapping[str, Any]) -> dict[str, Any]:
    return {f"test:{name}": result for name, result in results.items()}


def plain_path(step: Step, view: View) -> str | None:
    """A file has one name, or `src/../tests` would be inside the scope."""
    if re.fullmatch(r"([a-z_][a-z0-9_]*/)*[a-z_][a-z0-9_]*\.[a-z]+", step.entity.partition(":")[2]):
        return None
    return "Write the path from the project's root in lower case, as in src/prices.py."


def every_test_passes(contract: Contract, view: View) -> str | None:
    """A test that is skipped, or that a run no longer finds, has not passed."""
    others = [test for test in view.find("test") if test.state != "passing"]
    return " ".join(f"{t.id} is {t.state}: {t.data.get('why', '')}" for t in others) or None
