import pytest


@pytest.fixture
def url(sqlite_url):
    """These tests vary the host. Those of the gate vary the database."""
    return sqlite_url
