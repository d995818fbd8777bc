"""A small domain for recovery: parcels are routed through depots, and depots close."""

from datetime import UTC, datetime

from langchain_core.tools import tool

from mnemo_agents import Assumption, Policy, recovery_branch
from tests.support.shop import step

NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)
DEPOTS = [f"d{number:02}" for number in range(14)]


def base_policy():
    policy = Policy("delivery")
    policy.machine(
        "depot", initial="open", actions={"open": {"closed": "open"}, "note": {"closed": "closed"}}
    )
    policy.machine(
        "parcel", initial="new", actions={"accept": {"new": "accepted"}}, states=["delivered"]
    )
    moves = {"book": {"none": "booked"}, "move": {"booked": "booked"}}
    policy.machine("route", initial="none", actions=moves)
    policy.machine("note", initial="none", actions={"write": {"none": "written"}})
    return policy


def depot_is_open(contract, view):
    route = view.get(f"route:{contract.id}")
    if not route.exists or view.get(f"depot:{route.data['depot']}").state == "closed":
        return "The parcel has no route through an open depot."
    return None


def delivery_policy(*, with_tools=False, **terms):
    policy = base_policy()
    if with_tools:
        policy.writes("book_van", entity="route:{parcel}", action="book")
        policy.compensable("route", "book", undo="cancel_van", retries=1)
    defaults = {"scope": ["route:{@id}", "note"], "until": {"parcel:{@id}": {"state": "delivered"}}}
    trigger = Assumption(depot_is_open, watches="depot")
    policy.contract("routed", trigger, on=("parcel", "accept"), **defaults | terms)
    return policy


def booking(parcel, depot, **more):
    return step(f"route:{parcel}", "book", {"parcel": parcel, "depot": depot, **more})


def accept(gate, parcel="p", depot=DEPOTS[0], **fields):
    steps = [step(f"parcel:{parcel}", "accept"), booking(parcel, depot, hour=9)]
    verdict = gate.submit({"key": f"accept-{parcel}", "steps": steps, **fields})
    assert verdict.outcome == "admitted", verdict.reasons
    return verdict


def close(gate, depot=DEPOTS[0], **options):
    return gate.observe(f"depot:{depot}", "closed", **options).records[0]


def first_open(view):
    return next(depot for depot in DEPOTS if view.get(f"depot:{depot}").state == "open")


def reroute(brief):
    parcel = brief.contract.id
    return [*brief.unwind(f"route:{parcel}"), booking(parcel, first_open(brief.view))]


def recover(gate, continuation=reroute, tools=(), name="routed", **config):
    continuations = {name: continuation} if continuation else {}
    return recovery_branch(gate, continuations, tools).invoke({}, {"configurable": config})


def moves(log, name="routed/p"):
    return [(r.action, r.state_after) for r in log.records(entity=f"mnemo.contract:{name}")]


def remedies(log):
    return [verdict for verdict in log.verdicts() if verdict.kind == "remedy"]


class Vans:
    def __init__(self):
        self.ledger = []
        # By tool: what runs before its effect.
        self.first = {}

        @tool
        def book_van(parcel: str, depot: str) -> str:
            """Book a van."""
            return self.do("book_van", depot)

        @tool
        def cancel_van(depot: str) -> str:
            """Cancel a van."""
            return self.do("cancel_van", depot)

        self.tools = [book_van, cancel_van]

    def do(self, name, depot):
        self.first.get(name, lambda: None)()
        self.ledger.append((name, depot))
        return "ok"
