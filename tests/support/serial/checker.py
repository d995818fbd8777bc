"""Finds where a log differs from what its actions would have made, had they come one at a time.

It performs each action again on an empty SQLite store, in the order of the verdicts. Only one
runs at once, so no lock of PostgreSQL's has a part in the answer.
"""

import queue
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from unittest.mock import patch

from sqlalchemy import StaticPool, create_engine

from mnemo_agents.admission import draft
from mnemo_agents.effects import waiting
from mnemo_agents.store.log import store_of
from mnemo_agents.store.session import Session
from tests.support.serial.world import World

_PATIENCE_SECONDS = 60


def differences(log, tenant, journal, runs):
    """Say what is wrong with a tenant's history. After one wrong verdict, the rest means nothing.

    `journal` and `runs` are those of all the worlds that have acted for the tenant.
    """
    verdicts = list(log.verdicts(tenant=tenant))
    if lost := journal.keys() - {verdict.id for verdict in verdicts}:
        return [f"These verdicts were given, and are not in the log: {lost}"]
    if Counter(runs) != Counter(effect.idempotency_key for effect in log.effects(tenant=tenant)):
        return ["The tools that ran are not the effects of the log, once each."]

    with _Replay(tenant, journal) as replay:
        for verdict in verdicts:
            logged, alone = _essence(verdict), _essence(replay.again(verdict))
            if logged != alone:
                action = journal.get(verdict.id, verdict.proposal)
                return _contrast(f"The verdict on {action}", logged, alone)
        return _contrast("The store", _state(log, tenant), _state(replay.log, tenant))


def _contrast(subject, found, expected):
    return [
        f"{subject} has the {part} {value}, where one at a time gives {expected.get(part)}."
        for part, value in found.items()
        if value != expected.get(part)
    ]


def _essence(verdict):
    """All of a verdict but a call's key, which is made at random."""
    if verdict is None:
        return {}
    essence = {field.name: getattr(verdict, field.name) for field in fields(verdict)}
    if verdict.tool:
        del essence["key"]
    return essence


def _state(log, tenant):
    """What is left at the end, with the signals, which no verdict need have shown."""
    with store_of(log).snapshot(tenant) as reader:
        names = [contract.name for contract in log.contracts(tenant=tenant)]
        signals = {name: reader.pending(name) for name in names}
    return {
        "entities": list(log.entities(tenant=tenant)),
        "effects": {effect.id: effect.status for effect in log.effects(tenant=tenant)},
        "approvals": [approval.id for approval in log.approvals(tenant=tenant)],
        "signals": signals,
    }


class _Replay:
    """An empty store, on which each verdict is asked for again under the id that it had.

    A call has two verdicts, with others between them. So it runs in a thread, which stays inside
    its tool until the turn of its outcome.
    """

    def __init__(self, tenant, journal):
        self._tenant = tenant
        self._journal = journal
        self._engine = create_engine(
            "sqlite://", poolclass=StaticPool, connect_args={"check_same_thread": False}
        )
        self._world = World(self._engine, self._stay_inside)
        self.log = self._world.gate.log
        self._verdict = None
        # A call's thread puts an event here when it enters its tool, and None when it ends.
        self._stops = queue.SimpleQueue()
        # By an effect's id: the event that lets its tool end, and its call.
        self._running = {}
        self._pool = ThreadPoolExecutor(64)
        self._patches = [
            patch.object(draft, "new_id", lambda: self._verdict.id),
            patch.object(Session, "append", self._at_logged_position(Session.append)),
            # Nothing else runs, so a running tool would be waited for in vain.
            patch.object(waiting, "WAIT_SECONDS", 0),
            patch.object(waiting, "OWN_WAIT_SECONDS", 0),
        ]

    def __enter__(self):
        for one in self._patches:
            one.start()
        return self

    def __exit__(self, *_):
        for one in self._patches:
            one.stop()
        for leave, _call in self._running.values():
            leave.set()
        self._pool.shutdown()
        self._world.close()
        self._engine.dispose()

    def again(self, verdict):
        """Do what led to a verdict, and give the one that it gets here, if it gets any."""
        self._verdict = verdict
        if verdict.id in self._journal:
            self._world.perform(self._tenant, self._journal[verdict.id])
        elif verdict.kind == "call":
            self._begin_call(verdict)
        elif verdict.kind == "outcome":
            leave, call = self._running.pop(verdict.proposal["effect"])
            leave.set()
            self._stops.get(timeout=_PATIENCE_SECONDS)
            call.result()
        return self.log.verdict(verdict.id)

    def _at_logged_position(self, append):
        """Unrelated records may be in another order than their verdicts, and an undo goes by it."""

        def append_there(session, statement, row):
            for record in self._verdict.records:
                if record.id == row["id"]:
                    return append(session, statement, {**row, "position": record.position})
            return append(session, statement, row)

        return append_there

    def _begin_call(self, verdict):
        action = ["call", verdict.thread, verdict.tool, verdict.proposal["arguments"]]
        call = self._pool.submit(self._world.perform, self._tenant, action)
        call.add_done_callback(lambda _: self._stops.put(None))
        if leave := self._stops.get(timeout=_PATIENCE_SECONDS):
            self._running[f"{verdict.id}.0"] = leave, call
        else:
            call.result()

    def _stay_inside(self):
        leave = threading.Event()
        self._stops.put(leave)
        leave.wait(_PATIENCE_SECONDS)
