"""Format 3. The rows of the log stand as the earlier formats wrote them."""

import json

import sqlalchemy as sa
from alembic import op

from mnemo_agents.store.migrations.versions.v2_conversations import request_key

revision = "3"
down_revision = "2"


def upgrade() -> None:
    _withdraw_overtaken_escalations()


def _withdraw_overtaken_escalations() -> None:
    """Format 2 left an escalation waiting after a later verdict on its request had ended it."""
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
