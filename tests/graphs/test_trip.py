from mnemo_agents.graphs.trip import trip_policy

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
