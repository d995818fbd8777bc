"""A run whose writes are undone unless it finishes them all."""

import asyncio

import pytest
from langchain_core.tools import ToolException

from mnemo_agents import Escalate, Gate, GateMiddleware, PolicyError, all_or_nothing
from tests.support.agents import answers, call, decide, says


def booking(*names):
    return [call(f"book_{what}", city=city) for what, _, city in (n.partition("-") for n in names)]


@pytest.fixture
def saga(open_gate, middleware_host, travel):
    def make(replies, policy=None):
        gate = open_gate(policy or travel.policy())
        return gate, middleware_host(gate, travel.tools, replies, all_or_nothing=True)

    return make


def test_a_failed_last_call_undoes_this_run_and_the_model_has_the_last_word(saga, travel):
    earlier = [*booking("flight-Oslo"), says()]
    _, agent = saga(
        [
            *earlier,
            *booking("flight-Rome", "hotel-Rome"),
            call("send_mail", to="x"),
            *booking("car-full"),
        ]
    )
    agent.run()
    state = agent.run()

    assert (travel.standing, travel.cancelled) == (["flight-Oslo"], ["hotel-Rome", "flight-Rome"])
    notice, last = state["messages"][-2:]
    assert (notice.text.count("has been undone"), "send_mail" in notice.text, last.type) == (
        2,
        True,
        "ai",
    )


@pytest.mark.parametrize(
    ("later", "standing"),
    [(["car-full", "car-Rome"], ["flight-Rome", "car-Rome"]), (["flight-Rome"], ["flight-Rome"])],
    ids=["mended", "duplicate"],
)
def test_a_failure_that_is_mended_or_a_duplicate_undoes_nothing(saga, travel, later, standing):
    policy = travel.policy()
    policy.writes("book_flight", once="flight:{city}", undo=travel.cancel)
    state = saga(booking("flight-Rome", *later), policy)[1].run()
    assert answers(state)[1].status == "error"
    assert (travel.cancelled, travel.standing) == ([], standing)


def test_a_rejection_undoes_the_run(saga, travel):
    policy = travel.policy()
    policy.limit("book_hotel", calls=0)
    saga(booking("flight-Rome", "hotel-Rome"), policy)[1].run()
    assert travel.cancelled == ["flight-Rome"]


def fail(messages):
    raise RuntimeError("The provider is down.")


@pytest.mark.parametrize("error", [fail, call("search", city="Rome")])
def test_an_error_undoes_the_run_and_the_next_turn_hears_of_it(saga, travel, error):
    _, agent = saga([*booking("flight-Rome"), error])
    with pytest.raises(RuntimeError, match="is down"):
        agent.run()
    assert travel.cancelled == ["flight-Rome"]
    agent.run("Well?")
    assert "has been undone" in agent.model.heard[-1][-1].text


@pytest.mark.parametrize(("ending", "cancelled"), [("failed", ["flight-Rome"]), ("done", [])])
def test_a_doubt_undoes_nothing_until_it_is_settled(saga, travel, ending, cancelled):
    travel.booking_errors["car-Rome"] = TimeoutError()
    gate, agent = saga([*booking("flight-Rome", "car-Rome"), says(), *booking("hotel-Oslo")])
    agent.run()
    agent.run()
    assert travel.cancelled == []

    gate.settle(next(gate.log.effects("in_doubt")).id, ending)
    agent.run("Any news?")
    assert travel.cancelled == cancelled


@pytest.mark.parametrize(("decision", "cancelled"), [("reject", ["flight-Rome"]), ("approve", [])])
def test_a_run_lasts_through_a_pause_for_a_person(saga, travel, decision, cancelled):
    policy = travel.policy()
    policy.check("book_hotel")(lambda call, view: Escalate("A hotel."))
    _, agent = saga(booking("flight-Rome", "hotel-Rome"), policy)
    agent.run()
    assert travel.cancelled == []
    agent.run(decide(decision))
    assert travel.cancelled == cancelled


def test_a_graph_of_ones_own_does_the_same_in_a_block(open_gate, node_host, travel):
    policy = travel.policy()
    policy.check("book_car")(lambda call, view: Escalate("A car."))
    gate = open_gate(policy)
    agent = node_host(gate, travel.tools, booking("flight-Rome", "car-full"))
    with all_or_nothing(gate, "t") as paused:
        agent.run()
    assert travel.cancelled == []

    with all_or_nothing(gate, "t", start=paused.start) as run:
        agent.run(decide("approve"))
    assert [write.tool for write in run.undone] == ["book_flight"]
    agent.run({"messages": []})
    assert "has been undone" in " ".join(message.text for message in agent.model.heard[-1])


def test_gated_functions_do_the_same_in_an_async_block(open_gate, travel):
    gate = open_gate(travel.policy())

    async def trip(*bookings):
        async with all_or_nothing(gate, "t"):
            await asyncio.to_thread(travel.go, gate, *bookings)

    asyncio.run(trip("flight-Oslo"))
    with pytest.raises(ToolException):
        asyncio.run(trip("flight-Rome", "hotel-Rome", "car-full"))
    assert (travel.standing, travel.cancelled) == (["flight-Oslo"], ["hotel-Rome", "flight-Rome"])


def test_it_is_refused_under_a_policy_that_can_undo_nothing():
    with Gate(db="sqlite://") as gate, pytest.raises(PolicyError, match="undo="):
        GateMiddleware(gate, all_or_nothing=True)
