"""A write call's values are stored once, and read back as they were given."""

from decimal import Decimal
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mnemo_agents import StoreError
from mnemo_agents.model.codec import dumps
from mnemo_agents.model.effect import Report
from mnemo_agents.store import rows, schema
from tests.support.formats import gate_for, order
from tests.support.tampering import tamper


def holders(engine, value):
    """The table of each copy of a value."""
    found = []
    with engine.connect() as connection:
        for name, table in schema.metadata.tables.items():
            for row in connection.execute(table.select()):
                found += [name] * str(tuple(row)).count(value)
    return sorted(found)


def test_the_log_and_the_outbox_hold_one_copy_of_each_value(url, engine, shop):
    with gate_for(shop, url) as gate:
        told = order(gate, shop, "desk", 37)
        assert order(gate, shop, "desk", 37) == told == "placed desk as #1"
        [effect] = gate.log.effects()
        *_, call, outcome = gate.log.verdicts()

    arguments = {"order_id": "desk", "amount": 37, "note": "none"}
    assert (effect.tool, effect.arguments, effect.result) == ("place_order", arguments, told)
    assert effect.idempotency_key == call.key
    assert call.proposal == {"tool": "place_order", "arguments": arguments}
    assert outcome.proposal == {"effect": effect.id, "ending": "done"}
    assert holders(engine, '"amount":37') == ["mnemo_entities", "mnemo_records", "mnemo_sightings"]
    assert holders(engine, told) == ["mnemo_effects"]
    assert holders(engine, call.key) == ["mnemo_verdicts"]
    assert holders(engine, "mnemo.effect:") == ["mnemo_records"]


def test_an_effects_entity_is_read_from_its_records(url, shop):
    shop.then = lambda _: 1 / 0
    with gate_for(shop, url) as gate:
        order(gate, shop, "lamp", 5)
        [effect] = gate.log.effects()
        doubted = gate.log.position()
        gate.settle(effect.id, "done", by="ann")
        name = f"mnemo.effect:{effect.id}"

        entity = gate.log.view().get(name)
        assert (entity.state, entity.version, entity.data["by"]) == ("done", 2, "ann")
        assert list(gate.log.view().find("mnemo.effect", state="done")) == [entity]
        then = gate.log.view(at=doubted).find("mnemo.effect")
        assert [one.state for one in then] == ["in_doubt"]
        entries = gate.log.timeline(entity=name).entries
        assert [entry.verdict.proposal["ending"] for entry in entries] == ["in_doubt", "done"]
        assert gate.log.verify() == []


def test_a_reference_to_a_lost_record_is_an_error_and_no_empty_value(url, engine, shop):
    with gate_for(shop, url) as gate:
        order(gate, shop, "desk", 10)
        tamper(engine, "DELETE FROM mnemo_records WHERE entity = 'order:desk'")
        for listing in (gate.log.effects, gate.log.verdicts):
            with pytest.raises(StoreError, match=r"is missing\. Run `mnemo verify`"):
                list(listing())
        assert gate.log.verify() != []


TEXTS = st.text('\x01\x02\x06"\\[],$idé', max_size=6) | st.sampled_from(["id", "type", "dict"])


@given(result=st.none() | TEXTS, content=TEXTS, other=TEXTS)
def test_an_output_reads_back_whatever_its_text(result, content, other):
    fields = [["content", content], ["type", "tool"], ["name", result], ["id", {other: Decimal(1)}]]
    output = ["dict", ["output", ["object", "langchain_core.messages.tool", "ToolMessage", fields]]]
    stored = rows.from_report(Report(ending="done", result=result, output=output))
    assert dumps(rows.to_output(SimpleNamespace(**stored))) == dumps(output)
