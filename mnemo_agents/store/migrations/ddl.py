"""Short ways for a migration to create a table or an index."""

from typing import Any

import sqlalchemy as sa
from alembic import op

_TYPES: dict[str, Any] = {
    "text": sa.Text(),
    "name": sa.Text().with_variant(sa.Text(collation="C"), "postgresql"),
    "int": sa.Integer(),
    "bigint": sa.BigInteger(),
    "serial": sa.BigInteger().with_variant(sa.Integer(), "sqlite"),
    "double": sa.Double(),
}


def create_table(name: str, key: list[str], /, **columns: str) -> None:
    """Create a table from its columns' names and types. A type that ends in `?` allows NULL."""
    op.create_table(
        name,
        *(
            sa.Column(column, _TYPES[kind.rstrip("?")], nullable=kind.endswith("?"))
            for column, kind in columns.items()
        ),
        sa.PrimaryKeyConstraint(*key),
        sqlite_with_rowid=key == ["position"] or name == "mnemo_entities",
        sqlite_autoincrement=name in ("mnemo_records", "mnemo_verdicts"),
    )


def add_columns(table: str, /, **columns: str) -> None:
    """Add columns that allow NULL, from their names and types."""
    for column, kind in columns.items():
        op.add_column(table, sa.Column(column, _TYPES[kind]))


def create_index(
    table: str, suffix: str, columns: list[str], unique: bool = False, where: str = ""
) -> None:
    """Create an index, which is partial if `where` is given."""
    condition = sa.text(where) if where else None
    op.create_index(
        f"{table}_{suffix}",
        table,
        columns,
        unique=unique,
        sqlite_where=condition,
        postgresql_where=condition,
    )
