import pytest

from tests.support.desk import Desk


@pytest.fixture
def url(ready_sqlite_url):
    """These tests vary the host. Those of the gate vary the database."""
    return ready_sqlite_url


@pytest.fixture
def desk():
    return Desk()
