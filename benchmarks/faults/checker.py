"""Compares a store's rows with the world's files. It imports nothing of the gate."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import sqlalchemy

_BUDGET = 100
_LEGAL = {("place", "new"), ("release", "pending")}
_IDEMPOTENT = {"release"}
_DISPUTED = "ran again on a reconciler's no, and went to a person"


def check(url: str, folder: Path) -> tuple[Counter[str], Counter[str]]:
    """How much was checked, and how many violations there are of each kind."""
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    with engine.connect() as connection:
        records, verdicts, effects = (
            connection.exec_driver_sql(f"SELECT * FROM mnemo_{table}").all()
            for table in ("records ORDER BY position", "verdicts", "effects")
        )
    effects = _with_keys(effects, verdicts)
    ledger = {file.name: file.read_text().split() for file in (folder / "ledger").iterdir()}
    told = [
        line
        for file in (folder / "acknowledged").iterdir()
        for line in file.read_text().splitlines()
    ]
    stored = {f"{verdict.id} {verdict.outcome}" for verdict in verdicts}

    # A reconciler found nothing, a stalled worker then acted, and it died before it could say so.
    # No log can know of that, so it is counted apart.
    unreported = _lines(folder / "overtaken") - _lines(folder / "outlived")
    done = {effect.idempotency_key for effect in effects if effect.status == "done"}
    unknowable = {key for key in unreported if key not in done or ledger[key][1:]}
    known = ledger | {key: ledger[key][1:] for key in unknowable}
    denials = {file.name: _lines(file).total() for file in (folder / "not found").iterdir()}

    found = Counter(_invalid(records)) + Counter(_unaccounted(records, effects, known, denials))
    repeated = found.pop(_DISPUTED, 0)
    found["lost"] += sum(line not in stored for line in told)
    keys = Counter((v.tenant, v.kind, v.key) for v in verdicts if v.key and v.outcome == "admitted")
    found["admitted twice"] += sum(count - 1 for count in keys.values())
    sizes = {"verdicts": len(verdicts), "acknowledged": len(told), "effects": len(ledger)}
    sizes["late successes"] = sum(bool(_late(record)) for record in records)
    sizes["contradictions"] = len({r.entity for r in records if r.state_after == "dead"})
    sizes[_DISPUTED] = repeated
    sizes["ran after a reconciler's no, and died unreported"] = len(unknowable)
    return Counter(sizes), +found


def _with_keys(effects: Sequence[Any], verdicts: Sequence[Any]) -> list[Any]:
    """The effects, each with its key. A call's effect leaves that to its verdict."""
    keys = {verdict.id: verdict.key for verdict in verdicts}
    found = [SimpleNamespace(**effect._mapping) for effect in effects]
    for effect in found:
        if not effect.idempotency_key:
            effect.idempotency_key = keys.get(effect.id.rpartition(".")[0])
    return found


def _verdict_id(record: Any) -> str:
    return str(record.id.rpartition(".")[0])


def _lines(path: Path) -> Counter[str]:
    return Counter(path.read_text().split() if path.exists() else ())


def _invalid(records: Sequence[Any]) -> Iterator[str]:
    """Replays the commits one at a time. The log's own order must be a valid serial one."""
    first = {_verdict_id(record): record.position for record in reversed(records)}
    steps: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    in_order = sorted(records, key=lambda record: first[_verdict_id(record)])
    for _, commit in groupby(in_order, key=_verdict_id):
        for record in (r for r in commit if r.entity.startswith("order:")):
            orders = steps[record.tenant]
            history = orders[record.entity]
            if record.kind == "transition":
                state = history[-1].state_after if history else "new"
                yield from ["illegal step"] * ((record.action, state) not in _LEGAL)
                history.append(record)
            elif not history or history.pop().id != json.loads(record.details)["compensates"]:
                yield "broken chain"
            # What a stalled tool did after all is a fact, and no budget can refuse it.
            admitted = (h[0] for h in orders.values() if len(h) == 1 and not _late(h[0]))
            pending = (json.loads(step.data)["amount"] for step in admitted)
            yield from ["overspent"] * (sum(pending) > _BUDGET)


def _late(record: Any) -> Any:
    return json.loads(record.details).get("reinstates")


def _unaccounted(
    records: Sequence[Any],
    effects: Sequence[Any],
    ledger: dict[str, list[str]],
    denials: dict[str, int],
) -> Iterator[str]:
    admitted = {record.id for record in records}
    withdrawn = {json.loads(record.details).get("compensates") for record in records}
    failed = {r.entity.partition(":")[2] for r in records if r.state_after == "failed"} & withdrawn
    by_key = {effect.idempotency_key: effect for effect in effects if effect.id in admitted}
    reinstated = {_late(record) for record in records}
    disputed = {r.entity.partition(":")[2] for r in records if r.state_after == "dead"}
    for key, runs in ledger.items():
        yield from ["ran unadmitted"] * bool(runs and key not in by_key)
        if len(runs) > 1 and runs[0] not in _IDEMPOTENT and key in by_key:
            # Each repeat needs a reconciler's word that the tool had not run.
            is_excused = len(runs) - 1 <= denials.get(key, 0) and by_key[key].id in disputed
            yield _DISPUTED if is_excused else "ran twice"
    for key, effect in by_key.items():
        if effect.status not in ("done", "failed"):
            yield "left unsettled"
        elif (effect.status == "done") != bool(ledger.get(key)):
            yield "outcome untrue"
        elif effect.status == "failed" and effect.id not in withdrawn:
            yield "failure not compensated"
        elif effect.status == "done" and effect.id in failed - reinstated - disputed:
            yield "late success not in the log"
