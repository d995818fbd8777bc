"""Pieces that the store's statements are built from."""

from functools import cache
from typing import Any

from sqlalchemy import Executable, Table, bindparam
from sqlalchemy.dialects import postgresql, sqlite


def matching(table: Any, *names: str) -> list[Any]:
    """Conditions that these columns equal the parameters of the same names."""
    return [table.c[name] == bindparam(name) for name in names]


@cache
def upsert(table: Table, dialect: str, keep: tuple[str, ...] = ()) -> Executable:
    statement = sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)
    names = [
        column.name for column in table.c if not column.primary_key and column.name not in keep
    ]
    others = {name: statement.excluded[name] for name in names}
    return statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=others)
