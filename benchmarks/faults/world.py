"""The workload: orders under a budget, with a payment provider that keeps its ledger in files."""

import fcntl
import math
import os
import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal

from langchain_core.messages import AIMessage
from langchain_core.tools import ToolException
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import (
    Effect,
    Gate,
    GateNode,
    Policy,
    Step,
    StoreError,
    View,
    idempotency_key,
    recovery_branch,
)
from mnemo_agents.gate import committer_of

BUDGET = 100
# Few enough that workers keep meeting on the same orders, and on the very same calls.
_ORDERS, _MESSAGES = 12, 40

# The keys of the present action's effects that ran after a reconciler had found nothing.
_overtaken = ContextVar[list[str]]("overtaken")
_thread = threading.local()


def append(path: Path, line: str) -> None:
    """One write, so that a kill leaves all of it or none."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    try:
        os.write(descriptor, f"{line}\n".encode())
    finally:
        os.close(descriptor)


def _watch_writes(gate: Gate) -> None:
    """Note when each thread begins a transaction, and whether the store refuses it.

    A thread's last transaction before a tool runs is the claim. The time of its commit would not
    do, since another thread can stop the whole process between a commit and any note of it.
    """
    store = committer_of(gate).store
    transact = store.transact

    def watched(work: Any) -> Any:
        _thread.wrote_at = time.time()
        try:
            return transact(work)
        except StoreError:
            # The call still returns, and a thread goes on trying to store its outcome. This worker
            # may be killed first, so its run is not known to have been reported.
            _overtaken.get([]).clear()
            raise

    store.transact = watched  # type: ignore[method-assign]


def _last(times: Path) -> float:
    return max(map(float, times.read_text().split()), default=math.inf)


class World:
    def __init__(self, url: str, folder: Path) -> None:
        self._folder = folder
        self.gate = Gate(self._policy(), url)
        _watch_writes(self.gate)
        tools: list[Any] = [self.charge, self.release, self.refund]
        builder = StateGraph(MessagesState).add_node("tools", GateNode(self.gate, tools[:2]))
        self._agent = builder.add_edge(START, "tools").compile()
        self.recovery = recovery_branch(self.gate, {}, tools, all_tenants=True)

    def charge(self, order: str, amount: int) -> str:
        """Not idempotent."""
        if amount % 7 == 0:
            raise ToolException("Declined.")
        return self._perform("charge")

    def release(self, order: str) -> str:
        """Idempotent."""
        return self._perform("release")

    def refund(self, order: str) -> str:
        """The undo of a charge. Not idempotent."""
        return self._perform("refund")

    def act(self, tenant: str, rng: random.Random) -> None:
        """One action. The verdicts that come back are noted as acknowledged."""
        _overtaken.set([])
        number, kind = (
            rng.randrange(_MESSAGES),
            rng.choice(["call"] * 4 + ["stage", "undo", "work"]),
        )
        # A message's number decides its content, so that another worker can send the same one.
        fixed = random.Random(f"{tenant}/{kind}/{number}")
        order = str(fixed.randrange(_ORDERS))
        charging = {"order": order, "amount": fixed.randint(15, 45)}
        verdicts: list[Any] = []
        if kind == "call":
            name, arguments = ("charge", charging) if number % 4 else ("release", {"order": order})
            call = {"name": name, "args": arguments, "id": "c"}
            given: Any = {"messages": [AIMessage("", tool_calls=[call], id=f"m{number}")]}
            config: Any = {"configurable": {"thread_id": f"t{number}", "tenant": tenant}}
            for event in self._agent.stream(given, config, stream_mode="custom"):
                self._acknowledge(event)
        elif kind == "stage":
            step = {"entity": f"order:{order}", "action": "place", "data": charging}
            proposal = {"key": f"k{number}", "tenant": tenant, "steps": [step]}
            verdicts.append(self.gate.submit(proposal, dispatch=True))
        elif kind == "undo":
            verdicts.append(self.gate.unwind(f"order-{order}", tenant=tenant))
        else:
            self.recovery.invoke({})
        for verdict in filter(None, verdicts):
            self._acknowledge(verdict.to_dict())
        for key in _overtaken.get():
            append(self._folder / "outlived", key)

    def settle_contradictions(self) -> None:
        """As the operator would, by a look at the ledger."""
        for effect in self.gate.log.effects("dead"):
            self.gate.settle(effect.id, self._reconcile(effect), by="operator")

    def _acknowledge(self, verdict: Any) -> None:
        append(
            self._folder / "acknowledged" / str(os.getpid()),
            f"{verdict['id']} {verdict['outcome']}",
        )

    def _perform(self, tool: str) -> str:
        key = idempotency_key()
        denial = self._folder / "not found" / key
        with self._alone_with(key):
            if denial.exists() and _last(denial) > _thread.wrote_at:
                # A reconciler has said no since this run's claim. That is noted first, since a
                # kill may come between the two.
                append(self._folder / "overtaken", key)
                _overtaken.get([]).append(key)
            append(self._folder / "ledger" / key, tool)
        time.sleep(0.002)
        return "ok"

    def _reconcile(self, effect: Effect) -> Literal["done", "failed"]:
        """It cannot see a stalled worker that is yet to charge, so it is sometimes wrong."""
        entry = self._folder / "ledger" / effect.idempotency_key
        with self._alone_with(effect.idempotency_key):
            if entry.read_text():
                return "done"
            append(self._folder / "not found" / effect.idempotency_key, str(time.time()))
            return "failed"

    @contextmanager
    def _alone_with(self, key: str) -> Iterator[None]:
        """Put a tool's run and a reconciler's look in an order, so that the files tell which."""
        with (self._folder / "ledger" / key).open("a") as entry:
            fcntl.flock(entry, fcntl.LOCK_EX)
            try:
                yield
            finally:
                # A forked child shares the descriptor, and would keep the lock.
                fcntl.flock(entry, fcntl.LOCK_UN)

    def _policy(self) -> Policy:
        policy = Policy("faults")
        actions = {"place": {"new": "pending"}, "release": {"pending": "released"}}
        policy.machine("order", initial="new", actions=actions)
        policy.requires("order", "place", group="order-{order}")
        policy.writes("charge", entity="order:{order}", action="place", reconcile=self._reconcile)
        policy.writes("release", entity="order:{order}", action="release", idempotent=True)
        policy.compensable("order", "place", undo="refund", reconcile=self._reconcile)

        @policy.rule("order", "place")
        def within_budget(step: Step, view: View) -> bool:
            spent = sum(order.data["amount"] for order in view.find("order", state="pending"))
            # A rule that takes a moment gives races their chance.
            time.sleep(0.002)
            return bool(spent + step.data["amount"] <= BUDGET)

        return policy
