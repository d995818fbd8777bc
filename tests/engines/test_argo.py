"""An exported plan, whose tasks' commands are run in order against a real service."""

import json
import random
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import yaml

from benchmarks.servers import installed
from mnemo_agents import Log
from tests.support.shop import step

TOKEN = "argo-0123456789abcdef"
HOSTILE = "{{workflow.name}} $(MNEMO_TOKEN) `id`; '\"\n- a: *b"
POLICY = f"{Path(__file__).parents[1] / 'support' / 'shop.py'}:shop_policy"
STEPS = [
    step("order:1", "place", {"amount": 60, "note": HOSTILE}),
    step("order:2", "place", {"amount": 30}, depends_on=[0]),
    step("order:1", "ship"),
    step("order:3", "place", {"amount": 999}),
    step("order:3", "ship"),
]


@pytest.fixture
def service(mnemo):
    Path("tokens.json").write_text(
        json.dumps([{"token": TOKEN, "tenant": "acme", "rights": ["propose"]}])
    )
    words = "serve", POLICY, "--port", "0", "--tokens", "tokens.json", "--json"
    with subprocess.Popen(
        [sys.executable, "-m", "mnemo_agents", *words], stdout=subprocess.PIPE
    ) as server:
        yield json.loads(server.stdout.readline())["url"]
        server.terminate()


def exported(mnemo, *options):
    Path("plan.json").write_text(
        json.dumps({"key": HOSTILE.replace("\n", ""), "steps": STEPS}), "utf-16"
    )
    return mnemo("export", "argo", POLICY, "plan.json", *options).out


def test_a_retried_task_commits_once_and_a_rejected_step_fails_its_task(mnemo, service):
    text = exported(mnemo, "--url", service)
    plan, template = yaml.safe_load(text)["spec"]["templates"]
    tasks, statuses = {task["name"]: task for task in plan["dag"]["tasks"]}, {}
    container, before = template["container"], {n: t["dependencies"] for n, t in tasks.items()}
    settings = {variable["name"]: variable.get("value", TOKEN) for variable in container["env"]}
    for name in TopologicalSorter(before).static_order():
        if all(statuses.get(earlier) == [0, 0] for earlier in before[name]):
            (given,) = tasks[name]["arguments"]["parameters"]
            words = [
                w.replace("{{inputs.parameters.step}}", given["value"])
                for w in container["command"]
            ]
            run = {"env": settings | {"PATH": str(Path(sys.executable).parent)}}
            statuses[name] = [subprocess.run(words, **run).returncode for _ in "12"]

    assert list(before.values()) == [[], ["step-0"], ["step-0"], [], ["step-3"]]
    assert statuses == {**{f"step-{n}": [0, 0] for n in range(3)}, "step-3": [1, 1]}
    assert (text.count("{{"), "$(" in text) == (1, False)
    with Log("mnemo.db") as log:
        first, second, _ = sorted(log.records(tenant="acme"), key=lambda r: (r.action, r.entity))
    assert (first.data["note"], second.depends_on, second.group) == (
        HOSTILE,
        (first.id,),
        first.group,
    )


def test_a_step_that_the_policy_lacks_is_not_exported(mnemo):
    Path("plan.json").write_text(json.dumps([step("order:1", "burn")]))
    assert "no action 'burn'" in mnemo("export", "argo", POLICY, "plan.json").complaint


def export_orders(mnemo, count, note_bytes):
    noise = random.Random(0)
    steps = [
        step(f"order:{n}", "place", {"amount": 0, "note": noise.randbytes(note_bytes).hex()})
        for n in range(count)
    ]
    Path("plan.json").write_text(json.dumps(steps))
    return mnemo("export", "argo", POLICY, "plan.json", "--json")


@pytest.mark.parametrize(("count", "note_bytes"), [(10, 20_000), (300, 500)])
def test_a_workflow_with_no_room_for_its_status_is_refused(mnemo, count, note_bytes):
    """The manifest alone would be about half of the limit."""
    assert "status of its tasks" in export_orders(mnemo, count, note_bytes).complaint


@pytest.mark.parametrize(
    ("count", "note_bytes", "warns"), [(100, 10, False), (1000, 0, True), (100, 400, True)]
)
def test_a_workflow_that_only_an_outage_would_fill_is_exported_with_a_warning(
    mnemo, caplog, count, note_bytes, warns
):
    manifest = json.loads(export_orders(mnemo, count, note_bytes).out)

    assert len(manifest["spec"]["templates"][0]["dag"]["tasks"]) == count
    assert ("nodeStatusOffLoad" in caplog.text) == warns


@pytest.mark.deploy
def test_argo_lints_the_workflow(mnemo):
    text, lint = exported(mnemo), [installed("argo"), "lint", "--offline", "workflow.yaml"]
    statuses = []
    for version in (text, text.replace("- step-3", "- step-9")):
        Path("workflow.yaml").write_text(version)
        statuses.append(subprocess.run(lint).returncode)

    assert statuses == [0, 1]
