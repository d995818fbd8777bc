"""Admits what no proposal can carry: a change of policy, a restore point, and forgetting."""

from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.parsing import Request
from mnemo_agents.model.change import Change
from mnemo_agents.model.data import Data, FrozenDict
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import GATE_TENANT, POLICY, RESTORE_POINT, check_entity, check_name
from mnemo_agents.policy.constraints import Constraints


def policy_request(constraints: Constraints) -> Request:
    """The request that logs a policy."""
    payload = {"policy": constraints.name, "fingerprint": constraints.fingerprint}
    return Request(kind="governance", tenant=GATE_TENANT, payload=payload)


def judge_policy(draft: Draft) -> Change | None:
    """Record the policy, unless it is the one that was last logged under its name."""
    constraints = draft.constraints
    entity = f"{POLICY}:{constraints.name}"
    if draft.committed(entity).entity.data.get("fingerprint") == constraints.fingerprint:
        return None
    data = FrozenDict({"fingerprint": constraints.fingerprint, **constraints.description})
    record_id = draft.record_id()
    draft.append(record_id, "governance", entity, action="adopt", state_after="adopted", data=data)
    return decide(draft, [])


def restore_point(name: str) -> str:
    """The name of the entity that stands for a restore point."""
    try:
        return check_entity(f"{RESTORE_POINT}:{check_name(name)}")
    except (ValueError, AttributeError) as error:
        raise Malformed(f"A restore point's name must be short text: {error}.") from None


def judge_restore_point(draft: Draft) -> Change:
    """Record a restore point at the present end of the log."""
    entity = restore_point(draft.request.payload["name"])
    draft.append(draft.record_id(), "restore_point", entity, action="mark", state_after="marked")
    return decide(draft, [])


def judge_forgetting(draft: Draft, entity: str, data: Data) -> Change:
    """Record an erasure, or one batch of a pruning."""
    if draft.request.kind == "erasure":
        draft.append(
            draft.record_id(), "erasure", entity, action="erase", state_after="erased", data=data
        )
    else:
        draft.append(
            draft.record_id(), "pruning", entity, action="prune", state_after="pruned", data=data
        )
    return decide(draft, [])
