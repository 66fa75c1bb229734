"""Entries, logins, a broken connection and a tablet, in a real browser."""

import re

import pytest

from cstr_core.tags.table import Interlock
from tests.web.browser import (
    browser_page,
    button,
    enter,
    expect,
    leave_out_charts,
    tag,
    wait_for_pen,
)
from tests.web.rig import PASSWORDS, PLANT_VALUES, scenario_of, until, users_with

pytestmark = pytest.mark.slow

UNDRAWN_CHARTS = "Plotly = { react: (plot, data, layout) => Object.assign(plot, { data, layout }) }"
# Those of a list's rows come and go with their rows.
PLACES = """() => [...document.querySelectorAll("button, input, select")]
    .filter((control) => control.checkVisibility() && !control.closest("li"))
    .map((control) => control.getBoundingClientRect())
    .map(({ x, y, width }) => [x, y + scrollY, width].map(Math.round))"""
BROKEN_WORDS = """() => {
    const [broken, range] = [[], document.createRange()];
    const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    while (texts.nextNode())
        for (const { 0: word, index } of texts.currentNode.data.matchAll(/\\w+/g)) {
            range.setStart(texts.currentNode, index);
            range.setEnd(texts.currentNode, index + word.length);
            if (new Set([...range.getClientRects()].map(({ top }) => top)).size > 1)
                broken.push(word);
        }
    return broken;
}"""


async def test_a_tooltips_limits_are_accepted_and_an_absurd_gain_is_not(rig, site, page):
    await leave_out_charts(page)
    await page.goto(site.url)
    for name, label in {
        "sp.cb": "Setpoint of cb",
        "tuning.seom-smc.least_gain_ratio": "Least gain ratio of seom-smc",
    }.items():
        tooltip = await page.get_by_label(label, exact=True).get_attribute("title")
        for limit in re.match(r"(\S+) to ([\d.]+)", tooltip).groups():
            await enter(page, label, limit)
            await expect(tag(page, name)).not_to_have_class(re.compile("edited"))
            assert rig.loop.block.value(name) == float(limit)
    await enter(page, "Boundary layer of seom-smc", "1e300")
    await expect(page.get_by_role("alert")).to_contain_text("must be at most 1e+09 in size")
    assert rig.loop.block.value("tuning.seom-smc.boundary_layer") < 1


async def log_in(page, password=PASSWORDS["shift"]):
    await page.get_by_label("User").fill("shift")
    await page.get_by_label("Password").fill(password)
    await page.keyboard.press("Enter")


async def test_there_is_only_ever_one_login_box(rig, page):
    await leave_out_charts(page)
    await page.goto((await rig.start(users=users_with())).url)
    await expect(page.get_by_role("dialog")).to_be_visible()
    for loop in (2, 1):  # as the Back button or a pasted link does
        async with page.expect_response("**/service") as refused:
            await page.evaluate(f"() => {{ location.hash = 'loop={loop}'; }}")
        await (await refused.value).finished()
    await log_in(page)
    await expect(button(page, "Manual")).to_be_enabled()
    await expect(page.locator("dialog")).to_have_count(0)


async def test_a_login_that_only_the_plant_asks_for_is_checked_by_the_plant(rig, page):
    await leave_out_charts(page)
    await page.goto((await rig.start(plant_users=users_with())).url)
    await button(page, "Log in").click()
    await log_in(page, "not the password")
    await expect(page.get_by_role("dialog")).to_contain_text("wrong user name or password")
    await log_in(page)
    await expect(button(page, "Log out")).to_be_visible()


async def test_logging_out_logs_out_every_tab(rig, page):
    site = await rig.start(users=users_with())
    await leave_out_charts(page)
    other = await page.context.new_page()
    for each in (page, other):
        await each.goto(site.url)
        await log_in(each)
        await expect(button(each, "Manual")).to_be_enabled()
    await button(page, "Log out").click()
    for each in (page, other):
        await expect(each.get_by_role("dialog")).to_be_visible()
        await expect(tag(each, "pv.cb")).to_have_count(0)


async def test_the_trend_outlasts_a_restart_and_then_a_cut_but_not_a_reset(rig, site, page):
    async def cut(meanwhile):
        await page.route("**/api/**", lambda route: route.abort())
        await expect(page.locator('[data-notice="offline"]')).to_be_visible()
        await meanwhile()
        # The page's clock says that it has been away for 7 s.
        await page.evaluate("() => { const now = Date.now; Date.now = () => now() + 7000; }")
        async with page.expect_response("**/v1/loops/1/history"):
            await page.unroute("**/api/**")

    async def run():
        rig.loop.run(10)

    async def restart():
        await site.stop()
        await run()
        await site.start()

    async def reset_and_restart():
        rig.loop.reactor.reset()
        await restart()

    script = {"body": UNDRAWN_CHARTS, "content_type": "text/javascript"}
    await page.route("**/plotly.min.js", lambda route: route.fulfill(**script))
    await page.goto(site.url)
    await wait_for_pen(page, "pv.cb", "PV", "x[0] === 1")
    await run()
    await wait_for_pen(page, "pv.cb", "PV", "x.at(-1) === 11")
    await cut(restart)
    await wait_for_pen(page, "pv.cb", "PV", "x.at(-1) === 21")
    await cut(run)
    await wait_for_pen(page, "pv.cb", "PV", "x.join() === '1,11,21,31' && y[0] !== null")
    await cut(reset_and_restart)
    await wait_for_pen(page, "pv.cb", "PV", "x.join() === '9'")


@pytest.mark.parametrize("size", [(768, 1024), (1024, 768)], ids=["upright", "on its side"])
async def test_on_a_tablet_no_message_moves_a_control_or_breaks_a_word(rig, size):
    site = await rig.start(scenario_of("seborg-nmpc", ("loops=2",)))
    viewport = dict(zip(["width", "height"], size, strict=True))
    async with browser_page(viewport=viewport, has_touch=True, is_mobile=True) as page:
        await leave_out_charts(page)
        await page.goto(site.url)
        await page.get_by_role("tab", name="Instructor").tap()
        await expect(button(page, "Pause")).to_be_enabled()
        await page.evaluate("() => scrollTo(0, 0)")
        places = await page.evaluate(PLACES)

        await site.write({"sp.temperature": 400, "mode": "manual"})
        upsets = {"pause": True, "sensor.temperature.dropout": True, "parameter.volume": 90}
        await site.write(upsets, path=PLANT_VALUES)
        rig.loop.reactor.fire_watchdog()
        for loop in rig.loops:
            loop.run(8, overrun=True, interlock=Interlock.TRIP)
        await enter(page, "Setpoint of temperature", "9000")
        for text in ("Refused", "at low limit", "Plant paused", "Loop 2: ", "volume: 90"):
            await expect(page.locator("body")).to_contain_text(text)
        await page.evaluate("() => scrollTo(0, 0)")
        assert await page.evaluate(BROKEN_WORDS) == []
        assert await page.evaluate(PLACES) == places
        assert await page.evaluate("() => document.documentElement.scrollWidth") == size[0]

        await page.get_by_role("alert").tap()  # it lies over other controls, and presses none
        await expect(page.get_by_role("alert")).to_have_count(0)
        await button(page, "Fail-safe").tap()
        await until(lambda: rig.loop.block.mode.name == "FAIL_SAFE")
