"""The tables as they are today. `migrations/` is how a database gets there."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Column,
    ColumnElement,
    Double,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    func,
    literal_column,
    select,
    text,
)
from sqlalchemy.types import TypeEngine

metadata = MetaData()

_FORMAT = 3
# A row's seal and a claim's token start with this. Triggers refuse any that does not.
FORMAT_MARK = f"{_FORMAT}:"

# Prefix searches are range scans, which need names to sort by their bytes.
NAME = Text().with_variant(Text(collation="C"), "postgresql")
SERIAL = BigInteger().with_variant(Integer(), "sqlite")

_ColumnType = TypeEngine[Any] | type[TypeEngine[Any]]


def _required(name: str, kind: _ColumnType = Text) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _key(name: str, kind: _ColumnType = NAME) -> Column[Any]:
    return Column(name, kind, primary_key=True)


def _format() -> Column[Any]:
    """A column that every insert sets to the format, so that a trigger can refuse older writers.

    It is for the tables that a transaction may write without appending to the log.
    """
    return Column("format", Integer, default=literal_column(str(_FORMAT)))


def _where(condition: str) -> dict[str, Any]:
    """The options that make an index partial, on both databases."""
    return {"sqlite_where": text(condition), "postgresql_where": text(condition)}


# The conditions of the inbox's partial indexes, which its queries must repeat as they stand.
IS_UNDECIDED = "until > 0"
IS_DECISION = (
    "kind = 'approval' OR (kind = 'outcome' AND "
    """(state_before IN ('in_doubt', 'dead') OR data LIKE '%"by":%'))"""
)

# The log. Triggers refuse UPDATE and DELETE here and on the verdicts, but for `permits`.
records = Table(
    "mnemo_records",
    metadata,
    _key("position", SERIAL),
    _required("id", NAME),
    _required("tenant", NAME),
    _required("entity", NAME),
    _required("version", BigInteger),
    _required("kind"),
    _required("action"),
    _required("state_before"),
    _required("state_after"),
    _required("data"),
    _required("details"),
    _required("time"),
    _required("verdict_id", NAME),
    _required("policy"),
    # NULL for a record that is in no group but its own verdict's.
    Column("group_id", NAME),
    Column("thread", Text),
    Column("event_id", NAME),
    _required("previous_hash"),
    _required("hash"),
    # The format's number and the row's salt. NULL in a row of format 1 or 2. See `seals`.
    Column("seal", Text),
    Index("mnemo_records_id", "id", unique=True),
    Index("mnemo_records_chain", "tenant", "entity", "version", unique=True),
    Index("mnemo_records_group", "tenant", "group_id", **_where("group_id IS NOT NULL")),
    Index("mnemo_records_decisions", "tenant", "position", **_where(IS_DECISION)),
    # The inbox: an event is taken once for each entity that it is about.
    Index(
        "mnemo_records_inbox",
        *("tenant", "event_id", "entity"),
        unique=True,
        **_where("event_id IS NOT NULL"),
    ),
    sqlite_autoincrement=True,
)

verdicts = Table(
    "mnemo_verdicts",
    metadata,
    _key("position", SERIAL),
    _required("id", NAME),
    _required("tenant", NAME),
    _required("kind"),
    Column("key", NAME),
    _required("outcome"),
    _required("digest"),
    _required("proposal"),
    _required("reasons"),
    _required("record_count", Integer),
    _required("policy"),
    _required("time"),
    Column("thread", Text),
    Column("tool", Text),
    _required("hash"),
    Column("caller", Text),
    # For a call: its turn, its subagent, and a hash of it as the model wrote it.
    Column("origin", Text),
    Column("saw", Text),
    Column("seal", Text),
    Index("mnemo_verdicts_id", "id", unique=True),
    Index("mnemo_verdicts_thread", "thread", "position", **_where("thread IS NOT NULL")),
    Index("mnemo_verdicts_caller", "caller", **_where("caller IS NOT NULL")),
    Index("mnemo_verdicts_refused", "key", **_where("outcome <> 'admitted'")),
    # A key is admitted once. A rejection does not use it up.
    Index(
        "mnemo_verdicts_admitted",
        *("key", "tenant", "kind"),
        unique=True,
        **_where("outcome = 'admitted' AND key IS NOT NULL"),
    ),
    sqlite_autoincrement=True,
)

# The next four are caches of the log, which `verify` rebuilds and compares.
entities = Table(
    "mnemo_entities",
    metadata,
    _key("tenant"),
    _key("entity"),
    _required("machine", NAME),
    _required("state", NAME),
    _required("data"),
    _required("version", BigInteger),
    _required("effective", BigInteger),
    _required("writers"),
    Column("observed_at", Text),
    _required("hash"),
    Index("mnemo_entities_state", "tenant", "machine", "state"),
)

withdrawals = Table("mnemo_withdrawals", metadata, _key("record_id"), _required("by_id", NAME))

# An edge is here for as long as its dependent is effective.
dependencies = Table(
    "mnemo_dependencies",
    metadata,
    _key("record_id"),
    _key("dependent_id"),
    _required("tenant", NAME),
    _required("entity", NAME),
    _required("dependent", NAME),
    Index("mnemo_dependencies_entity", "tenant", "entity", "dependent"),
)

business_keys = Table(
    "mnemo_business_keys", metadata, _key("tenant"), _key("key"), _required("record_id", NAME)
)

# The outbox.
effects = Table(
    "mnemo_effects",
    metadata,
    _key("id"),
    _required("tenant", NAME),
    _required("entity", NAME),
    _required("tool"),
    _required("arguments"),
    _required("idempotency_key"),
    Column("thread", Text),
    _required("status"),
    _required("attempts", Integer),
    Column("owner", Text),
    Column("lease_until", Double),
    _required("staged_at", BigInteger),
    Column("settled_at", BigInteger),
    Column("result", Text),
    Column("output", Text),
    Column("error", Text),
    _required("policy", NAME),
    _required("scopes"),
    Column("after_id", Text),
    Column("undoes", Text),
    Column("contract", Text),
    # 1 if it is part of an operator's undo, which no halt holds.
    Column("is_operators", Integer),
    # How often a worker has looked into it, and when one may next.
    _required("checks", Integer),
    _required("not_before", Double),
    Index("mnemo_effects_entity", "tenant", "entity", "settled_at"),
    Index("mnemo_effects_unsettled", "id", **_where("settled_at IS NULL")),
)

holds = Table(
    "mnemo_holds",
    metadata,
    _key("tenant"),
    _key("scope"),
    _key("effect_id"),
)

# The watchers' agenda: when each contract needs a look, what it watches, and what is pending.
contracts = Table(
    "mnemo_contracts",
    metadata,
    _key("tenant"),
    _key("name"),
    _required("policy", NAME),
    _required("state"),
    _required("signature", NAME),
    _required("urgency", Integer),
    Column("wake_at", Double),
    Column("owner", Text),
    Column("lease_until", Double),
    _format(),
    Index("mnemo_contracts_due", "policy", "urgency", "wake_at", **_where("wake_at IS NOT NULL")),
    Index(
        "mnemo_contracts_due_in",
        "tenant",
        "policy",
        "urgency",
        "wake_at",
        **_where("wake_at IS NOT NULL"),
    ),
    Index("mnemo_contracts_signature", "signature", "tenant"),
)

watches = Table(
    "mnemo_watches",
    metadata,
    _key("tenant"),
    _key("subject"),
    _key("contract"),
    Index("mnemo_watches_contract", "tenant", "contract", "subject"),
)

signals = Table(
    "mnemo_signals",
    metadata,
    _key("tenant"),
    _key("contract"),
    _key("record_id"),
    _required("position", BigInteger),
)

# The remedies that were proposed for each kind of failure.
remedies = Table("mnemo_remedies", metadata, _key("tenant"), _key("signature"), _key("verdict_id"))

# What each thread last saw of each entity.
sightings = Table(
    "mnemo_sightings",
    metadata,
    _key("tenant"),
    _key("thread"),
    _key("entity"),
    _required("turn"),
    Column("before", Text),
    _required("after"),
    Column("anchor", Text),
    _format(),
    Index("mnemo_sightings_entity", "tenant", "entity"),
)

# What the call rules need of each message of the user's, and of each call's result.
notes = Table(
    "mnemo_notes",
    metadata,
    _key("position", SERIAL),
    _required("tenant", NAME),
    _required("thread", NAME),
    _required("key", NAME),
    Column("tool", Text),
    _required("status"),
    _required("by_model", Integer),
    Column("memory", Text),
    Column("tokens", Text),
    Column("result", Text),
    _format(),
    Index("mnemo_notes_key", "tenant", "thread", "key", unique=True),
    Index("mnemo_notes_thread", "tenant", "thread", "position"),
    Index("mnemo_notes_heard", "tenant", "thread", "position", **_where("tool IS NULL")),
)

# The notes that have remembered each name. The values are in the notes alone.
memory_names = Table(
    "mnemo_memory_names",
    metadata,
    *map(_key, ("tenant", "thread", "name")),
    _key("position", BigInteger),
)

# What each call has added to each limit's counter.
charges = Table(
    "mnemo_charges",
    metadata,
    _key("tenant"),
    _key("counter"),
    _key("tick", BigInteger),
    _required("id", NAME),
    _required("amount"),
    _required("running"),
    _required("counts", Integer),
    Index("mnemo_charges_id", "id"),
)

# For a counter that is ahead of the clock: by `tick`, its charges up to `reached` had been made.
clock_marks = Table(
    "mnemo_clock_marks",
    metadata,
    _key("tenant"),
    _key("counter"),
    _key("tick", BigInteger),
    _required("reached", BigInteger),
)

# The sums and counts that rules have asked for. They are caches of the entities.
shapes = Table("mnemo_shapes", metadata, _key("tenant"), _key("machine"), _key("shape"))
totals = Table(
    "mnemo_totals",
    metadata,
    *map(_key, ("tenant", "machine", "shape", "group_id", "state")),
    _required("total"),
)

# Each escalation, by the request that it is about.
approvals = Table(
    "mnemo_approvals",
    metadata,
    *map(_key, ("tenant", "kind", "key", "entity")),
    _required("verdict_id", NAME),
    _required("digest"),
    _required("until", Double),
    # Set for an approval that its own request has not used: see `model.approval.Use`.
    Column("used", Text),
    # The graph's thread that has paused for it, and what tells whose thread that is.
    Column("thread", NAME),
    Column("policy", Text),
    Column("saver", Text),
    Column("is_async", Integer),
    # By when its run will have saved a checkpoint, so that a thread with none is gone.
    Column("saved_by", Double),
    # From when that thread may be looked at. NULL once it has gone on. See `resumptions`.
    Column("look_at", Double),
    Column("looks", Integer),
    Column("owner", Text),
    Column("lease_until", Double),
    Index("mnemo_approvals_until", "until"),
    Index("mnemo_approvals_unused", "thread", **_where("used = 'unused'")),
    Index("mnemo_approvals_due", "thread", **_where("until = 0 AND look_at IS NOT NULL")),
)

# How far each reader of events has come: see `cursors`.
cursors = Table(
    "mnemo_cursors",
    metadata,
    _key("name"),
    _required("start", BigInteger),
    _required("backlog"),
    _required("verdict", BigInteger),
    _required("number", Integer),
    Column("owner", Text),
    Column("lease_until", Double),
)
Index("mnemo_approvals_open", *approvals.c["verdict_id", "until"], **_where(IS_UNDECIDED))
Index(
    "mnemo_approvals_open_in", *approvals.c["tenant", "verdict_id", "until"], **_where(IS_UNDECIDED)
)

# Whose question each of a graph task's interrupts was.
questions = Table(
    "mnemo_questions",
    metadata,
    _key("position", SERIAL),
    _required("slot", NAME),
    _required("task"),
    _required("number", Integer),
    _required("asker"),
    Column("verdict_id", Text),
    _format(),
    Index("mnemo_questions_slot", "slot"),
    Index("mnemo_questions_verdict", "verdict_id", **_where("verdict_id IS NOT NULL")),
)

# Whom each verdict concerns, where its own columns and its records do not say: see `mentions`.
mentions = Table(
    "mnemo_mentions",
    metadata,
    *map(_key, ("tenant", "kind", "name", "verdict_id")),
    Index("mnemo_mentions_verdict", "verdict_id"),
)

# What must outlive an erasure or a pruning in order to keep a rule: see `tombstones`.
tombstones = Table(
    "mnemo_tombstones", metadata, _key("tenant"), _key("pseudonym"), _required("detail")
)

# A transaction that erases or prunes has a row here until just before its commit.
permits = Table("mnemo_permits", metadata, _key("kind"))

# What the store keeps of itself: see `settings`.
settings = Table("mnemo_settings", metadata, _key("name"), _required("value"))

# Without a row id, a table and its key are one tree, and each commit writes fewer pages. The
# entities keep theirs, or SQLite would scan a whole tenant in place of their index by state.
for _table in metadata.tables.values():
    _table.dialect_kwargs["sqlite_with_rowid"] = (
        _table is entities or _table.primary_key.columns.keys() == ["position"]
    )


# A row leaves a column empty where another row has the value: see `rows`. The expressions below
# follow such a reference within the statement that reads it.


def _constant(value: str) -> ColumnElement[str]:
    return literal_column(f"'{value}'", Text)


def _or_else(column: Column[Any], elsewhere: ColumnElement[Any]) -> ColumnElement[Any]:
    """A column under its own name, with the value from elsewhere if it is empty."""
    return func.coalesce(func.nullif(column, _constant("")), elsewhere).label(column.name)


def _look_up(column: Column[Any], row_id: ColumnElement[str]) -> ColumnElement[Any]:
    """A column of the record or the verdict that has this id."""
    other = column.table.alias()
    return select(other.c[column.name]).where(other.c.id == row_id).scalar_subquery()


def verdict_id_of(record_id: ColumnElement[str]) -> ColumnElement[str]:
    """The id of a record's verdict, which is the record's without its dot and its number."""
    return func.rtrim(func.rtrim(record_id, _constant("0123456789")), _constant("."), type_=Text)


_EFFECT_SOURCES = {
    "arguments": _look_up(records.c.data, effects.c.id),
    "tool": _look_up(verdicts.c.tool, verdict_id_of(effects.c.id)),
    "idempotency_key": _look_up(verdicts.c.key, verdict_id_of(effects.c.id)),
}
# All but the tool's whole output, which may be large.
EFFECT_COLUMNS = [
    _or_else(column, _EFFECT_SOURCES[column.name]) if column.name in _EFFECT_SOURCES else column
    for column in effects.c
    if column.name != "output"
]
# A call's `proposal`, as far as its arguments go. Select this in place of the column.
CALL_PROPOSAL = _or_else(
    verdicts.c.proposal,
    _constant('{"arguments":')
    + _look_up(records.c.data, verdicts.c.id + _constant(".0"))
    + _constant("}"),
)
# A partial index is used only where the query repeats its condition as a literal.
IS_ADMITTED = verdicts.c.outcome == _constant("admitted")

APPEND_ONLY = (records, verdicts)
# The triggers that refuse a process of another format.
FORMAT_GUARDS = (
    *(f"{table.name}_format" for table in (*APPEND_ONLY, contracts, sightings, notes, questions)),
    *(f"{table.name}_claim_format" for table in (effects, contracts)),
)
# Every admission must consult these, and most tenants have no row in most of them.
SIDE_TABLES = (approvals, holds, shapes, tombstones, watches)
