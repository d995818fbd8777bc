"""The part of format 3 that tells people of what waits, and resumes a graph once they decide."""

import sqlalchemy as sa
from alembic import op

from mnemo_agents.store.migrations.ddl import add_columns, create_index, create_table


def upgrade() -> None:
    """Add the readers' cursors, and what an escalation keeps of its graph's thread."""
    create_table(
        "mnemo_cursors",
        ["name"],
        name="name",
        start="bigint",
        backlog="text",
        verdict="bigint",
        number="int",
        owner="text?",
        lease_until="double?",
    )
    add_columns(
        "mnemo_approvals",
        used="text",
        thread="name",
        policy="text",
        saver="text",
        is_async="int",
        saved_by="double",
        look_at="double",
        looks="int",
        owner="text",
        lease_until="double",
    )
    create_index("mnemo_approvals", "unused", ["thread"], where="used = 'unused'")
    create_index("mnemo_approvals", "due", ["thread"], where="until = 0 AND look_at IS NOT NULL")
    op.execute(_NOTE_PAUSED_THREADS)
    op.execute(_NOTE_UNUSED_APPROVALS)


# The keys of admitted verdicts and of the others are in two indexes, so there is a query for each.
_IS_UNANSWERED = " AND ".join(
    "NOT EXISTS (SELECT 1 FROM mnemo_verdicts v WHERE v.key = mnemo_approvals.key "
    f"AND v.tenant = mnemo_approvals.tenant AND v.kind = mnemo_approvals.kind AND {outcome})"
    for outcome in ("v.outcome = 'admitted'", "v.outcome <> 'admitted' AND v.outcome = 'rejected'")
)
_NOTE_PAUSED_THREADS = sa.text(
    "UPDATE mnemo_approvals SET look_at = 0, looks = 0, "
    "thread = (SELECT thread FROM mnemo_verdicts WHERE id = mnemo_approvals.verdict_id) "
    "WHERE kind = 'call' AND verdict_id IN (SELECT verdict_id FROM mnemo_questions) "
    f"AND {_IS_UNANSWERED}"
)
_NOTE_UNUSED_APPROVALS = sa.text(
    "UPDATE mnemo_approvals SET used = 'unused' WHERE until = 0 AND kind <> 'remedy' "
    "AND EXISTS (SELECT 1 FROM mnemo_entities e WHERE e.tenant = mnemo_approvals.tenant "
    f"AND e.entity = mnemo_approvals.entity AND e.state = 'approved') AND {_IS_UNANSWERED}"
)
