"""Format 2: what the log keeps of conversations. It only adds, so format 1's rows stand."""

import json

import sqlalchemy as sa
from alembic import op

from mnemo_agents.store.migrations.versions.v1_first_format import _index, _table

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("mnemo_verdicts", sa.Column("caller", sa.Text()))
    op.add_column("mnemo_verdicts", sa.Column("origin", sa.Text()))
    _index("mnemo_verdicts", "thread", ["thread", "position"], where="thread IS NOT NULL")
    op.add_column("mnemo_sightings", sa.Column("anchor", sa.Text()))
    _index_remedies()


def _index_remedies() -> None:
    key = ["tenant", "signature", "verdict_id"]
    _table("mnemo_remedies", key, **dict.fromkeys(key, "name"))
    proposed = sa.text(
        "SELECT r.tenant, c.signature, r.data FROM mnemo_contracts c JOIN mnemo_records r "
        "ON r.tenant = c.tenant AND r.entity = 'mnemo.contract:' || c.name "
        "WHERE r.action = 'propose'"
    )
    rows = {(t, s, json.loads(data)["verdict"]) for t, s, data in op.get_bind().execute(proposed)}
    table = sa.table("mnemo_remedies", *map(sa.column, key))
    op.bulk_insert(table, [dict(zip(key, row, strict=True)) for row in rows])
