"""`Escalate` is a frozen value, however its expiry was given."""

import copy
from dataclasses import FrozenInstanceError, replace
from datetime import timedelta

import pytest

from mnemo_agents import Escalate, PolicyError


def test_an_expiry_in_seconds_reads_back_as_a_timedelta():
    escalate = Escalate("Ask.", expires=60)

    assert escalate.expires == timedelta(seconds=60)
    assert escalate == Escalate("Ask.", expires=timedelta(minutes=1)) == copy.deepcopy(escalate)
    assert replace(escalate, expires=5).expires == timedelta(seconds=5)
    assert repr(escalate).startswith("Escalate(message='Ask.', ")


def test_it_cannot_be_changed_or_given_an_expiry_in_the_past():
    with pytest.raises(FrozenInstanceError):
        Escalate("Ask.").expires = None
    with pytest.raises(PolicyError, match="expires must be a positive"):
        Escalate("Ask.", expires=-1)
