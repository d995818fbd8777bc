"""Fingerprints that users' logs hold. These values come from a release, and must never change."""

import pytest

from mnemo_agents import Gate, Log
from tests.support import pinned

RELEASED = {
    "bare": "49ce1129bcab6074",
    "machines": "53071ce58d0cae3b",
    "loaders": "60c2879fe2419000",
    "requirements": "3d50f60e2745bd8d",
    "rules": "009cc55380be4adf",
    "bindings": "9ea88166eca06705",
    "undos": "5105f2db7beb3c20",
    "contracts": "c7d07e856dc78e28",
    "rules_on_calls": "26f5cb5237086a77",
    "other_callables": "6092a819a699b7a5",
}


@pytest.mark.parametrize("kind", RELEASED)
def test_a_policy_keeps_its_released_fingerprint(kind):
    assert getattr(pinned, kind)().fingerprint == RELEASED[kind]


def test_the_governance_record_keeps_its_shape(sqlite_url):
    with Gate(pinned.rules_on_calls(), sqlite_url) as gate:
        gate.observe("book:1", state="lost")
    with Log(sqlite_url) as log:
        (data,) = [record.data for record in log.records() if record.kind == "governance"]

    assert " ".join(data) == (
        "fingerprint version machines requirements rules invariants undos contracts bindings guards"
    )
    assert data["fingerprint"] == RELEASED["rules_on_calls"]
    assert data["machines"]["book"]["states"] == ["in", "lost", "out"]
    assert data["guards"][3]["uses"] == ["history", "memory"]
