import os
import sqlite3
import threading
from contextlib import closing

import pytest

from mnemo_agents import StoreError
from tests.support.agents import Host, placing
from tests.support.shop import place, shop_policy
from tests.support.workers import forked

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


@pytest.mark.parametrize("first", ["parent", "child"])
def test_no_commit_is_lost_whichever_side_closes_first(open_gate, stored, first):
    gate, to_parent, to_child = open_gate(shop_policy()), os.pipe(), os.pipe()
    gate.submit(place("before", 0))

    def child():
        if first == "child":
            gate.close()
        gate.submit(place("child 1", 0))
        os.write(to_parent[1], b"."), os.read(to_child[0], 1)
        gate.submit(place("child 2", 0))

    ended = forked(child)
    os.read(to_parent[0], 1)
    gate.submit(place("parent", 0))
    if first == "parent":
        gate.close()
    os.write(to_child[1], b".")

    assert ended() == 0
    assert len(stored().view().find("order")) == 4


def test_a_fork_amid_other_threads_work_leaves_no_lock_held(open_gate, stored, shop):
    gate, done, told = open_gate(shop.policy()), threading.Event(), []

    def busy(name):
        while not done.is_set():
            told.append(gate.submit(place(f"{name}{len(told)}", 0, tenant=name)).id)

    def child(number):
        Host("node", "sync")(gate, shop.tools, [placing(str(number), 1)]).run()

    threads = [threading.Thread(target=busy, args=name) for name in "ab"]
    # Its first use imports, and a fork must not come in the middle of that.
    child(0)
    for thread in threads:
        thread.start()
    children = [forked(lambda n=n: child(n)) for n in range(1, 4)]
    done.set()
    for thread in threads:
        thread.join()

    assert [ended() for ended in children] == [0] * 3
    assert [effect.status for effect in stored().effects()] == ["done"] * 4
    assert set(told) <= {verdict.id for verdict in stored().verdicts()}


@pytest.mark.parametrize("url", ["sqlite"], indirect=True)
def test_a_child_refuses_a_file_that_someone_else_kept_open(open_gate, tmp_path):
    gate = open_gate(shop_policy())

    def child():
        with pytest.raises(StoreError, match="such as a checkpointer's"):
            gate.submit(place("1"))

    with closing(sqlite3.connect(tmp_path / "mnemo.db")) as checkpointer:
        checkpointer.execute("SELECT * FROM mnemo_records")
        assert forked(child)() == 0
