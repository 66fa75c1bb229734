import pytest

from tests.web.rig import Rig


@pytest.fixture
async def rig():
    async with Rig() as made:
        yield made


@pytest.fixture
async def page():
    from tests.web.browser import browser_page  # which skips the test where there is no browser

    async with browser_page() as opened:
        yield opened


@pytest.fixture
async def site(rig):
    """The controller's HTTP server, with no logins."""
    return await rig.start()
