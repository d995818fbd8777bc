import pytest
import sqlalchemy


@pytest.fixture
def engine(url):
    engine = sqlalchemy.create_engine(url)
    yield engine
    engine.dispose()


@pytest.fixture(params=["sqlite", "postgres"])
def url(request):
    """Where there is no store yet, since these tests make and damage their own."""
    return request.getfixturevalue(f"{request.param}_url")
