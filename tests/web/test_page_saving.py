"""The page's button that saves a scenario, in a real browser."""

import pytest

from cstr_hil import load_scenario
from tests.web.browser import browser_page, button, enter
from tests.web.rig import until

pytestmark = pytest.mark.slow


async def test_the_download_has_the_shown_loops_setpoint(rig, site, tmp_path):
    async with browser_page() as page:
        await page.route("**/plotly.min.js", lambda route: route.abort())
        await page.goto(site.url)
        await page.get_by_label("Loop", exact=True).select_option("2")
        await page.wait_for_function("() => document.title.includes('loop 2')")
        await enter(page, "Setpoint of cb", "0.95")
        await until(lambda: rig.loops[1].block.value("sp.cb") == 0.95)
        async with page.expect_download() as started:
            await button(page, "Save as scenario").click()
        download = await started.value
        await download.save_as(tmp_path / download.suggested_filename)
    assert load_scenario(tmp_path / "vdv-seom-saved.toml").block().value("sp.cb") == 0.95
