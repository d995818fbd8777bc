import pytest

from mnemo_agents.store import leases
from tests.support.delivery import Clock, Vans


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def vans():
    return Vans()


@pytest.fixture
def no_backoff(monkeypatch):
    monkeypatch.setattr(leases, "FIRST_BACKOFF_SECONDS", 0)
