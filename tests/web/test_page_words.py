"""The page says what holds now, and shows what is acting on the loop."""

import re

import pytest

from cstr_core.tags.table import Interlock
from tests.web.browser import button, enter, expect, leave_out_charts, tag, wait_for_pen
from tests.web.rig import PLANT_VALUES, scenario_of, until

pytestmark = pytest.mark.slow

SINE = '{target="k10", kind="sine", amplitude=0.05, relative=true, period="1 min", stop="20 s"}'


@pytest.fixture
async def shown(site, page):
    await leave_out_charts(page)
    await page.goto(site.url)
    return page


async def test_an_error_goes_when_its_cause_has_gone(rig, shown):
    error = shown.get_by_role("alert")
    await enter(shown, "Setpoint of cb", "5")
    await expect(error).to_contain_text("must be at most")
    await button(shown, "Manual").focus()  # which drops the wrong value
    await expect(error).to_have_count(0)

    lost = []

    async def cut_from_the_write_on(route):
        lost.extend([route] * (route.request.method == "PATCH"))
        await (route.abort() if lost else route.continue_())

    await shown.route("**/v1/loops/1/values", cut_from_the_write_on)
    await button(shown, "Manual").click()
    await expect(error).to_contain_text("Not confirmed")
    await expect(shown.locator('[data-notice="offline"]')).to_be_visible()
    lost.clear()
    await expect(error).to_have_count(0)
    assert rig.loop.block.mode.name == "AUTO"


async def test_the_banner_tells_a_present_alarm_from_a_cleared_or_an_unseen_one(rig, shown):
    banner = shown.locator(".banner .text")
    text = "The scan is not holding its period; lengthen it or lower the speed"
    rig.loop.run(2, overrun=True)
    await expect(banner).to_have_text(text)
    await rig.controller.stop()
    await expect(banner).to_have_text(f"Last known: “{text}”")
    await expect(shown.locator(".notices p")).to_have_text([re.compile("No connection")])
    await expect(shown.get_by_label("Loop", exact=True)).to_contain_text("Loop 2 · unknown")
    await rig.controller.start()
    rig.loop.run(2)
    await expect(banner).to_have_text(f"Cleared: “{text}”")
    await expect(shown.locator(".banner")).to_contain_text("0 active, 1 not acknowledged")


async def test_the_tuning_tab_and_the_laws_trends_follow_a_change_of_law(site, shown):
    picker, inside = shown.get_by_label("Law", exact=True), shown.locator(".trends")
    await expect(picker).to_have_value("seom-smc")
    await expect(inside).to_contain_text("Sliding variable")
    await site.write({"law": "pid"})
    await expect(picker).to_have_value("pid")
    await expect(shown.get_by_role("textbox", name="Gain cb of pid")).to_be_visible()
    await expect(inside).not_to_contain_text("Sliding variable")


async def test_a_stopped_plant_is_marked_on_every_tab(rig, shown):
    condition = shown.locator('[data-fact="plant"]')
    await expect(condition).to_have_text("Plant time stopped")
    await rig.controller.write({"pause": True, "sensor.cb.freeze": True}, path=PLANT_VALUES)
    await expect(condition).to_have_text("Plant paused")
    await rig.plant.stop()
    await expect(condition).to_have_text("Plant not answering")
    await expect(shown.locator('[data-notice="plant"]')).to_be_visible()
    await expect(shown.get_by_label("In effect")).to_have_text("Unknown")


async def test_the_overview_shows_a_grave_alarm_behind_a_newer_minor_one(rig, shown):
    other = rig.loops[1]
    other.run(2, interlock=Interlock.TRIP)
    other.block.write({"acknowledge_all": 1})
    other.run(2, interlock=Interlock.TRIP, overrun=True)
    await expect(shown.get_by_role("option", name="Loop 2")).to_contain_text("3 alarms, P1")
    link = shown.get_by_role("link", name="Loop 2: 3 alarms, P1")
    await expect(link).to_have_css("background-color", "rgb(207, 17, 36)")
    await expect(shown.locator(".banner .text")).to_have_text("No alarms in loop 1")


async def test_disturbances_are_listed_and_a_reset_does_what_its_dialog_says(rig, page):
    keys = (f"plant.disturbances=[{SINE}]", "plant.parameters.k20=1.3e12")
    site = await rig.start(scenario_of("vdv-seom", keys))
    await leave_out_charts(page)
    await page.goto(site.url)
    await page.get_by_role("tab", name="Instructor").click()
    rows, plant = page.get_by_label("In effect").get_by_role("listitem"), rig.loop.plant
    await enter(page, "Offset on dilution_rate", "2")
    await site.write({"parameter.k20": 1e12, "sensor.cb.bias": 0.01}, path=PLANT_VALUES)
    await expect(rows).to_contain_text(
        [
            "Bias on cb sensor: 0.01 mol/L",
            "Offset on dilution_rate: 2 1/h",
            "k20: 1e12 1/h, from 1.3e12",
            "Sine of 5 % on k10, until 0:00:20",
        ]
    )
    assert plant.value("active_disturbances") == 3
    await button(page, "Clear: k20").click()
    await until(lambda: plant.value("parameter.k20") == 1.3e12)
    rig.loop.run(20)
    await expect(rows).to_have_count(2)
    assert plant.value("active_disturbances") == 1

    await site.write({"sp.cb": 0.95})
    await site.write({"speed": 7}, path=PLANT_VALUES)
    await button(page, "Reset…").click()
    for effect in ("faults, offsets and parameters", "trip", "events", "observer", "speed"):
        await expect(page.get_by_role("dialog")).to_contain_text(effect)
    await button(page, "Reset").click()
    await expect(rows).to_contain_text(["Sine"])
    await expect(rows).to_have_count(1)
    rig.loop.run(2)
    assert (rig.loop.block.value("sp.cb"), plant.value("speed")) == (0.95, 7)


async def test_a_profile_is_shown_and_typing_the_value_that_it_has_stops_it(rig, page):
    await leave_out_charts(page)
    await page.goto((await rig.start(scenario_of("seborg-nmpc", ()))).url)
    profile = tag(page, "profile.temperature")
    await expect(profile).to_contain_text("ramps to 370 K by 0:02:00")
    rig.loop.run(200)
    await expect(profile).to_contain_text("holds until 0:08:00, then to 355 K")
    await enter(page, "Setpoint of temperature", "370")
    await expect(profile).to_contain_text("was stopped")
    rig.loop.run(300)
    assert rig.loop.block.value("sp.temperature") == 370

    rig.loop.reactor.reset()
    rig.loop.run(21)
    await expect(page.get_by_label("Setpoint of temperature", exact=True)).to_have_value("320")
    await button(page, "Stop the profile of temperature").click()
    await expect(profile).to_contain_text("was stopped")
    rig.loop.run(20)
    assert rig.loop.block.value("sp.temperature") == pytest.approx(320)


async def test_a_test_signal_is_shown_while_it_sets_an_output(rig, page):
    signal = 'controller.excitation.dilution_rate={kind="steps", values=[10, 20], hold="5 s"}'
    await leave_out_charts(page)
    await page.goto(
        (await rig.start(scenario_of("vdv-seom", ("controller.mode=manual", signal)))).url
    )
    await expect(page.locator(".output")).to_contain_text("signal sets this output until 0:00:10")
    rig.loop.run(10)
    await expect(page.locator(".output")).to_contain_text("The test signal is over")


async def test_a_laws_limit_is_drawn_kept_and_given_as_the_reason(rig, page):
    site = await rig.start(scenario_of("seborg-nmpc", ()))
    rig.loop.run(200)
    await page.goto(site.url)
    plate = page.locator(".faceplate")
    await wait_for_pen(page, "pv.temperature", "Limit", "y[0] === 372")
    await enter(page, "Setpoint of temperature", "416")
    await expect(plate).to_contain_text("will not be reached: nmpc keeps temperature below 372 K")
    rig.loop.run(200)
    await expect(tag(page, "pv.temperature")).to_have_text("372.00K")
    await site.write({"tuning.nmpc.high.temperature": 375})
    drawn = "y[0] === 375 && plot.layout.yaxis.range[1] > 375"
    await wait_for_pen(page, "pv.temperature", "Limit", drawn)
    await site.write({"law": "pid"})
    await expect(plate).to_contain_text("pid has no soft limits")
    await expect(page.locator(".key:visible", has_text="Limit")).to_have_count(0)


async def test_a_limit_on_another_variable_is_given_as_the_reason(rig, page):
    keys = ("controller.setpoint={ca=0.1}", "controller.reference={}", "controller.alternatives=[]")
    site = await rig.start(scenario_of("seborg-nmpc", (*keys, "plant.initial={}")))
    await leave_out_charts(page)
    await page.goto(site.url)
    await expect(page.locator(".faceplate")).to_contain_text("In Auto, nmpc keeps temperature")
    rig.loop.run(400)
    await expect(page.locator(".faceplate")).to_contain_text("SP may not be reached: nmpc keeps")
