"""Values in JSON's own types, as `Verdict.to_dict` and the command line give them."""

import json
from dataclasses import dataclass, fields
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from types import MappingProxyType
from uuid import UUID

import pytest
from pydantic import BaseModel

from mnemo_agents import Policy, Record, Verdict
from mnemo_agents.model.codec import plain
from mnemo_agents.testing import throwaway_gate


@dataclass
class Box:
    inside: object


class Parcel(BaseModel):
    price: Decimal


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (Decimal("1.10"), "1.10"),
        (datetime(2030, 1, 2, 3, tzinfo=UTC), "2030-01-02T03:00:00+00:00"),
        (date(2030, 1, 2), "2030-01-02"),
        (time(3, 4), "03:04:00"),
        (timedelta(minutes=1), 60.0),
        (UUID(int=1), "00000000-0000-0000-0000-000000000001"),
        (b"hi", "aGk="),
        ((), []),
        (MappingProxyType({"$date": (None, True)}), {"$date": [None, True]}),
        (Parcel(price=Decimal(2)), {"price": "2"}),
    ],
)
def test_a_value_is_written_alike_wherever_it_stands(value, written):
    assert plain(value) == written
    assert plain([Box(value), {"key": value}]) == [{"inside": written}, {"key": written}]


def test_what_the_log_cannot_hold_is_refused():
    with pytest.raises(TypeError, match="A set is not frozen data"):
        plain(Box({1}))


def test_a_verdict_gives_every_field_in_a_dict_of_its_own():
    policy = Policy("shop")
    policy.machine("order", initial="new", actions={"place": {"new": "pending"}})
    step = {"entity": "order:1", "action": "place", "data": {"price": Decimal("1.50")}}
    verdict = throwaway_gate(policy).submit({"key": "k", "steps": [step]})
    written = verdict.to_dict()

    assert list(written) == [*(field.name for field in fields(Verdict)), "if_enforced"]
    assert list(written["records"][0]) == [field.name for field in fields(Record)]
    assert json.loads(json.dumps(written)) == written
    written["records"][0]["data"].clear()
    assert verdict.to_dict()["records"][0]["data"] == {"price": "1.50"}
