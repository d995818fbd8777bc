"""Two ways to make transactions meet: processes that race, and a duel whose order is forced."""

import logging
import multiprocessing
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import partial
from unittest.mock import patch

import sqlalchemy

from mnemo_agents.effects import waiting
from mnemo_agents.model import instruments
from mnemo_agents.store import schema
from mnemo_agents.store.batching import BatchingSession
from mnemo_agents.store.session import Prepared
from tests.support.serial.checker import differences
from tests.support.serial.mixes import Mixes
from tests.support.serial.world import World

# A transaction that stops here has made its reads, and has no place in the log yet.
BEFORE_VERDICT = "before its verdict"
# One that stops here has its place, and nobody can see its writes yet.
BEFORE_COMMIT = "before its commit"
POINTS = (BEFORE_VERDICT, BEFORE_COMMIT)
# Only the outcome of a call that adds to its thread's notes comes here, after its verdict.
BEFORE_NOTE = "before its note"
_TABLES = {BEFORE_VERDICT: schema.verdicts, BEFORE_NOTE: schema.notes}

_PATIENCE_SECONDS = 60
# A call soon gives up on another's running tool, so that there are verdicts of both kinds.
_WAIT_SECONDS = 0.02


@contextmanager
def _stopping(point, stop):
    """Call `stop` in each transaction, when it comes to this point."""
    run = BatchingSession.run

    def stop_and_run(session, statement, *row, **values):
        if isinstance(statement, Prepared) and statement.statement.table is _TABLES[point]:
            stop()
        return run(session, statement, *row, **values)

    def hook(reached, connection):
        if reached == "before_commit":
            stop()

    if point in _TABLES:
        with patch.object(BatchingSession, "run", stop_and_run):
            yield
    else:
        with patch.object(instruments, "hooks", [hook]):
            yield


def race(url, rounds, seed, *, processes, actions):
    """Have processes play each round at once, and give their journal and their runs.

    A round is a tenant's name and its mixes. Both results are by tenant. The seed fixes the
    processes' choices, and how they interleave is up to the machine.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "psycopg"])
    with context.Manager() as manager, context.Pool(processes) as pool:
        start = manager.Barrier(processes)
        given = [
            (url, rounds, f"{seed}-{number}", actions, POINTS[number % 2], start)
            for number in range(processes)
        ]
        reports = pool.starmap(_play, given, chunksize=1)
    journals = {tenant: {} for tenant in rounds}
    runs = {tenant: [] for tenant in rounds}
    for report in reports:
        for tenant, (journal, ran) in report.items():
            journals[tenant].update(journal)
            runs[tenant] += ran
    return journals, runs


def _play(url, rounds, seed, actions, point, start):
    logging.disable()
    waiting.WAIT_SECONDS = _WAIT_SECONDS
    rng = random.Random(seed)
    pauses = random.Random(seed)

    def dawdle():
        time.sleep(pauses.uniform(0, 0.004))

    report = {}
    try:
        world = World(url, inside_tool=dawdle)
        with closing(world), _stopping(point, dawdle):
            for tenant, names in rounds.items():
                world.journal, world.runs = report[tenant] = {}, []
                mixes = Mixes(rng, world.gate.log, tenant)
                start.wait(_PATIENCE_SECONDS)
                for _ in range(actions):
                    world.perform(tenant, getattr(mixes, rng.choice(names))())
    except BaseException:
        start.abort()
        raise
    return report


@contextmanager
def tailing(log):
    """Follow the log as a user's tailer does, and give the ids that it has seen, in order."""
    records, verdicts = [], []
    stop = threading.Event()

    def catch_up():
        records.extend(log.records(after=records[-1].position if records else 0))
        verdicts.extend(log.verdicts(after=verdicts[-1].id if verdicts else None))

    def follow():
        while not stop.wait(0.02):
            catch_up()
        catch_up()

    with ThreadPoolExecutor(1) as pool:
        following = pool.submit(follow)
        try:
            yield records, verdicts
        finally:
            stop.set()
        following.result()


class Duels:
    """Two worlds on one store. One is held back while the other goes as far as it can."""

    def __init__(self, url):
        self._slow = World(url)
        self._quick = World(url)
        self.log = self._slow.gate.log
        self._server = sqlalchemy.create_engine(url, isolation_level="AUTOCOMMIT")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._slow.close()
        self._quick.close()
        self._server.dispose()

    def alone(self, tenant, *actions):
        for action in actions:
            self._quick.perform(tenant, action)

    def duel(self, tenant, slow, quick, point=BEFORE_VERDICT, visit=1):
        """Hold `slow` at a visit to a point, until `quick` has ended or waits.

        So neither sees what the other writes, unless a lock makes one wait or start again.
        """
        slowly = partial(self._slow.perform, tenant, slow)
        self.overtake(slowly, partial(self._quick.perform, tenant, quick), point, visit)

    def duel_of_outcomes(self, tenant, slow, quick, point):
        """Do as `duel` does with two calls, but have `quick` admitted, and in its tool, first."""
        is_inside, may_end = threading.Event(), threading.Event()

        def stay_inside():
            is_inside.set()
            may_end.wait(_PATIENCE_SECONDS)

        def end_the_call():
            may_end.set()
            running.result()

        with patch.object(self._quick, "inside_tool", stay_inside), ThreadPoolExecutor(1) as pool:
            running = pool.submit(self._quick.perform, tenant, quick)
            is_inside.wait(_PATIENCE_SECONDS)
            self.overtake(partial(self._slow.perform, tenant, slow), end_the_call, point)

    def overtake(self, slow, quick, point, visit=1):
        """Do as `duel` does with any two functions, and give what they give."""
        is_held, may_go = threading.Event(), threading.Event()
        own = threading.local()

        def hold():
            if hasattr(own, "visits"):
                own.visits += 1
                if own.visits == visit:
                    is_held.set()
                    may_go.wait(_PATIENCE_SECONDS)

        def perform_slowly():
            own.visits = 0
            try:
                return slow()
            finally:
                # It may have fewer visits than that.
                is_held.set()

        with (
            _stopping(point, hold),
            patch.object(waiting, "WAIT_SECONDS", _WAIT_SECONDS),
            patch.object(waiting, "OWN_WAIT_SECONDS", _WAIT_SECONDS),
            ThreadPoolExecutor(2) as pool,
        ):
            first = pool.submit(perform_slowly)
            is_held.wait(_PATIENCE_SECONDS)
            second = pool.submit(quick)
            try:
                while not (wait([second], 0.003).done or first.done() or self._is_anyone_waiting()):
                    pass
            finally:
                may_go.set()
            return first.result(), second.result()

    def differences(self, tenant):
        """Check all that has been done since the last check, which must have been this tenant's."""
        journal = self._slow.journal | self._quick.journal
        runs = self._slow.runs + self._quick.runs
        for world in (self._slow, self._quick):
            world.journal, world.runs = {}, []
        return differences(self.log, tenant, journal, runs)

    def _is_anyone_waiting(self):
        query = "SELECT count(*) FROM pg_locks WHERE NOT granted"
        with self._server.connect() as connection:
            return connection.exec_driver_sql(query).scalar() > 0
