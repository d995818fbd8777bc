"""A call late in a long thread costs what an early one does, and sees the same things."""

import copy
import json
import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from mnemo_agents import CallRejected, Gate, Policy, conversation, gated
from mnemo_agents.gate import committer_of
from mnemo_agents.model.conversation import Note
from mnemo_agents.model.recollection import History
from mnemo_agents.store.session import Session
from tests.store.test_growth import counting_engine

FORMATS = Path(__file__).parents[1] / "store" / "formats"


class Thread:
    """A conversation that looks orders up, each of which is remembered under its own name."""

    def __init__(self, location, check=None):
        policy = Policy("desk")
        policy.reads("look_up", remembers=lambda given, result: {"last": result, result: True})
        policy.writes("refund")
        if check:
            policy.check("refund")(check)
        else:
            policy.sourced("refund", "order")
        self.gate = Gate(policy, location)

        @gated(self.gate)
        def look_up(number: int) -> str:
            return f"W{number}"

        @gated(self.gate)
        def refund(order: str) -> str:
            return "Refunded."

        self._look_up, self._refund = look_up, refund

    def grow(self, numbers):
        for number in numbers:
            with conversation("t", said=[f"Look up the order of day {number}."]):
                self._look_up(number)

    def refunds(self, order):
        with conversation("t", said=["Refund it."]):
            try:
                self._refund(order)
            except CallRejected:
                return False
        return True

    def saw(self):
        verdicts = [verdict for verdict in self.gate.log.verdicts() if verdict.saw]
        return next(iter(verdicts[-1].saw.values()))


def last_call(call, view):
    return bool(call.history) and call.history[-1].result == call.args["order"]


def remembered(call, view):
    memory = call.memory
    return (
        bool(memory)
        and "W0" in memory
        and "W" not in memory
        and memory["last"] == call.args["order"]
    )


@pytest.mark.parametrize("check", [last_call, remembered, None])
def test_a_call_takes_as_many_steps_in_a_long_thread(tmp_path, check):
    engine, count = counting_engine(tmp_path / "db")
    thread, steps = Thread(engine, check), []
    for start, end in ((0, 20), (20, 200)):
        thread.grow(range(start, end))
        count[0] = 0
        assert thread.refunds(f"W{end - 1}")
        steps.append(count[0])
    engine.dispose()
    assert 0 < steps[1] <= steps[0] * 1.05


@pytest.mark.parametrize(("order", "is_sourced"), [("W0", True), ("W7x", False)])
def test_an_old_or_a_missing_source_fetches_no_more_rows(url, monkeypatch, order, is_sourced):
    thread, fetched, fetch = Thread(url), [], Session.all

    def counting(*args, **kwargs):
        rows = fetch(*args, **kwargs)
        fetched[-1] += len(rows)
        return rows

    with thread.gate:
        # The first refund is left out, since the user's words are new to the log then.
        for start, end in ((0, 10), (10, 20), (20, 60)):
            thread.grow(range(start, end))
            fetched.append(0)
            with monkeypatch.context() as patch:
                patch.setattr(Session, "all", counting)
                assert thread.refunds(order) == is_sourced
    assert 0 < fetched[2] <= fetched[1]


def test_a_verdict_keeps_only_the_memory_that_was_read(url):
    thread = Thread(url, remembered)
    with thread.gate:
        thread.grow(range(5))
        assert thread.refunds("W4")
        assert not thread.refunds("W3")
        assert thread.saw() == {"memory": {"W0": True, "last": "W4"}}


def is_in_dumped_memory(call, view):
    return call.args["order"] in json.dumps(call.memory)


def yields_whether_it_is_in_dumped_memory(call, view):
    yield None
    yield is_in_dumped_memory(call, view)


@pytest.mark.parametrize("check", [is_in_dumped_memory, yields_whether_it_is_in_dumped_memory])
def test_a_check_may_take_the_memory_for_a_dict(check):
    thread = Thread("sqlite://", check)
    with thread.gate:
        thread.grow(range(3))
        assert (thread.refunds("W1"), thread.refunds("W7")) == (True, False)


def test_an_old_note_of_format_2_is_never_filtered_out(url):
    with Gate(Policy("desk"), url) as gate:
        committer = committer_of(gate)
        for number, tokens in enumerate(["0a1b/", "3:wanted::", *["3:other::"] * 15]):
            note = Note("t", str(number), "look_up", tokens=tokens)
            committer.write(lambda transaction, note=note: transaction.keep("acme", note))
        with committer.store.snapshot("acme") as reader:
            found = [note.tokens for note in reader.sources("t", ["%wanted%"])]
    assert found[10:] == ["3:wanted::", "0a1b/"]


def test_what_a_check_keeps_is_as_it_stood_then(url):
    kept = []
    thread = Thread(url, lambda call, view: kept.extend([call.history, call.memory]))
    with thread.gate:
        thread.grow(range(25))
        assert thread.refunds("W1")
        thread.grow([99])
    history, memory = kept[-2:]
    assert [past.result for past in history] == [f"W{number}" for number in range(25)]
    assert memory == {"last": "W24", **{f"W{number}": True for number in range(25)}}


def test_a_name_that_a_repeated_read_has_dropped_has_its_earlier_value(url):
    with Gate(Policy("desk"), url) as gate:
        committer = committer_of(gate)
        for key, memory in [("a", {"user": 1}), ("b", {"user": 2}), ("b", {"other": 3})]:
            note = Note("t", key, "look_up", memory=memory)
            committer.write(lambda transaction, note=note: transaction.keep("acme", note))
        with committer.store.snapshot("acme") as reader:
            assert reader.memory("t")["user"] == 1
            assert reader.memory("t") == {"user": 1, "other": 3}
            assert not reader.memory("another")
        with committer.store.snapshot("another") as reader:
            assert "user" not in reader.memory("t")


def test_an_older_store_has_its_memory_indexed(tmp_path):
    path = tmp_path / "db"
    path.write_bytes((FORMATS / "2.sqlite").read_bytes())
    with closing(sqlite3.connect(path)) as old, old:
        for key, memory in [("a", '{"user":"ann","plan":"gold"}'), ("b", '{"user":"bob"}')]:
            old.execute(
                "INSERT INTO mnemo_notes (tenant, thread, key, tool, status, by_model, memory) "
                "VALUES ('acme', 'old', ?, 'look_up', 'done', 0, ?)",
                (key, memory),
            )
    with Gate(Policy("desk"), path) as gate, committer_of(gate).store.snapshot("acme") as reader:
        memory = reader.memory("old")
        assert (memory["user"], memory["plan"]) == ("bob", "gold")


def test_a_history_answers_as_a_list_does():
    chance = random.Random(0)
    bounds = [None, *range(-8, 9)]
    for _ in range(3000):
        items = list(range(chance.randrange(7)))
        history = History(reversed(items))
        part = slice(chance.choice(bounds), chance.choice(bounds), chance.choice([None, 2, -1, -2]))
        assert history[part] == items[part]
        index = chance.randrange(-8, 8)
        if -len(items) <= index < len(items):
            assert history[index] == items[index]
        else:
            with pytest.raises(IndexError):
                history[index]
        assert (bool(history), list(reversed(history))) == (bool(items), items[::-1])
        assert (len(history), list(history), repr(history)) == (len(items), items, repr(items))
        assert items == history == copy.copy(history) != [*items, 0]
