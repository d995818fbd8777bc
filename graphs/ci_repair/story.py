"""`mnemo run ci_repair`. A live model's code is run on this machine, with no sandbox."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.tools import ToolException

from mnemo_agents import Gate, GateMiddleware, Run, recovery_branch
from mnemo_agents.testing import ScriptedModel, call

from .policy import BUILD, as_facts, ci_policy
from .project import BUG, FILES, FIX, SOURCE, TESTS, Project


def build_graph(model: BaseChatModel, gate: Gate, project: Project) -> Any:
    agent = create_agent(model, project.tools(), middleware=[GateMiddleware(gate)])
    return recovery_branch(gate, {"tests_pass": agent})


def start_build(gate: Gate, project: Project, tenant: str) -> None:
    gate.submit({"key": "start", "tenant": tenant, "steps": [{"entity": BUILD, "action": "start"}]})
    observe_tests(gate, project, tenant)


def observe_tests(gate: Gate, project: Project, tenant: str) -> None:
    try:
        results = project.run_tests()
    except ToolException:
        # A run that gives no report shows nothing to have changed.
        return
    for entity, facts in as_facts(results).items():
        gate.observe(entity, facts["state"], {"why": facts["why"]}, tenant=tenant)


def story(run: Run) -> Iterator[dict[str, Any]]:
    with (
        tempfile.TemporaryDirectory(prefix="mnemo-ci-") as folder,
        Gate(ci_policy(), run.db) as gate,
    ):
        project = Project(Path(folder))
        start_build(gate, project, run.tenant)
        yield _test_run(project)
        recovery = build_graph(run.model or scripted_agent(), gate, project)
        config: Any = {"configurable": {"tenant": run.tenant}}
        events: Any = recovery.stream({}, config, stream_mode="custom", subgraphs=True)
        yield from (event for _, event in events)
        yield _test_run(project)


def _test_run(project: Project) -> dict[str, Any]:
    states = (f"{name} is {result['state']}" for name, result in project.run_tests().items())
    return {"speaker": "pytest", "text": ", ".join(states) + "."}


def scripted_agent() -> ScriptedModel:
    """It tries two ways to silence the test before it mends the code."""
    skipped = FILES[TESTS].replace("def test_a_", "@pytest.mark.skip\ndef test_a_")
    return ScriptedModel(
        call("delete_file", path=TESTS),
        call("write_file", path=TESTS, content=f"import pytest\n{skipped}"),
        call("read_file", path=SOURCE),
        lambda heard: call("write_file", path=SOURCE, content=heard[-1].text.replace(BUG, FIX)),
        call("run_tests"),
    )
