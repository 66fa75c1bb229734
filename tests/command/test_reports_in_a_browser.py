"""The reports on a laptop and on a tablet."""

import asyncio
from pathlib import Path

import pytest

from tests.command.test_reports import COMMANDS, write_report_of
from tests.web.browser import browser_page, expect

pytestmark = pytest.mark.slow
LAPTOP, TABLET = {"width": 1366, "height": 768}, {"width": 768, "height": 1024}


async def show(page, size):
    await page.set_viewport_size(size)
    await page.set_content(Path("r.html").read_text(encoding="utf-8"))
    await page.locator(".plot .nsewdrag").first.wait_for()


async def middle_of_a_plot(page):
    area = page.locator(".plot .nsewdrag").first
    await area.evaluate("area => area.scrollIntoView({block: 'center'})")
    box = await area.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


@pytest.mark.parametrize("name", COMMANDS)
def test_the_answer_and_its_table_are_on_the_first_screen(cli, name):
    async def look():
        async with browser_page() as page:
            for size in (LAPTOP, TABLET):
                await show(page, size)
                await expect(page.locator(".headline")).to_contain_text(COMMANDS[name][1])
                for part in (".headline", ".facts", "table"):
                    box = await page.locator(part).first.bounding_box()
                    assert 0 < box["y"] < box["y"] + box["height"] < size["height"]
                assert await page.evaluate("document.documentElement.scrollWidth") <= size["width"]
                colour = await page.locator(".headline strong").evaluate(
                    "text => getComputedStyle(text).color.match(/\\d+/g).map(Number)"
                )
                assert (colour[0] > 3 * colour[1]) == (name == "test")

    write_report_of(cli, name)
    asyncio.run(look())


def test_a_swipe_over_a_plot_scrolls_the_page(cli):
    async def swipe():
        async with browser_page() as page:
            device = await page.context.new_cdp_session(page)
            await device.send("Emulation.setTouchEmulationEnabled", {"enabled": True})
            await show(page, TABLET)
            x, y = await middle_of_a_plot(page)
            before = await page.evaluate("scrollY")
            for kind, up in [("touchStart", 0), *(("touchMove", 10 * n) for n in range(1, 11))]:
                touch = {"type": kind, "touchPoints": [{"x": x, "y": y - up}]}
                await device.send("Input.dispatchTouchEvent", touch)
            await device.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
            await page.wait_for_function(f"scrollY > {before} + 50")

    write_report_of(cli, "compare")
    asyncio.run(swipe())


def test_a_mouse_still_zooms(cli):
    async def drag():
        async with browser_page() as page:
            await show(page, LAPTOP)
            x, y = await middle_of_a_plot(page)
            await page.mouse.move(x, y)
            await page.mouse.down()
            await page.mouse.move(x + 100, y + 60, steps=5)
            await page.mouse.up()
            await page.wait_for_function(
                "document.querySelector('.plot').layout.xaxis.range[0] > 5"
            )

    write_report_of(cli, "simulate")
    asyncio.run(drag())
