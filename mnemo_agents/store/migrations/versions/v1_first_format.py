"""Format 1: the log, its verdicts, the projection, the outbox and the watchers' agenda."""

from alembic import op

from mnemo_agents.store.migrations.ddl import create_index, create_table

revision = "1"
down_revision = None


def upgrade() -> None:
    """Create the tables of format 1."""
    create_table(
        "mnemo_records",
        ["position"],
        position="serial",
        id="name",
        tenant="name",
        entity="name",
        version="bigint",
        kind="text",
        action="text",
        state_before="text",
        state_after="text",
        data="text",
        details="text",
        time="text",
        verdict_id="name",
        policy="text",
        group_id="name?",
        thread="text?",
        event_id="name?",
        previous_hash="text",
        hash="text",
    )
    create_index("mnemo_records", "chain", ["tenant", "entity", "version"], unique=True)
    create_index("mnemo_records", "group", ["tenant", "group_id"], where="group_id IS NOT NULL")
    create_index("mnemo_records", "id", ["id"], unique=True)
    create_index(
        "mnemo_records",
        "inbox",
        ["tenant", "event_id", "entity"],
        unique=True,
        where="event_id IS NOT NULL",
    )
    create_table(
        "mnemo_verdicts",
        ["position"],
        position="serial",
        id="name",
        tenant="name",
        kind="text",
        key="name?",
        outcome="text",
        digest="text",
        proposal="text",
        reasons="text",
        record_count="int",
        policy="text",
        time="text",
        thread="text?",
        tool="text?",
        hash="text",
    )
    create_index(
        "mnemo_verdicts",
        "admitted",
        ["tenant", "kind", "key"],
        unique=True,
        where="outcome = 'admitted' AND key IS NOT NULL",
    )
    create_index("mnemo_verdicts", "id", ["id"], unique=True)
    create_table(
        "mnemo_entities",
        ["tenant", "entity"],
        tenant="name",
        entity="name",
        machine="name",
        state="name",
        data="text",
        version="bigint",
        effective="bigint",
        writers="text",
        observed_at="text?",
        hash="text",
    )
    create_index("mnemo_entities", "state", ["tenant", "machine", "state"])
    create_table("mnemo_withdrawals", ["record_id"], record_id="name", by_id="name")
    create_table(
        "mnemo_dependencies",
        ["record_id", "dependent_id"],
        record_id="name",
        dependent_id="name",
        tenant="name",
        entity="name",
        dependent="name",
    )
    create_index("mnemo_dependencies", "entity", ["tenant", "entity", "dependent"])
    create_table(
        "mnemo_business_keys", ["tenant", "key"], tenant="name", key="name", record_id="name"
    )
    create_table(
        "mnemo_effects",
        ["id"],
        id="name",
        tenant="name",
        entity="name",
        tool="text",
        arguments="text",
        idempotency_key="text",
        thread="text?",
        status="text",
        attempts="int",
        owner="text?",
        lease_until="double?",
        staged_at="bigint",
        settled_at="bigint?",
        result="text?",
        output="text?",
        error="text?",
        policy="name",
        scopes="text",
        after_id="text?",
        undoes="text?",
        contract="text?",
        checks="int",
        not_before="double",
    )
    create_index("mnemo_effects", "entity", ["tenant", "entity", "settled_at"])
    create_index("mnemo_effects", "unsettled", ["id"], where="settled_at IS NULL")
    create_table(
        "mnemo_holds",
        ["tenant", "scope", "effect_id"],
        tenant="name",
        scope="name",
        effect_id="name",
    )
    create_table(
        "mnemo_sightings",
        ["tenant", "thread", "entity"],
        tenant="name",
        thread="name",
        entity="name",
        turn="text",
        before="text?",
        after="text",
    )
    create_table(
        "mnemo_questions",
        ["position"],
        position="serial",
        slot="name",
        task="text",
        number="int",
        asker="text",
        verdict_id="text?",
    )
    create_index("mnemo_questions", "slot", ["slot"])
    create_table(
        "mnemo_contracts",
        ["tenant", "name"],
        tenant="name",
        name="name",
        policy="name",
        state="text",
        signature="name",
        urgency="int",
        wake_at="double?",
        owner="text?",
        lease_until="double?",
    )
    create_index(
        "mnemo_contracts", "due", ["policy", "urgency", "wake_at"], where="wake_at IS NOT NULL"
    )
    create_index(
        "mnemo_contracts",
        "due_in",
        ["tenant", "policy", "urgency", "wake_at"],
        where="wake_at IS NOT NULL",
    )
    create_index("mnemo_contracts", "signature", ["signature", "tenant"])
    create_table(
        "mnemo_watches",
        ["tenant", "subject", "contract"],
        tenant="name",
        subject="name",
        contract="name",
    )
    create_index("mnemo_watches", "contract", ["tenant", "contract", "subject"])
    create_table(
        "mnemo_signals",
        ["tenant", "contract", "record_id"],
        tenant="name",
        contract="name",
        record_id="name",
        position="bigint",
    )
    _forbid_changes("mnemo_records", "mnemo_verdicts")


def _forbid_changes(*tables: str) -> None:
    """Add the triggers that keep these tables append-only."""
    refusal = "The mnemo log is append-only. Propose a compensation instead."
    if op.get_bind().dialect.name == "sqlite":
        events, body = ["update", "delete"], f"BEGIN SELECT RAISE(ABORT, '{refusal}'); END"
    else:
        events, body = ["update", "delete", "truncate"], "EXECUTE FUNCTION mnemo_refuse()"
        op.execute(
            "CREATE OR REPLACE FUNCTION mnemo_refuse() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE EXCEPTION '{refusal}'; END $$"
        )
    for table in tables:
        for event in events:
            op.execute(f"CREATE TRIGGER {table}_no_{event} BEFORE {event} ON {table} {body}")
