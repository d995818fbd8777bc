"""A row's hash covers every column, and the personal ones only through a salted digest."""

import pytest
from sqlalchemy import select

from mnemo_agents import Gate
from mnemo_agents.store import schema, seals
from tests.support.formats import gate_for, order
from tests.support.shop import place, shop_policy

pytestmark = pytest.mark.parametrize("table", schema.APPEND_ONLY, ids=lambda table: table.name)


def rows_of(engine, table):
    with engine.connect() as connection:
        return [dict(row._mapping) for row in connection.execute(select(table))]


@pytest.fixture
def rows(url, engine, shop, table):
    with gate_for(shop, url) as gate:
        order(gate, shop, "desk", 10)
        gate.submit(place("too dear", 500))
    return rows_of(engine, table)


def test_a_change_to_any_column_changes_the_hash(rows, table):
    for row in rows:
        assert seals.hash_of(table, row) == row["hash"]
        assert seals.hash_of(table, {**row, "seal": None}) != row["hash"]
        for name in row.keys() - {"position", "hash"}:
            assert seals.hash_of(table, {**row, name: f"{row[name]}x"}) != row["hash"], name


def test_the_digest_stands_in_for_all_that_is_personal(rows, table):
    assert any("desk" in str(row) or "too dear" in str(row) for row in rows)
    for row in rows:
        kept = {name: row[name] for name in seals.IMPERSONAL[table]}
        assert "desk" not in str(kept)
        assert "too dear" not in str(kept)
        assert seals.hash_with(table, kept, seals.personal_digest(table, row)) == row["hash"]


def test_each_row_has_a_salt_of_its_own(url, engine, table):
    with Gate(shop_policy(), url) as gate:
        gate.submit_many(place(number, 0) for number in range(20))
    found = [row["seal"] for row in rows_of(engine, table)]
    assert len(set(found)) == len(found) > 20
    # Sixteen characters of base 64 are 96 bits.
    assert {len(seal.removeprefix(schema.FORMAT_MARK)) for seal in found} == {16}
