from langgraph.checkpoint.memory import InMemorySaver

from mnemo_agents import recovery_branch
from mnemo_agents.graphs.trip import CONTINUATIONS, Agency, build_graph, trip_policy
from mnemo_agents.graphs.trip.scripted import scripted_agent
from mnemo_agents.testing import ScriptedModel, call
from tests.support.shop import codes, step


def proposal(key, scope, *steps, **more):
    return {"key": key, "tenant": "t1", "scopes": [scope], "steps": list(steps), **more}


def hotel(flight):
    booking = step("hotel:17", "book", {"trip_id": "17", "flight_id": flight})
    assumes = {f"flight:{flight}": {"state": "confirmed"}}
    evidence = ["user_request_e1"]
    return proposal(
        "book_hotel_once", "trip:17/lodging", booking, assumes=assumes, evidence=evidence
    )


def deposit(key, provider_key):
    data = {"trip_id": "17", "booking_id": "b1", "amount": "250.00"}
    return proposal(key, "trip:17/payment/deposit", step(f"deposit:{provider_key}", "pay", data))


def test_the_papers_worked_proposals_get_the_papers_verdicts(open_gate, stored):
    gate = open_gate(trip_policy())
    flight = gate.observe("flight:f1", "confirmed", tenant="t1").records[0]
    gate.observe("flight:f2", "cancelled", tenant="t1")
    valid, stale = gate.submit(hotel("f1")), gate.submit(hotel("f2"))
    notice = step("notice:17", "confirm", {"trip_id": "17"}, depends_on=valid.records[0].id)
    notified = gate.submit(proposal("notify_once", "trip:17/notification", notice))
    gate.observe("hotel:17", data={"booking_id": "b1", "deposit": "250.00"}, tenant="t1")
    gate.submit(deposit("pay_once", "first_key"))
    repeated = gate.submit(deposit("pay_once", "new_key_but_same_obligation"))
    reworded = gate.submit(deposit("pay_again", "new_key_but_same_obligation"))

    log = stored()
    verdicts = [log.verdict(verdict.id) for verdict in (valid, stale, notified, repeated)]
    assert [verdict.outcome for verdict in verdicts] == ["admitted", "rejected"] * 2
    assert verdicts[0].records[0].depends_on == (flight.id,)
    assert "stale_world" in codes(verdicts[1])
    assert codes(verdicts[3]) == ["key_reused", "duplicate"]
    assert codes(log.verdict(reworded.id)) == ["duplicate"]
    transitions = [r.entity for r in log.records(tenant="t1") if r.kind == "transition"]
    assert transitions == ["hotel:17", "notice:17", "deposit:first_key"]


def test_the_papers_end_to_end_trace(open_gate, stored):
    gate, agency, config = (
        open_gate(trip_policy()),
        Agency(),
        {"configurable": {"thread_id": "t", "tenant": "t1"}},
    )
    trip = {"trip_id": "17", "flight_id": "f1"}
    model = ScriptedModel(
        call("search_flights", destination="Lisbon"),
        call("book_flight", **trip),
        call("book_hotel", **trip),
    )
    graph = build_graph(model, gate, agency, InMemorySaver())
    graph.invoke({"messages": "Book it."}, config)
    (event,) = gate.observe(
        "flight:f1", "cancelled", event_id="flight_provider_event_e123", tenant="t1"
    ).records
    assert stored().view(tenant="t1").get("hotel:17").state == "booked"

    updates = graph.stream({"messages": "Any news?"}, config, stream_mode="updates", subgraphs=True)
    next(update for _, update in updates if "admit_remedy" in update)
    log = stored()
    (repair,) = log.remedies(log.contract("trip_repair/17", tenant="t1"))
    assert [(r.action, r.machine) for r in repair.records if r.kind != "contract"] == [
        ("compensate", "hotel"),
        ("repair", "trip"),
        ("send", "alert"),
    ]
    states = [
        log.view(tenant="t1").get(name).state for name in ("flight:f1", "hotel:17", "trip:17")
    ]
    assert states == ["cancelled", "none", "repair_in_progress"]
    list(updates)

    assert [e.status for e in log.effects() if e.id.startswith(repair.id)] == ["done", "done"]
    assert (agency.hotels, len(agency.notices)) == ([], 1)
    contract = log.contract("trip_repair/17", tenant="t1")
    assert (contract.state, event.id in contract.evidence, log.withdrawn_by(event.id)) == (
        "live",
        True,
        None,
    )
    assert "Recovery has acted" in model.heard[-1][-1].text


def test_a_lost_flight_stages_the_undoing_of_all_that_rested_on_it(open_gate, stored):
    gate, agency = open_gate(trip_policy()), Agency()
    build_graph(scripted_agent(), gate, agency).invoke(
        {"messages": "Go."}, {"configurable": {"thread_id": "t"}}
    )
    gate.observe("flight:f1", "cancelled")
    recovery_branch(gate, CONTINUATIONS).invoke({})
    assert [e.tool for e in stored().effects("staged")] == [
        "refund_deposit",
        "cancel_hotel",
        "notify_user",
    ]
    assert len(agency.hotels) == 1

    recovery_branch(gate, CONTINUATIONS, [*agency.tools(), *agency.undo_tools()]).invoke({})
    assert (agency.hotels, [amount for _, amount in agency.charges]) == ([], [250, -250])
