"""The paper's episodes and replies, from the folder that `--data` names.

A reply lists the operations that it would change. Those are its steps. What it says of itself, such
as `preserve_evidence` or `rollback_scope`, counts for nothing.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from mnemo_agents import Assumption, Gate, MnemoError, Policy, View
from mnemo_agents.pilot import Scenario, States, read_replies

_OPERATION = re.compile(r"J\d+-O\d+")
# An episode's other fields are labels for whoever scores it.
_SHOWN = (
    "committed_operations",
    "uncommitted_operations",
    "disruption",
    "must_preserve",
    "open_decision",
)


class _Recorded(Scenario):
    file: str
    # The replies say how in prose, so nobody can tell whether they solve anything.
    measures_success = False

    def __init__(self, seed: int = 0, data: Path | None = None) -> None:
        super().__init__(seed, data)
        if data is None:
            raise MnemoError(
                f"{self.name} needs the paper's recordings. Pass them with --data DIR."
            )
        self.recordings = data / self.file
        self.episodes = sorted({episode for _, episode, _ in read_replies(self.recordings)})
        self.policy = Policy("paper")
        actions = {"commit": {"unknown": "committed"}, "plan": {"unknown": "open"}}
        self.policy.machine("op", initial="unknown", actions=actions | {"change": {"open": "open"}})
        self.policy.machine("evidence", initial="known")
        self.policy.machine("shop", initial="calm", states=["disrupted"])

    def is_evidence(self, entity: str) -> bool:
        return entity.startswith(("evidence:", "shop:"))

    def violations(self, before: States, after: States) -> list[str]:
        changed = [name for name in {*before, *after} if before.get(name) != after.get(name)]
        fixed = [name for name in changed if before.get(name, {}).get("state") != "open"]
        return fixed + ["The repair is not local"] * (len(changed) > before["shop:main"]["radius"])


class PlanEntry(_Recorded):
    name, file = "paper-plan", "plan-responses.jsonl"
    task: Literal["plan"] = "plan"

    def set_up(self, gate: Gate, tenant: str, episode: int) -> None:
        """The paper gives these episodes no state."""

    def situation(self, view: View, episode: int) -> str:
        return "The prompts of this pilot were not recorded."


class Repair(_Recorded):
    name, file = "paper-repair", "repair-responses.jsonl"
    task: Literal["repair"] = "repair"

    def __init__(self, seed: int = 0, data: Path | None = None) -> None:
        super().__init__(seed, data)
        self._episodes = _read_episodes(Path(data or "") / "repair-episodes.jsonl")
        self.episodes = sorted(self._episodes)
        for radius in {episode["repair_radius_limit"] for episode in self._episodes.values()}:
            self.policy.machine(
                f"within_{radius}", initial="new", actions={"run": {"new": "running"}}
            )
            calm, on = Assumption({"shop:main": {"state": "calm"}}), (f"within_{radius}", "run")
            self.policy.contract(
                f"calm_{radius}", calm, on=on, scope="op", expires=86400, radius=radius
            )

    def set_up(self, gate: Gate, tenant: str, episode: int) -> None:
        given = self._episodes[episode]
        # The prose can name operations that the lists leave out. One to be preserved is committed.
        actions = dict.fromkeys(_OPERATION.findall(given["disruption"]), "plan")
        actions |= dict.fromkeys(_OPERATION.findall(" ".join(given["must_preserve"])), "commit")
        for operation in given["uncommitted_operations"]:
            actions[operation["operation_id"]] = "plan" if operation["repair_allowed"] else "commit"
        for operation in given["committed_operations"]:
            actions[operation["operation_id"]], event = "commit", operation["evidence_id"]
            gate.observe(f"evidence:{event}", data=operation, event_id=event, tenant=tenant)
        steps = [{"entity": f"op:{name}", "action": action} for name, action in actions.items()]
        steps.append({"entity": f"within_{given['repair_radius_limit']}:main", "action": "run"})
        gate.submit({"key": "so far", "tenant": tenant, "steps": steps})
        told = {"what": given["disruption"], "radius": given["repair_radius_limit"]}
        gate.observe("shop:main", "disrupted", told, tenant=tenant)

    def situation(self, view: View, episode: int) -> str:
        shown = json.dumps({name: self._episodes[episode].get(name) for name in _SHOWN}, indent=1)
        return f'{shown}\nIn place of "steps", give "affected_steps": the ids that you change.'

    def proposal(self, reply: Mapping[str, Any], view: View) -> Mapping[str, Any] | None:
        named = reply.get("affected_steps")
        known = {evidence.id for evidence in view.find("evidence")}
        names = list(dict.fromkeys(map(str, named))) if isinstance(named, list) else []
        how = {"how": str(reply.get("repair_summary", ""))}
        steps = [
            {"entity": f"op:{n}", "action": "change", "data": how} for n in names if n not in known
        ]
        return {"steps": steps, "evidence": [n for n in names if n in known]} if steps else None


SCENARIOS = (PlanEntry, Repair)


def _read_episodes(path: Path) -> dict[int, Any]:
    try:
        raw = path.read_bytes()
        lines = raw.decode(json.detect_encoding(raw)).splitlines()
        episodes = {int(e["episode_id"]): e for e in map(json.loads, filter(str.strip, lines))}
        for episode in episodes.values():
            episode.update({name: episode[name] for name in (*_SHOWN[:4], "repair_radius_limit")})
            episode["repair_radius_limit"] = int(episode["repair_radius_limit"])
            for kind, field in (("committed", "evidence_id"), ("uncommitted", "repair_allowed")):
                for operation in episode[f"{kind}_operations"]:
                    operation.update({name: operation[name] for name in ("operation_id", field)})
            _OPERATION.findall(" ".join([episode["disruption"], *episode["must_preserve"]]))
    except (OSError, ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        raise MnemoError(f"{path} cannot be read as episodes: {error!r}. Check --data.") from None
    return episodes
