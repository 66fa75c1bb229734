"""A trip of the real plant, as an operator and the log see it."""

import re

import pytest

from tests.live.harness import sets
from tests.web.browser import browser_page, expect, tag

pytestmark = pytest.mark.slow

CAUSE = r"state\.temperature reached 409\.\d+\sK, and its trip limit is 409\sK"


async def test_the_trip_alarm_says_what_tripped_the_plant(bench):
    keys = sets(
        "plant.trip.temperature=409", "controller.link.timeout=30 s", "plant.watchdog=false"
    )
    up = bench.run("up", "vdv-seom", *keys)
    async with browser_page() as page:
        await page.goto(bench.url("controller", "http"))
        for place in (page.locator(".banner"), tag(page, "alarm.trip")):
            await expect(place).to_contain_text(re.compile(f"The plant has tripped: {CAUSE}"))
        await expect(page.locator(".notices")).to_contain_text(re.compile(CAUSE))
        bench.tag_client("plant")["actuator.dilution_rate.stuck"] = 1
        await expect(page.locator(".notices")).to_contain_text("dilution_rate is stuck at")
    up.stop()
    assert re.search(CAUSE, up.stderr)
