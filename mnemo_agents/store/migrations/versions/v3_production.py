"""Format 3. The rows of the log stand as the earlier formats wrote them."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import sqlalchemy as sa
from alembic import op

from mnemo_agents.model.codec import digest, loads
from mnemo_agents.model.entity import EXACT
from mnemo_agents.store.migrations import v3_forgetting, v3_people
from mnemo_agents.store.migrations.ddl import create_index, create_table
from mnemo_agents.store.migrations.versions.v2_conversations import request_key

revision = "3"
down_revision = "2"


def upgrade() -> None:
    """Bring a store from format 2 to format 3."""
    # On PostgreSQL this locks the log, so no older process commits while the rest is worked out.
    op.add_column("mnemo_verdicts", sa.Column("seal", sa.Text()))
    op.add_column("mnemo_records", sa.Column("seal", sa.Text()))
    op.add_column("mnemo_effects", sa.Column("is_operators", sa.Integer()))
    _withdraw_overtaken_escalations()
    key = {"tenant": "name", "counter": "name", "tick": "bigint"}
    create_table("mnemo_clock_marks", list(key), **key, reached="bigint")
    _count_limits_by_name()
    _index_notes()
    _index_the_operators_inbox()
    v3_forgetting.upgrade()
    v3_people.upgrade()
    # An effect's entity is read from its records.
    op.execute("DELETE FROM mnemo_entities WHERE machine = 'mnemo.effect'")
    # This comes last, since it would refuse the rows that the steps above insert.
    _refuse_other_formats()


_REFUSAL = (
    "The store has format 3, which this release of mnemo-agents cannot write. Upgrade this process."
)


def _refuse_other_formats() -> None:
    """Add the triggers that stop a process which had the store open before it was migrated.

    Such a process would keep none of the new indexes, and so let a call past a limit.
    """
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            "CREATE OR REPLACE FUNCTION mnemo_refuse_format() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE EXCEPTION '{_REFUSAL}'; END $$"
        )
    for table in ("mnemo_records", "mnemo_verdicts"):
        _refuse(table, "format", "INSERT", "substr(coalesce(NEW.seal, ''), 1, 2) <> '3:'")

    # These can be written by a transaction that appends nothing to the log.
    for table in ("mnemo_contracts", "mnemo_sightings", "mnemo_notes", "mnemo_questions"):
        op.add_column(table, sa.Column("format", sa.Integer()))
        _refuse(table, "format", "INSERT", "coalesce(NEW.format, 0) <> 3")

    # Nor is a claim logged. To take one or to renew it is to set a lease that has yet to end.
    is_old_claim = "substr(NEW.owner, 1, 2) <> '3:' AND NEW.lease_until > 0"
    for table in ("mnemo_effects", "mnemo_contracts"):
        _refuse(table, "claim_format", "UPDATE OF lease_until", is_old_claim)


def _refuse(table: str, suffix: str, event: str, condition: str) -> None:
    """Add a trigger that refuses each row which meets the condition."""
    if op.get_bind().dialect.name == "sqlite":
        body = f"BEGIN SELECT RAISE(ABORT, '{_REFUSAL}'); END"
    else:
        body = "EXECUTE FUNCTION mnemo_refuse_format()"
    op.execute(
        f"CREATE TRIGGER {table}_{suffix} BEFORE {event} ON {table} "
        f"FOR EACH ROW WHEN ({condition}) {body}"
    )


def _index_notes() -> None:
    """Index each thread's notes in order, and by the names that they remember."""
    in_order = ["tenant", "thread", "position"]
    create_index("mnemo_notes", "thread", in_order)
    create_index("mnemo_notes", "heard", in_order, where="tool IS NULL")
    key = {"tenant": "name", "thread": "name", "name": "name", "position": "bigint"}
    create_table("mnemo_memory_names", list(key), **key)
    table = sa.table("mnemo_memory_names", *map(sa.column, key))
    after = -1
    while page := op.get_bind().execute(_NOTES_WITH_MEMORY, {"after": after}).all():
        found = []
        for note in page:
            place = {"tenant": note.tenant, "thread": note.thread, "position": note.position}
            for name in {digest(name) for name in loads(note.memory)}:
                found.append({**place, "name": name})
        op.bulk_insert(table, found)
        after = page[-1].position


_NOTES_WITH_MEMORY = sa.text(
    "SELECT position, tenant, thread, memory FROM mnemo_notes "
    "WHERE memory IS NOT NULL AND position > :after ORDER BY position LIMIT 1000"
)


def _index_the_operators_inbox() -> None:
    """Index what waits, oldest first, and the records of what people have decided."""
    create_index("mnemo_approvals", "open", ["verdict_id", "until"], where="until > 0")
    create_index("mnemo_approvals", "open_in", ["tenant", "verdict_id", "until"], where="until > 0")
    is_decision = (
        "kind = 'approval' OR (kind = 'outcome' AND "
        """(state_before IN ('in_doubt', 'dead') OR data LIKE '%"by":%'))"""
    )
    create_index("mnemo_records", "decisions", ["tenant", "position"], where=is_decision)


def _withdraw_overtaken_escalations() -> None:
    """Drop each escalation that a later verdict on its request has ended.

    Format 2 left those waiting.
    """
    run = op.get_bind().execute
    filed = run(sa.text("SELECT * FROM mnemo_approvals")).all()
    first_askings = {row.verdict_id for row in filed}
    for row in filed:
        if row.until == 0:
            continue
        place = {"tenant": row.tenant, "kind": row.kind, "key": row.key}
        for later in run(_LATER_VERDICTS, {**place, "verdict_id": row.verdict_id}).all():
            is_same = request_key(row.kind, later.key) == row.key
            ends_it = (
                row.kind == "call" or later.digest == row.digest or later.outcome == "admitted"
            )
            if not (is_same and ends_it):
                continue
            if later.outcome == "escalated" and later.id not in first_askings:
                continue
            if all(reason["code"] != "approval_expired" for reason in json.loads(later.reasons)):
                run(_WITHDRAW, {**place, "entity": row.entity})
            break


# A call's retry has a suffix such as ".1", and "/" is the character after the dot. The keys of
# admitted verdicts and of the others are in two indexes, so each is asked for by itself.
_LATER_VERDICTS = sa.text(
    " UNION ALL ".join(
        "SELECT position, id, key, digest, outcome, reasons FROM mnemo_verdicts "
        "WHERE tenant = :tenant AND kind = :kind AND key >= :key AND key < :key || '/' "
        "AND position > (SELECT position FROM mnemo_verdicts WHERE id = :verdict_id) "
        f"AND outcome {comparison} 'admitted' AND key IS NOT NULL"
        for comparison in ("=", "<>")
    )
    + " ORDER BY position"
)
_WITHDRAW = sa.text(
    "DELETE FROM mnemo_approvals "
    "WHERE tenant = :tenant AND kind = :kind AND key = :key AND entity = :entity"
)


def _count_limits_by_name() -> None:
    """Give each limit that has a name a counter under it, with all that it has charged so far."""
    run = op.get_bind().execute
    adopted = run(
        sa.text("SELECT entity, policy, data FROM mnemo_records WHERE kind = 'governance'")
    )
    limits = {row.policy: list(_named_limits(row.entity, row.data)) for row in adopted}
    if not any(limits.values()):
        return
    # By tenant and counter: the last tick, and the total up to it.
    ends: dict[tuple[str, str], tuple[int, Decimal]] = {}
    copies = []
    for charge in run(_CHARGES_WITH_THEIR_CALLS).all():
        for count_name, limit in limits.get(charge.policy, ()):
            of_whom = [limit["total"], limit["per"], getattr(charge, limit["per"])]
            if charge.counter != digest([sorted(limit["tools"]), *of_whom]):
                continue
            place = charge.tenant, digest([count_name, *of_whom])
            last_tick, running = ends.get(place, (charge.tick - 1, Decimal(0)))
            tick = max(charge.tick, last_tick + 1)
            running = EXACT.fma(Decimal(charge.amount), charge.counts, running)
            ends[place] = tick, running
            copies.append([*place, tick, charge.id, charge.amount, str(running), charge.counts])
    names = ["tenant", "counter", "tick", "id", "amount", "running", "counts"]
    table = sa.table("mnemo_charges", *map(sa.column, names))
    op.bulk_insert(table, [dict(zip(names, copy, strict=True)) for copy in copies])


def _named_limits(entity: str, description: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The limits of a logged policy that were given a name, each with the name of its count."""
    policy, namesakes = entity.partition(":")[2], Counter[str]()
    for guard in json.loads(description).get("guards", ()):
        if "per" not in guard:
            continue
        made_up = f"{guard['total'] or 'calls'} of {', '.join(guard['tools'])} per {guard['per']}"
        if not re.fullmatch(re.escape(made_up) + r"( in \S+ s)?", guard["name"]):
            yield f"{policy}/{guard['name']}/{namesakes[guard['name']]}", guard
        namesakes[guard["name"]] += 1


# A write's charge has the id of its record, and a read's has its key.
_CHARGES_WITH_THEIR_CALLS = sa.text(
    "SELECT c.*, v.policy, v.thread, v.caller FROM mnemo_charges c "
    "JOIN mnemo_records r ON r.id = c.id JOIN mnemo_verdicts v ON v.id = r.verdict_id "
    "UNION ALL SELECT c.*, v.policy, v.thread, v.caller FROM mnemo_charges c "
    "JOIN mnemo_verdicts v ON v.key = c.id AND v.tenant = c.tenant AND v.kind = 'call' "
    "AND v.outcome = 'admitted' ORDER BY tick"
)
