"""A plan as an Argo Workflow, whose tasks each submit one step to the service."""

import base64
import gzip
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from mnemo_agents.admission.parsing import Request
from mnemo_agents.admission.steps import needs_of
from mnemo_agents.model.codec import digest, plain
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import machine_of, scopes_overlap
from mnemo_agents.model.proposal import Proposal, Step
from mnemo_agents.model.secrets import has_secret
from mnemo_agents.model.text import logger
from mnemo_agents.policy.constraints import Constraints

MAX_TASKS = 1000
# Linux takes no longer argument.
_MAX_ARGUMENT_BYTES = 100_000
# Argo stores no workflow over 1 MiB, its status included. The rest is left for its metadata.
_MAX_WORKFLOW_BYTES = 1_000_000
_MAX_RETRIES = 12
# A workflow must have room for each of its tasks to be retried this often.
_USUAL_RETRIES = 2


def workflow(
    request: Request, policy: Constraints, *, url: str, image: str, secret: str
) -> dict[str, object]:
    """Return the manifest of a workflow that submits a plan to the service at `url`.

    Each task runs `mnemo submit` in `image`, with the token in the Kubernetes Secret `secret`.
    """
    plan = request.proposal
    if plan is None:
        raise Malformed(f"The plan cannot be read. {request.problems[0].message}")
    if len(plan.steps) > MAX_TASKS or plan.replaces or has_secret(request.payload):
        raise Malformed(
            f"A workflow takes up to {MAX_TASKS:,} steps, with no secret, and replaces no plan."
        )
    steps = [_pack_step(plan, number) for number in range(len(plan.steps))]
    tasks = [
        {
            "name": f"step-{number}",
            "template": "submit",
            "dependencies": [f"step-{other}" for other in earlier],
            "arguments": {"parameters": [{"name": "step", "value": steps[number]}]},
        }
        for number, earlier in enumerate(_dependencies(plan, policy))
    ]
    manifest: dict[str, object] = {
        "apiVersion": "argoproj.io/v1alpha1",
        "kind": "Workflow",
        "metadata": {"generateName": f"mnemo-{digest(plan.key)[:8]}-"},
        "spec": {
            "entrypoint": "plan",
            "templates": [
                {"name": "plan", "dag": {"tasks": tasks}},
                _submit_template(url, image, secret),
            ],
        },
    }
    _check_size(manifest, steps)
    return manifest


def _check_size(manifest: Mapping[str, object], steps: Sequence[str]) -> None:
    """Refuse a workflow that Argo would accept, and then fail half way as its status grows."""
    room = _MAX_WORKFLOW_BYTES - len(_compact(manifest))
    if room < 0 or _status_bytes(steps, _USUAL_RETRIES) > room:
        raise Malformed(
            "The workflow would be over 1 MB with the status of its tasks, which Kubernetes "
            "refuses. Split the plan."
        )
    if _status_bytes(steps, _MAX_RETRIES) > room:
        logger.warning(
            "The workflow would be over 1 MB if most of its tasks were retried many times, as in "
            "an outage. Split the plan, or turn on Argo's nodeStatusOffLoad."
        )


def _status_bytes(steps: Sequence[str], retries: int) -> int:
    """Estimate what Argo adds to a workflow in which each task is retried so often.

    A task has one node for itself and one for each attempt, and each node repeats the step. Argo
    gzips the nodes of a large workflow, so this writes likely ones and does the same.
    """
    nodes: dict[str, object] = {}
    attempt_ids: list[str] = []
    for number, step in enumerate(steps):
        names = [f"step-{number}({attempt})" for attempt in range(retries + 1)]
        children = [_node_id(name) for name in names]
        nodes[_node_id(f"step-{number}")] = _node(f"step-{number}", step, children)
        for name in names:
            nodes[_node_id(name)] = _node(name, step, [])
        attempt_ids += children
    # In the order of their ids, the copies of a step lie too far apart to be compressed as one.
    packed = gzip.compress(_compact(dict(sorted(nodes.items()))), compresslevel=1)
    status = {
        "compressedNodes": base64.b64encode(packed).decode(),
        "taskResultsCompletionStatus": dict.fromkeys(attempt_ids, True),
    }
    return len(_compact(status))


def _node_id(name: str) -> str:
    """Make up an id like Argo's: the workflow's name, and a hash of the node's."""
    return f"mnemo-00000000-00000-{int(digest(name)[:8], 16)}"


def _node(name: str, step: str, children: Sequence[str]) -> dict[str, object]:
    """Make up a node's status. Its times and its host vary, since real ones do not compress."""
    noise = digest(name)
    return {
        "id": _node_id(name),
        "name": f"mnemo-00000000-00000.{name}",
        "displayName": name,
        "templateName": "submit",
        "startedAt": f"2000-01-01T00:{noise[8:12]}Z",
        "finishedAt": f"2000-01-01T00:{noise[12:16]}Z",
        "hostNodeName": f"node-{noise[16:24]}",
        "inputs": {"parameters": [{"name": "step", "value": step}]},
        "outputs": {"exitCode": "0"},
        "children": children,
    }


def _compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _submit_template(url: str, image: str, secret: str) -> dict[str, object]:
    """Return the template that every task runs."""
    token = {"secretKeyRef": {"name": secret, "key": "token"}}
    return {
        "name": "submit",
        "inputs": {"parameters": [{"name": "step"}]},
        "retryStrategy": {
            "limit": str(_MAX_RETRIES),
            "retryPolicy": "Always",
            # A rejection or a mistake would only recur.
            "expression": "lastRetry.exitCode != '1' && lastRetry.exitCode != '2'",
            "backoff": {"duration": "2s", "factor": 2},
        },
        "container": {
            "image": image,
            "command": ["mnemo", "submit", "{{inputs.parameters.step}}"],
            "env": [
                {"name": "MNEMO_URL", "value": url},
                {"name": "MNEMO_TOKEN", "valueFrom": token},
            ],
            "securityContext": {"runAsNonRoot": True, "allowPrivilegeEscalation": False},
        },
    }


@dataclass(frozen=True, slots=True)
class _Footprint:
    """The entities and scopes that a step writes, and those that it reads."""

    writes: Sequence[str]
    reads: Sequence[str]


def _dependencies(plan: Proposal, policy: Constraints) -> Iterator[list[int]]:
    """Yield, for each step, the earlier ones that it must wait for.

    Those are the steps that it names, and those that it conflicts with. One that another of them
    already waits for is left out.
    """
    footprints = [_footprint(step, policy) for step in plan.steps]
    # For each step so far: every step that it waits for, directly or not.
    ancestors: list[set[int]] = []
    for number, step in enumerate(plan.steps):
        earlier = {other for other in step.depends_on if isinstance(other, int)}
        if plan.assumes and number > 0:
            # The first step carries the plan's assumptions.
            earlier.add(0)
        for other in range(number):
            if _conflict(footprints[number], footprints[other]):
                earlier.add(other)
        implied: set[int] = set()
        for other in earlier:
            implied |= ancestors[other]
        ancestors.append(earlier | implied)
        yield sorted(earlier - implied)


def _footprint(step: Step, policy: Constraints) -> _Footprint | None:
    """Return what a step touches, or None if that is not known before it runs."""
    if step.compensates is not None:
        return None
    machine = policy.machines.get(machine_of(step.entity))
    if machine is None or step.action not in machine.actions:
        raise Malformed(f"The policy has no action {step.action!r} for {step.entity}.")
    if step.supersedes:
        return None
    try:
        needs = needs_of(step, policy)
    except Malformed:
        return None
    required = [name for name, _ in (*needs.depends_on, *needs.fresh)]
    return _Footprint(writes=[step.entity, *needs.scopes], reads=[*required, *needs.evidence])


def _conflict(one: _Footprint | None, other: _Footprint | None) -> bool:
    """Say whether two steps must keep their order. An unknown one conflicts with every step."""
    if one is None or other is None:
        return True
    return (
        _overlap(one.writes, other.writes)
        or _overlap(one.writes, other.reads)
        or _overlap(one.reads, other.writes)
    )


def _overlap(some: Sequence[str], others: Sequence[str]) -> bool:
    return any(scopes_overlap(one, other) for one in some for other in others)


def _pack_step(plan: Proposal, number: int) -> str:
    """Pack one step as a proposal of its own, with the keys of the steps that it depends on.

    It is in base64, so that YAML, Argo's templates and Kubernetes's variables find nothing in it.
    """
    step = plan.steps[number]
    step_fields = plain(step.model_dump(exclude_defaults=True))
    if step.depends_on:
        step_fields["depends_on"] = [name for name in step.depends_on if isinstance(name, str)]
    # A later step would find the assumptions broken by the plan's own earlier steps.
    excluded = {"steps"} if number == 0 else {"steps", "assumes"}
    plan_fields = plain(plan.model_dump(exclude_defaults=True, exclude=excluded))
    proposal = {
        "group": plan.key,
        **plan_fields,
        "key": f"{plan.key}.{number}",
        "steps": [step_fields],
    }
    after = [f"{plan.key}.{other}" for other in step.depends_on if isinstance(other, int)]
    packed = base64.b64encode(json.dumps({"proposal": proposal, "after": after}).encode())
    if len(packed) > _MAX_ARGUMENT_BYTES:
        raise Malformed(f"Step {number} is too large for a command line. Keep it under 70 kB.")
    return packed.decode()
