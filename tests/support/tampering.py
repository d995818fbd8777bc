"""Changes a store behind the gate's back, for the tests of `verify` and of upgrades."""

import sqlalchemy

from mnemo_agents.store import schema, seals


def tamper(engine, *statements):
    """Change the store as only its owner can, and put its guards back."""
    with engine.begin() as connection:
        run = connection.exec_driver_sql
        if engine.dialect.name == "postgresql":
            run("SET LOCAL session_replication_role = replica")
            for statement in statements:
                run(statement)
            return
        triggers = run("SELECT name, sql FROM sqlite_master WHERE type = 'trigger'").all()
        for name, _ in triggers:
            run(f"DROP TRIGGER {name}")
        for statement in statements:
            run(statement)
        for _, definition in triggers:
            run(definition)


def make_format_2(url):
    """Give a store the tables and the hashes of format 2, so that opening it migrates it."""
    engine = sqlalchemy.create_engine(url)
    tamper(
        engine,
        "UPDATE mnemo_verdicts SET "
        "policy = (SELECT policy FROM mnemo_records WHERE id = mnemo_verdicts.id || '.0'), "
        "time = (SELECT time FROM mnemo_records WHERE id = mnemo_verdicts.id || '.0') "
        "WHERE time = ''",
    )
    tamper(engine, *_unsealing(engine))
    with engine.begin() as connection:
        run = connection.exec_driver_sql
        for trigger in schema.FORMAT_GUARDS:
            table = trigger.removesuffix("_format").removesuffix("_claim")
            on_table = f" ON {table}" if engine.dialect.name == "postgresql" else ""
            run(f"DROP TRIGGER {trigger}{on_table}")
        if engine.dialect.name == "sqlite":
            for table in schema.APPEND_ONLY:
                name = f"{table.name}_no_update"
                run(f"DROP TRIGGER {name}")
                run(f"CREATE TRIGGER {name} BEFORE UPDATE ON {table.name} BEGIN SELECT 1; END")
        for name, table in schema.metadata.tables.items():
            for column in {"seal", "format", "is_operators"}.intersection(table.c.keys()):
                run(f"ALTER TABLE {name} DROP COLUMN {column}")
        run("DROP TABLE mnemo_cursors")
        run("DROP INDEX mnemo_approvals_unused")
        run("DROP INDEX mnemo_approvals_due")
        columns = schema.approvals.c.keys()
        for column in columns[columns.index("used") :]:
            run(f"ALTER TABLE mnemo_approvals DROP COLUMN {column}")
        run("DROP TABLE mnemo_clock_marks")
        run("DROP TABLE mnemo_memory_names")
        for name in ("settings", "mentions", "tombstones"):
            run(f"DROP TABLE mnemo_{name}")
        run("DROP TABLE mnemo_permits")
        for name in ("verdicts_caller", "sightings_entity", "questions_verdict"):
            run(f"DROP INDEX mnemo_{name}")
        for name in ("approvals_open", "approvals_open_in", "records_decisions"):
            run(f"DROP INDEX mnemo_{name}")
        run("DROP INDEX mnemo_notes_thread")
        run("DROP INDEX mnemo_notes_heard")
        run("UPDATE mnemo_version SET version_num = '2'")
    engine.dispose()


def _unsealing(engine):
    """The statements that replace each sealed hash by the one that format 2 would have made."""
    unsealed = {"": ""}
    with engine.connect() as connection:
        for table in schema.APPEND_ONLY:
            for stored in connection.execute(table.select().order_by(table.c.position)):
                row = {**stored._mapping, "seal": None}
                if table is schema.records:
                    row["previous_hash"] = unsealed[stored.previous_hash]
                unsealed[stored.hash] = seals.hash_of(table, row)

    statements = []
    for old, new in unsealed.items():
        for table in ("mnemo_records", "mnemo_verdicts", "mnemo_entities"):
            statements.append(f"UPDATE {table} SET hash = '{new}' WHERE hash = '{old}'")
        statements.append(
            f"UPDATE mnemo_records SET previous_hash = '{new}' WHERE previous_hash = '{old}'"
        )
    return statements
