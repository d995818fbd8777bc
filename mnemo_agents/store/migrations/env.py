"""Alembic's entry point. The store hands it an open transaction."""

from alembic import context

from mnemo_agents.store.migrations import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"],
    version_table=VERSION_TABLE,
    transactional_ddl=True,
)
context.run_migrations()
