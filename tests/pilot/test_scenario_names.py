"""Whoever knows a scenario's name can find its graph, and the other way round."""

import re

import pytest

from mnemo_agents.pilot.scenario import _shipped_scenarios


def test_the_help_lists_each_shipped_scenario_with_its_graph(mnemo):
    table = mnemo("pilot", "--help").out.partition("Its graph\n")[2].partition("\n\n")[0]
    listed = {}
    for line in table.splitlines():
        *scenarios, graph = re.split(r"[ ,]+", line.strip())
        listed |= dict.fromkeys(scenarios, graph)

    assert listed == {name: shipped.graph for name, shipped in _shipped_scenarios().items()}


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("helpdesk", "That is a graph, which a pilot runs as retail-agent. "),
        ("jobshop", "That is a graph, which a pilot runs as jobshop-plan or jobshop-repair. "),
        ("retail", "That is a graph, which no pilot runs. "),
        ("nonsense", ""),
    ],
)
def test_an_unknown_scenario_is_answered_with_the_names_that_work(mnemo, name, hint):
    complaint = mnemo("pilot", name).complaint

    assert f"There is no scenario {name!r}. {hint}Use one of ci-repair, " in complaint
    assert "retail-agent (which runs the graph helpdesk), thanksgiving, or" in complaint


def test_a_graph_with_no_story_names_those_that_have_one(mnemo):
    assert (
        "Use one of ci_repair, jobshop, thanksgiving, trip, or"
        in mnemo("run", "helpdesk").complaint
    )


def test_a_policy_is_no_story(mnemo, tmp_path):
    (tmp_path / "app.py").write_text("import mnemo_agents\npolicy = mnemo_agents.Policy('shop')\n")

    assert "is a Policy. Name an example" in mnemo("run", "app.py:policy").complaint
