import pytest

from mnemo_agents.store import leases
from mnemo_agents.testing import FixedClock
from tests.support.delivery import NOON, Vans


@pytest.fixture
def clock():
    return FixedClock(NOON)


@pytest.fixture
def vans():
    return Vans()


@pytest.fixture
def no_backoff(monkeypatch):
    monkeypatch.setattr(leases, "FIRST_BACKOFF_SECONDS", 0)
