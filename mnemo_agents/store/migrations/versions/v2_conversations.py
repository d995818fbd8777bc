"""Format 2: what the log keeps of conversations. It only adds, so format 1's rows stand."""

import json
from typing import Any

import sqlalchemy as sa
from alembic import op

from mnemo_agents.model.codec import digest
from mnemo_agents.store.migrations.ddl import create_index, create_table

revision = "2"
down_revision = "1"


def upgrade() -> None:
    """Bring a store from format 1 to format 2."""
    op.add_column("mnemo_verdicts", sa.Column("caller", sa.Text()))
    op.add_column("mnemo_verdicts", sa.Column("origin", sa.Text()))
    create_index("mnemo_verdicts", "thread", ["thread", "position"], where="thread IS NOT NULL")
    op.add_column("mnemo_sightings", sa.Column("anchor", sa.Text()))
    op.add_column("mnemo_verdicts", sa.Column("saw", sa.Text()))
    # With the key first, it finds a key in any tenant.
    op.drop_index("mnemo_verdicts_admitted", "mnemo_verdicts")
    admitted = "outcome = 'admitted' AND key IS NOT NULL"
    create_index(
        "mnemo_verdicts", "admitted", ["key", "tenant", "kind"], unique=True, where=admitted
    )
    _index_remedies()
    _add_rules_on_calls()
    _index_escalations()


def _index_escalations() -> None:
    """Create the index of escalations, and fill it from the log.

    Format 1 logged a person's refusal only as a later rejection of the same key.
    """
    key = ["tenant", "kind", "key", "entity"]
    about = {"verdict_id": "name", "digest": "text", "until": "double"}
    create_table("mnemo_approvals", key, **dict.fromkeys(key, "name"), **about)
    create_index("mnemo_approvals", "until", ["until"])
    create_index("mnemo_verdicts", "refused", ["key"], where="outcome <> 'admitted'")
    run = op.get_bind().execute
    approved = {*run(sa.text("SELECT key FROM mnemo_verdicts WHERE kind = 'approval'")).scalars()}
    objected = "SELECT * FROM mnemo_verdicts WHERE outcome <> 'admitted' ORDER BY position"
    asked: dict[tuple[str, str, str], dict[str, tuple[str, str, float]]] = {}
    for row in run(sa.text(objected)):
        place = row.tenant, row.kind, request_key(row.kind, row.key)
        reasons = json.loads(row.reasons)
        if row.outcome == "escalated":
            entity = _decision_entity(row.kind, row.key, row.digest, reasons)
            until = 0.0 if entity in approved else 1e18
            asked.setdefault(place, {}).setdefault(entity, (row.id, row.digest, until))
        elif any(reason["code"] == "approval_denied" for reason in reasons):
            asked.pop(place, None)
    table = sa.table("mnemo_approvals", *map(sa.column, [*key, *about]))
    rows = ((*place, entity, *rest) for place, own in asked.items() for entity, rest in own.items())
    op.bulk_insert(table, [dict(zip([*key, *about], row, strict=True)) for row in rows])


def request_key(kind: str, key: str | None) -> str:
    """The key that a request's escalations are filed under. A call's retries share the first."""
    return (key or "").partition(".")[0] if kind == "call" else key or ""


def _decision_entity(kind: str, key: str | None, content: str, reasons: Any) -> str:
    """The entity under which format 1 logged an approval."""
    asking = [r for r in reasons if r["code"] == "approval_required" and not r.get("shadow")]
    rules = sorted({(reason["rule"], reason.get("step") or 0) for reason in asking})
    return f"mnemo.approval:{digest([kind, request_key(kind, key), content, rules])}"


def _add_rules_on_calls() -> None:
    """Create the tables of notes, charges and running totals."""
    key = ["tenant", "thread", "key"]
    about = {"tool": "text?", "status": "text", "by_model": "int"}
    kept = dict.fromkeys(("memory", "tokens", "result"), "text?")
    names = dict.fromkeys(key, "name")
    create_table("mnemo_notes", ["position"], position="serial", **names, **about, **kept)
    create_index("mnemo_notes", "key", key, unique=True)
    counter = {"tenant": "name", "counter": "name", "tick": "bigint"}
    amounts = {"amount": "text", "running": "text", "counts": "int"}
    create_table("mnemo_charges", list(counter), **counter, id="name", **amounts)
    create_index("mnemo_charges", "id", ["id"])
    key = ["tenant", "machine", "shape"]
    create_table("mnemo_shapes", key, **dict.fromkeys(key, "name"))
    key += ["group_id", "state"]
    create_table("mnemo_totals", key, **dict.fromkeys(key, "name"), total="text")


def _index_remedies() -> None:
    """Create the index of remedies by kind of failure, and fill it from the log."""
    key = ["tenant", "signature", "verdict_id"]
    create_table("mnemo_remedies", key, **dict.fromkeys(key, "name"))
    proposed = sa.text(
        "SELECT r.tenant, c.signature, r.data FROM mnemo_contracts c JOIN mnemo_records r "
        "ON r.tenant = c.tenant AND r.entity = 'mnemo.contract:' || c.name "
        "WHERE r.action = 'propose'"
    )
    rows = {(t, s, json.loads(data)["verdict"]) for t, s, data in op.get_bind().execute(proposed)}
    table = sa.table("mnemo_remedies", *map(sa.column, key))
    op.bulk_insert(table, [dict(zip(key, row, strict=True)) for row in rows])
