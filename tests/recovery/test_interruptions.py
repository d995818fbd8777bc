"""Failures that arrive while a repair is in flight, and processes that die in one."""

import random
import signal

import pytest

from mnemo_agents import recovery_branch
from tests.support import workers
from tests.support.delivery import (
    DEPOTS,
    accept,
    booking,
    close,
    delivery_policy,
    first_open,
    recover,
    remedies,
    reroute,
)

K = 3
CHECKPOINTS = ["before readiness", "after readiness", "in the continuation", "before commit"]


def interrupted_repair(gate, vans, tenant, plan):
    """Close a depot, and close the next at each of the plan's checkpoints in turn."""
    closures, plan = [], list(plan)

    def reached(checkpoint):
        if plan[:1] == [checkpoint]:
            plan.pop(0)
            closures.append(close(gate, DEPOTS[len(closures)], tenant=tenant))

    def continuation(brief):
        depot, undoing = first_open(brief.view), brief.unwind("route:p")
        reached("in the continuation")
        return [*undoing, booking("p", depot)]

    accept(gate, tenant=tenant)
    closures.append(close(gate, tenant=tenant))
    branch = recovery_branch(gate, {"routed": continuation}, vans.tools)
    # Between two updates the graph stands still, having chosen its next stage.
    for update in branch.stream({}, {"configurable": {"tenant": tenant}}, stream_mode="updates"):
        ((stage, values),) = update.items()
        if stage == "watch" and "mnemo_move" in values:
            reached("before readiness")
        elif stage == "watch" and "mnemo_mandate" in values:
            reached("after readiness")
        elif stage == "continuation":
            reached("before commit")
    assert plan == []
    return closures


def check(log, vans, tenant, closures):
    """Returns how many stale candidates were rejected."""
    verdicts = list(log.verdicts(tenant=tenant))
    rounds = [verdict for verdict in verdicts if verdict.kind == "remedy"]
    (woken, *_) = [r for r in reversed(list(log.records(tenant=tenant))) if r.action == "wake"]

    assert [verdict.outcome for verdict in rounds] == ["rejected"] * (len(rounds) - 1) + [
        "admitted"
    ]
    assert len(rounds) <= len(closures) * K
    assert woken.evidence == tuple(record.id for record in closures)
    assert vans.ledger[-2:] == [("cancel_van", DEPOTS[0]), ("book_van", DEPOTS[len(closures)])]
    assert log.view(tenant=tenant).get("route:p").data["depot"] == DEPOTS[len(closures)]
    assert log.contract("routed/p", tenant=tenant).cause is None
    return sum("covers_pending" in [reason.rule for reason in v.reasons] for v in verdicts)


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_each_interruption_makes_the_candidate_stale(open_gate, stored, vans, checkpoint, depth):
    gate = open_gate(delivery_policy(with_tools=True, rounds=K))
    closures = interrupted_repair(gate, vans, "t", [checkpoint] * depth)

    assert check(stored(), vans, "t", closures) == depth
    assert len(vans.ledger) == 2


def test_random_interruptions_to_depth_ten(open_gate, stored, vans):
    gate = open_gate(delivery_policy(with_tools=True, rounds=K))
    for depth in range(4, 11):
        plan = random.Random(depth).choices(CHECKPOINTS, k=depth)
        closures = interrupted_repair(gate, vans, f"t{depth}", plan)
        assert 1 <= check(stored(), vans, f"t{depth}", closures) <= depth
    assert len(vans.ledger) == 2 * 7


def test_a_failure_while_the_undo_tool_runs_gets_its_own_repair(open_gate, stored, vans):
    gate = open_gate(delivery_policy(with_tools=True))
    accept(gate)
    close(gate)
    vans.first["cancel_van"] = lambda: close(gate, "d01")
    recover(gate, reroute, vans.tools)

    assert [depot for _, depot in vans.ledger] == ["d00", "d01", "d01", "d02"]
    assert stored().contract("routed/p").cause is None


def test_a_process_killed_between_any_two_stages_commits_one_remedy(
    url, open_gate, stored, tmp_path
):
    gate = open_gate(delivery_policy(with_tools=True))
    stops = [
        "outbox",
        "watch",
        "admit_readiness",
        "watch",
        "continuation",
        "admit_remedy",
        "outbox",
        "watch",
    ]
    tenants = [f"t{number}" for number in range(len(stops) + 1)]
    for tenant in tenants:
        accept(gate, tenant=tenant)
        close(gate, tenant=tenant)
    codes = workers.in_processes(workers.die_in_recovery, url, tmp_path, stops, count=len(tenants))
    assert codes == [-signal.SIGKILL] * len(tenants)
    assert len(remedies(stored())) == 3

    for tenant in tenants:
        recover(gate, reroute, workers.vans_on_file(tmp_path / tenant), tenant=tenant)
        assert (tmp_path / tenant).read_text() == "cancel_van d00\nbook_van d01\n"
    log = stored()
    assert sorted((v.tenant, v.outcome) for v in remedies(log)) == [
        (t, "admitted") for t in tenants
    ]
    assert {(contract.state, contract.cause) for contract in log.contracts()} == {("live", None)}
