"""A timeline says in plain words what an operator has undone, halted or erased."""

import html
import re

import pytest

from mnemo_agents import Policy, conversation, gated
from mnemo_agents.testing import throwaway_gate


def lines_of(gate):
    """The text of each line of the timeline, without its time."""
    lines = []
    for line in re.findall(r"</time>(.*?)</summary>", gate.log.timeline()._repr_html_()):
        lines.append(" ".join(html.unescape(re.sub(r"<[^>]+>", " ", line)).split()))
    return lines


@pytest.fixture
def undone():
    def book(city: str) -> str:
        return "Booked."

    def cancel(city: str) -> None: ...

    policy = Policy("travel")
    policy.writes("book", undo=cancel)
    with throwaway_gate(policy) as gate:
        with conversation("t1"):
            gated(gate, book)("<i>Rome")
        gate.undo("t1", by="ann")
        yield gate


def test_an_undo_names_the_write_that_it_takes_back(undone):
    assert lines_of(undone) == [
        "book admitted undone city=<i>Rome",
        "undo admitted book city=<i>Rome",
    ]


def test_an_erasure_names_its_operator_and_leaves_nothing_of_an_undone_write(undone):
    undone.erase(thread="t1", by="dpo")

    lines = lines_of(undone)
    assert lines[-1] == "erasure Erased by dpo"
    assert [line for line in lines if "Rome" in line] == []


def test_a_halt_and_its_lifting_name_their_operators(undone):
    undone.halt(by="<b>ann")
    undone.lift_halt(by="bo")

    assert lines_of(undone)[-2:] == ["halt Halted by <b>ann", "halt Lifted by bo"]
