"""Damages a store, for the tests of what finds damage."""


def tamper(engine, statement):
    """Change the store as only its owner can, and put its guards back."""
    with engine.begin() as connection:
        run = connection.exec_driver_sql
        if engine.dialect.name == "postgresql":
            run("SET LOCAL session_replication_role = replica")
            run(statement)
            return
        triggers = run("SELECT name, sql FROM sqlite_master WHERE type = 'trigger'").all()
        for name, _ in triggers:
            run(f"DROP TRIGGER {name}")
        run(statement)
        for _, definition in triggers:
            run(definition)
