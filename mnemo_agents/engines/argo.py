"""A plan as an Argo Workflow, whose tasks each submit one step to the service."""

import base64
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from mnemo_agents.admission.parsing import Request
from mnemo_agents.admission.steps import needs_of
from mnemo_agents.model.codec import digest, plain
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import machine_of, scopes_overlap
from mnemo_agents.model.proposal import Proposal, Step
from mnemo_agents.model.secrets import has_secret
from mnemo_agents.policy.constraints import Constraints

MAX_TASKS = 1000
# Linux takes no longer argument, and Kubernetes no larger object.
_MAX_ARGUMENT, _MAX_WORKFLOW = 100_000, 1_000_000


def workflow(asked: Request, policy: Constraints, *, url: str, image: str, secret: str) -> Any:
    if (plan := asked.proposal) is None:
        raise Malformed(f"The plan cannot be read. {asked.problems[0].message}")
    if len(plan.steps) > MAX_TASKS or plan.replaces or has_secret(asked.payload):
        raise Malformed(
            f"A workflow takes up to {MAX_TASKS:,} steps, with no secret, and replaces no plan."
        )
    tasks = [
        {
            "name": f"step-{number}",
            "template": "submit",
            "dependencies": [f"step-{other}" for other in earlier],
            "arguments": {"parameters": [{"name": "step", "value": _packed(plan, number)}]},
        }
        for number, earlier in enumerate(_order(plan, policy))
    ]
    if len(json.dumps(tasks)) > _MAX_WORKFLOW:
        raise Malformed(
            "The workflow would be over 1 MB, which Kubernetes refuses. Split the plan."
        )
    token = {"secretKeyRef": {"name": secret, "key": "token"}}
    submit = {
        "name": "submit",
        "inputs": {"parameters": [{"name": "step"}]},
        "retryStrategy": {
            "limit": "12",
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
    return {
        "apiVersion": "argoproj.io/v1alpha1",
        "kind": "Workflow",
        "metadata": {"generateName": f"mnemo-{digest(plan.key)[:8]}-"},
        "spec": {
            "entrypoint": "plan",
            "templates": [{"name": "plan", "dag": {"tasks": tasks}}, submit],
        },
    }


def _order(plan: Proposal, policy: Constraints) -> Iterator[list[int]]:
    """For each step, the earlier ones that it names, or that write what it touches."""
    places = [_places(step, policy) for step in plan.steps]
    behind: list[set[int]] = []
    for number, (writes, reads) in enumerate(places):
        step = plan.steps[number]
        earlier = {n for n in step.depends_on if isinstance(n, int)} | (
            {0} if plan.assumes and number else set()
        )
        earlier |= {
            n
            for n, (wrote, read) in enumerate(places[:number])
            if _meet(writes, wrote + read) or _meet(reads, wrote) or not (writes and wrote)
        }
        implied = {n for other in earlier for n in behind[other]}
        behind.append(earlier | implied)
        yield sorted(earlier - implied)


def _places(step: Step, policy: Constraints) -> tuple[list[str], list[str]]:
    """What it writes and what it reads. Nothing, if that is not known before it runs."""
    if step.compensates is None:
        machine = policy.machines.get(machine_of(step.entity))
        if machine is None or step.action not in machine.actions:
            raise Malformed(f"The policy has no action {step.action!r} for {step.entity}.")
        with suppress(Malformed):
            needs = needs_of(step, policy)
            read = [*(name for name, _ in (*needs.depends_on, *needs.fresh)), *needs.evidence]
            return [] if step.supersedes else [step.entity, *needs.scopes], read
    return [], []


def _meet(some: list[str], others: list[str]) -> bool:
    return any(scopes_overlap(one, other) for one in some for other in others)


def _packed(plan: Proposal, number: int) -> str:
    """In base64, so that YAML, Argo's templates and Kubernetes's variables find nothing in it."""
    step = plan.steps[number]
    own = plain(step.model_dump(exclude_defaults=True))
    if step.depends_on:
        own["depends_on"] = [name for name in step.depends_on if isinstance(name, str)]
    shared = plan.model_dump(exclude_defaults=True, exclude={"steps", *["assumes"] * bool(number)})
    proposal = {"group": plan.key, **plain(shared), "key": f"{plan.key}.{number}", "steps": [own]}
    after = [f"{plan.key}.{n}" for n in step.depends_on if isinstance(n, int)]
    text = base64.b64encode(json.dumps({"proposal": proposal, "after": after}).encode()).decode()
    if len(text) > _MAX_ARGUMENT:
        raise Malformed(f"Step {number} is too large for a command line. Keep it under 70 kB.")
    return text
