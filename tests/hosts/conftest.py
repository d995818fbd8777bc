import pytest


@pytest.fixture
def url(ready_sqlite_url):
    """These tests vary the host. Those of the gate vary the database."""
    return ready_sqlite_url
