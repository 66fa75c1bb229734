import pytest

from tests.web.rig import Rig


@pytest.fixture
async def rig():
    async with Rig() as made:
        yield made


@pytest.fixture
async def door(rig):
    """The controller's HTTP door, with no logins."""
    return await rig.start()
