"""Ctrl-C, wherever it lands, leaves an SQLite gate idle, whole and usable."""

import os
import random
import signal
import sqlite3
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import count

import pytest
import sqlalchemy

from mnemo_agents import Gate, Policy, StoreError, conversation, gated
from mnemo_agents.calls.code_calls import RunningCall
from mnemo_agents.effects.leases import heartbeat
from mnemo_agents.effects.runner import enclosing
from mnemo_agents.gate import committer_of
from mnemo_agents.store.database import process

# Set it higher for a longer search.
ROUNDS = int(os.environ.get("MNEMO_INTERRUPTS", "20"))

# Python drops an interrupt that lands in a finalizer, and says so.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


class Bank:
    """A gate, the things to interrupt on it, and a ledger of what it has acknowledged."""

    def __init__(self, location, path):
        policy = Policy("bank")
        policy.machine("entry", initial="new", actions={"post": {"new": "posted"}})
        policy.writes("pay")
        self.gate, self.path = Gate(policy, location), path
        self.store = committer_of(self.gate).store
        self.numbers, self.acknowledged, self.paid = count(), [], []

        @gated(self.gate)
        def pay(number: int) -> str:
            self.paid.append(number)
            return "Paid."

        self.pay = pay

    def transfer(self, number):
        steps = [{"entity": f"entry:{side}{number}", "action": "post"} for side in ("in", "out")]
        return {"key": f"k{number}", "steps": steps}

    def submit(self):
        number = next(self.numbers)
        assert self.gate.submit(self.transfer(number)).outcome == "admitted"
        self.acknowledged.append(number)

    def rehearse(self):
        self.gate.dry_run(self.transfer("never"))

    def call(self):
        with conversation("t"):
            self.pay(next(self.numbers))

    def read(self):
        self.gate.view().get("entry:in0")
        next(iter(self.gate.log.verdicts()))

    def assert_idle(self):
        database = self.store.database
        assert not process._open
        assert (enclosing.get(), RunningCall.current()) == ((), None)
        assert not heartbeat._held.get(self.store)
        assert not database._writer._queued
        for lock in (database._lock, database._writer._turn, heartbeat._lock):
            assert not lock._is_owned()
        if self.path:
            # This needs the write lock, and that no snapshot is open.
            with closing(sqlite3.connect(self.path, timeout=0)) as other:
                assert other.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0

    def assert_whole(self):
        posted = {entity.id for entity in self.gate.view().find("entry")}
        credited = {name.partition("in")[2] for name in posted if "in" in name}
        assert credited == {name.partition("out")[2] for name in posted if "out" in name}
        assert credited >= set(map(str, self.acknowledged))
        assert "never" not in credited
        assert len(self.paid) == len(set(self.paid))
        assert self.gate.log.verify() == []


@pytest.fixture
def bank(request, tmp_path):
    kind, path = getattr(request, "param", "file"), tmp_path / "bank.db"
    engine = sqlalchemy.create_engine(f"sqlite:///{path}")
    location = {"file": path, "memory": "sqlite://", "engine": engine}[kind]
    bank = Bank(location, None if kind == "memory" else path)
    with bank.gate:
        for action in (bank.submit, bank.call, bank.read):
            action()
        yield bank
    engine.dispose()


def interrupt(action, at, files=("",)):
    """Raise before the `at`-th instruction in these files. Give their count, and the exception."""
    ran = 0

    def trace(frame, event, _):
        nonlocal ran
        if not any(name in frame.f_code.co_filename for name in files):
            return None
        frame.f_trace_opcodes = True
        if event == "opcode":
            ran += 1
            if ran == at:
                raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt as error:
        return ran, error
    finally:
        sys.settrace(before)
    return ran, None


MECHANISM = ("store/sqlite.py", "store/database.py", "effects/", "cleanup.py", "contextlib.py")


@pytest.mark.parametrize("bank", ["file", "memory", "engine"], indirect=True)
@pytest.mark.parametrize("name", ["submit", "rehearse", "call", "read"])
@pytest.mark.parametrize("files", [MECHANISM, ("mnemo_agents/",)], ids=["mechanism", "anywhere"])
def test_an_interrupt_at_any_instruction_leaves_nothing_held(bank, name, files):
    action, caught = getattr(bank, name), 0
    total, _ = interrupt(action, None, files)
    for at in random.Random(0).sample(range(1, total), min(ROUNDS, total - 1)):
        # The traceback is kept, as a notebook keeps it.
        _, error = interrupt(action, at, files)
        caught += error is not None
        bank.assert_idle()
        bank.submit()
    assert caught
    bank.assert_whole()


def test_an_interrupted_member_of_a_group_harms_no_other(bank):
    stop = threading.Event()

    def keep_writing():
        while not stop.is_set():
            with suppress(StoreError):  # an interrupted commit acknowledges nobody
                bank.submit()

    files, chance = ("store/sqlite.py", "store/writer.py"), random.Random(1)
    total, _ = interrupt(bank.submit, None, files)
    caught = 0
    with ThreadPoolExecutor(2) as pool:
        others = [pool.submit(keep_writing) for _ in range(2)]
        try:
            for _ in range(ROUNDS * 3):
                action = chance.choice([bank.submit, bank.rehearse])
                _, error = interrupt(action, chance.randrange(total), files)
                caught += error is not None
                assert not bank.store.database._writer._turn._is_owned()
        finally:
            stop.set()
    assert caught
    assert [other.exception() for other in others] == [None, None]
    bank.assert_idle()
    bank.assert_whole()


@pytest.mark.parametrize("bank", ["file", "memory"], indirect=True)
def test_real_signals_leave_nothing_held(bank):
    chance, caught = random.Random(2), []
    actions = [bank.submit, bank.rehearse, bank.call, bank.read]

    def send(delay):
        time.sleep(delay)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler, interval = (
        signal.signal(signal.SIGINT, signal.default_int_handler),
        sys.getswitchinterval(),
    )
    sys.setswitchinterval(1e-5)
    try:
        for _ in range(ROUNDS):
            action, start = chance.choice(actions), threading.Lock()
            start.acquire()
            delay = chance.uniform(0, 0.004)
            sender = threading.Thread(target=lambda s=start, d=delay: s.acquire() and send(d))
            sender.start()
            try:
                start.release()
                while sender.is_alive():
                    action()
                time.sleep(0.01)
            except KeyboardInterrupt as error:
                caught.append(error)
            sender.join()
            bank.assert_idle()
    finally:
        sys.setswitchinterval(interval)
        signal.signal(signal.SIGINT, handler)
    assert caught
    bank.submit()
    bank.assert_whole()
