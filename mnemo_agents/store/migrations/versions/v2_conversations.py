"""Format 2: each call's place in its conversation. It only adds, so format 1's rows stand."""

import sqlalchemy as sa
from alembic import op

from mnemo_agents.store.migrations.versions.v1_first_format import _index

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("mnemo_verdicts", sa.Column("caller", sa.Text()))
    op.add_column("mnemo_verdicts", sa.Column("origin", sa.Text()))
    _index("mnemo_verdicts", "thread", ["thread", "position"], where="thread IS NOT NULL")
    op.add_column("mnemo_sightings", sa.Column("anchor", sa.Text()))
