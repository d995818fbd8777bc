from dataclasses import fields, replace

import pytest

from mnemo_agents import Record, Verdict
from mnemo_agents.store import rows
from tests.support.shop import place, shop_policy


@pytest.mark.parametrize(
    ("kind", "copy", "changed"),
    [(Record, rows.with_position, "position"), (Verdict, rows.with_records, "records")],
)
def test_a_copy_that_is_spelt_out_leaves_out_no_field(kind, copy, changed):
    original = kind(**{field.name: object() for field in fields(kind)})
    assert copy(original, 7) == replace(original, **{changed: 7})


def test_a_verdict_is_returned_as_it_reads_back(open_gate, stored):
    verdicts = open_gate(shop_policy()).submit_many([place("1"), place("2")])

    assert verdicts == [stored().verdict(verdict.id) for verdict in verdicts]
    assert 0 < verdicts[0].records[0].position < verdicts[1].records[0].position
