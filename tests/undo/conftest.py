import pytest

from tests.support.travel import Travel


@pytest.fixture
def travel():
    return Travel()
