import pytest

from tests.live.heater import Heater


@pytest.fixture
def heater():
    with Heater() as started:
        yield started
