"""Write calls on a PostgreSQL that is a millisecond away, beside a DBOS workflow of one step."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import Barrier
from unittest.mock import patch
from uuid import uuid4

from dbos import DBOS, DBOSConfig
from langchain_core.messages import AIMessage
from langgraph.graph import START, MessagesState, StateGraph

from benchmarks.relay import DELAY_SECONDS, Relay
from benchmarks.results import Options, Table, progress
from benchmarks.servers import Postgres, new_schema
from benchmarks.speed.timing import met, order_policy, percentiles
from mnemo_agents import Gate, GateNode, Log, Policy, conversation, gated
from mnemo_agents.store.session import Deadline

_MOST_ROUND_TRIPS = 5
_UNRELATED = "Unrelated"
_ONE_LIMIT = "Under one limit"
_ONE_SUM = "Under one sum"

# Places the order that has this id.
Place = Callable[[str], object]

# The id of each order that the tool has really placed, in this process.
_placed: list[str] = []


def place_order(order_id: str, amount: int) -> str:
    """Place an order."""
    _placed.append(order_id)
    return "placed"


@dataclass(frozen=True)
class _Case:
    """One row of the comparison. `least` is its target, as a share of DBOS's rate."""

    work: str
    host: str
    is_concurrent: bool
    least: float | None = None


_CASES = (
    _Case(_UNRELATED, "GateNode", is_concurrent=False),
    _Case(_UNRELATED, "gated", is_concurrent=False),
    _Case(_UNRELATED, "GateNode", is_concurrent=True, least=0.6),
    _Case(_UNRELATED, "gated", is_concurrent=True, least=1.0),
    _Case(_ONE_LIMIT, "GateNode", is_concurrent=True, least=0.3),
    _Case(_ONE_LIMIT, "gated", is_concurrent=True, least=0.3),
    _Case(_ONE_SUM, "GateNode", is_concurrent=True, least=0.3),
    _Case(_ONE_SUM, "gated", is_concurrent=True, least=0.3),
)


@dataclass
class _Tally:
    """What one arm has done in its timed turns."""

    latencies: list[float] = field(default_factory=list)
    seconds: float = 0
    round_trips: int = 0

    @property
    def rate(self) -> float:
        return len(self.latencies) / self.seconds

    @property
    def round_trips_a_call(self) -> float:
        return self.round_trips / len(self.latencies)


def run(options: Options) -> Iterator[Table]:
    many, seconds, rounds = (2, 0.02, 1) if options.small else (16, 0.8, 4)
    timings = ["A second", "p50, ms", "p99, ms"]
    of_peer = ["DBOS, a second", "DBOS p50", "DBOS p99"]
    rates = Table("network", ["Calls", "Host", "At once", *timings, *of_peer, "Ratio", "Target"])
    rates.note = f"A relay adds {DELAY_SECONDS * 1000:g} ms to each round trip."
    trips = Table("round_trips", ["Calls", "Host", "At once", "For a call", "DBOS", "Target"])
    with Postgres() as server, new_schema(server.url) as url, Relay(url, ["gate", "DBOS"]) as relay:
        with _dbos(relay.url("DBOS"), many) as workflow:
            for case in _CASES:
                threads = many if case.is_concurrent else 1
                progress(f"{case.work}, {case.host}, {threads} at once")
                own, peer = _compare(case, relay, workflow, threads, seconds, rounds)
                rates.add(case.work, case.host, threads, *_rate_cells(case, own, peer))
                trips.add(case.work, case.host, threads, *_trip_cells(case, own, peer))
        yield rates
        yield trips
        yield _retries(relay.url("gate"), many, seconds * rounds)


def _rate_cells(case: _Case, own: _Tally, peer: _Tally) -> list[object]:
    ratio = own.rate / peer.rate
    target = f"at least {case.least:g}x: {met(ratio >= case.least)}" if case.least else ""
    of_peer = [peer.rate, *percentiles(peer.latencies)]
    return [own.rate, *percentiles(own.latencies), *of_peer, ratio, target]


def _trip_cells(case: _Case, own: _Tally, peer: _Tally) -> list[object]:
    target = ""
    if case.work == _UNRELATED:
        is_met = own.round_trips_a_call <= _MOST_ROUND_TRIPS
        target = f"at most {_MOST_ROUND_TRIPS}: {met(is_met)}"
    return [own.round_trips_a_call, peer.round_trips_a_call, target]


def _compare(
    case: _Case, relay: Relay, workflow: Place, threads: int, seconds: float, rounds: int
) -> tuple[_Tally, _Tally]:
    """Let the gate and DBOS take turns, and give the tally of each."""
    tenant = uuid4().hex[:8]
    tallies = {"gate": _Tally(), "DBOS": _Tally()}
    with Gate(_policy(case.work), relay.url("gate")) as gate, ThreadPoolExecutor(threads) as pool:
        arms = {"gate": _through(case.host, gate, tenant), "DBOS": workflow}
        # The warm-up opens the connections, and has their statements prepared.
        warm_calls = len(_burst(arms["gate"], pool, threads, seconds))
        _burst(workflow, pool, threads, seconds / 2)
        for number in range(rounds):
            for name in sorted(arms, reverse=number % 2 == 1):
                tally = tallies[name]
                trips_before = relay.round_trips(name)
                began = time.perf_counter()
                tally.latencies += _burst(arms[name], pool, threads, seconds)
                tally.seconds += time.perf_counter() - began
                tally.round_trips += relay.round_trips(name) - trips_before
        _check_stored(gate.log, tenant, warm_calls + len(tallies["gate"].latencies))
    return tallies["gate"], tallies["DBOS"]


def _burst(place: Place, pool: ThreadPoolExecutor, threads: int, seconds: float) -> list[float]:
    """Have each thread place new orders for so long, and give the seconds that each call took."""
    end = time.perf_counter() + seconds

    def keep_placing() -> dict[str, float]:
        took: dict[str, float] = {}
        while not took or time.perf_counter() < end:
            order = uuid4().hex[:12]
            began = time.perf_counter()
            place(order)
            took[order] = time.perf_counter() - began
        return took

    _placed.clear()
    latencies: dict[str, float] = {}
    for future in [pool.submit(keep_placing) for _ in range(threads)]:
        latencies.update(future.result())
    if sorted(_placed) != sorted(latencies):
        raise AssertionError("Not every call ran its tool exactly once.")
    return list(latencies.values())


def _check_stored(log: Log, tenant: str, calls: int) -> None:
    done = len(list(log.effects("done", tenant=tenant)))
    if done != calls:
        raise AssertionError(f"{calls} calls were made, and the store has {done} as done.")


def _policy(work: str) -> Policy:
    policy = order_policy()
    if work == _ONE_LIMIT:
        policy.limit("place_order", total="amount", at_most=10**12)
    elif work == _ONE_SUM:
        policy.rule("order", "place", name="budget")(
            lambda step, view: view.sum("order", "amount", "pending") < 10**12
        )
    return policy


def _through(host: str, gate: Gate, tenant: str) -> Place:
    """Place each order in a conversation of its own. All are one tenant's, as most users' are."""
    if host == "gated":
        function = gated(gate, place_order)

        def call_function(order: str) -> None:
            with conversation(order, tenant=tenant):
                function(order, 40)

        return call_function

    builder = StateGraph(MessagesState).add_node("tools", GateNode(gate, [place_order]))
    graph = builder.add_edge(START, "tools").compile()

    def invoke_graph(order: str) -> None:
        call = {"name": "place_order", "args": {"order_id": order, "amount": 40}, "id": "c"}
        state = MessagesState(messages=[AIMessage("", tool_calls=[call])])
        graph.invoke(state, {"configurable": {"thread_id": order, "tenant": tenant}})

    return invoke_graph


@contextmanager
def _dbos(url: str, threads: int) -> Iterator[Place]:
    """Start DBOS, and give its workflow. At the end, check that it has stored every run."""
    config = DBOSConfig(
        name="bench",
        system_database_url=url,
        log_level="ERROR",
        # Its background threads take connections too.
        sys_db_pool_size=threads + 8,
    )
    DBOS(config=config)
    step = DBOS.step()(place_order)
    runs: list[str] = []

    @DBOS.workflow()
    def place(order: str) -> None:
        runs.append(order)
        step(order, 40)

    DBOS.launch()
    try:
        yield place
        stored = DBOS.list_workflows(status="SUCCESS", load_input=False, load_output=False)
        if len(stored) != len(runs):
            raise AssertionError(f"DBOS ran {len(runs)} workflows, and stored {len(stored)}.")
    finally:
        DBOS.destroy(destroy_registry=True)


@dataclass(frozen=True)
class _Report:
    """What one process has done. Only `all_calls` includes its warm-up."""

    latencies: list[float]
    retries: int
    all_calls: int


def _retries(url: str, processes: int, seconds: float) -> Table:
    """Count how often a transaction is run again, when processes make unrelated calls."""
    progress(f"{processes} processes")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.speed.network", "psycopg"])
    tenant = uuid4().hex[:8]
    with Gate(order_policy(), url) as gate:
        # This logs the policy, which the processes would otherwise race to do.
        gate.observe("order:first", tenant=tenant)
        with context.Manager() as manager, context.Pool(processes) as pool:
            given = (url, tenant, seconds, manager.Barrier(processes))
            reports = pool.starmap(_call_in_a_process, [given] * processes, chunksize=1)
        _check_stored(gate.log, tenant, sum(report.all_calls for report in reports))

    latencies = [latency for report in reports for latency in report.latencies]
    retries = sum(report.retries for report in reports)
    headings = ["Processes", "Calls", "p50, ms", "p99, ms", "Retries", "For a commit", "Target"]
    table = Table("retries", headings)
    # A call commits twice: its admission, and its outcome.
    each = retries / (2 * len(latencies))
    target = f"none: {met(retries == 0)}"
    table.add(processes, len(latencies), *percentiles(latencies), retries, each, target)
    return table


def _call_in_a_process(url: str, tenant: str, seconds: float, start: Barrier) -> _Report:
    with Gate(order_policy(), url) as gate, ThreadPoolExecutor(1) as pool:
        place = _through("GateNode", gate, tenant)
        warm_calls = len(_burst(place, pool, 1, seconds / 4))
        start.wait(120)
        # Every retry pauses here first.
        with patch.object(Deadline, "wait", autospec=True, side_effect=Deadline.wait) as pauses:
            latencies = _burst(place, pool, 1, seconds)
    return _Report(latencies, pauses.call_count, warm_calls + len(latencies))
