import pytest

from cstr_hil.scenario.scenario import open_scenario
from tests.sump import sump_file
from tests.web.browser import button, enter, expect, tag, wait_for_pen
from tests.web.rig import until

pytestmark = pytest.mark.slow


async def test_lamps_buttons_trends_and_faults(rig, page, tmp_path):
    site = await rig.start(open_scenario(sump_file(tmp_path), ()))
    loop = rig.loop
    await page.set_viewport_size({"width": 1280, "height": 1400})
    await page.goto(site.url)
    await expect(tag(page, "pv.running")).to_have_text("Off")

    await button(page, "On: pump").click()
    await expect(button(page, "On: pump")).to_have_attribute("aria-pressed", "true")
    async with page.expect_response(lambda response: response.request.method == "PATCH"):
        await button(page, "On: pump").click()  # which must not stop it again
    loop.run(10)
    assert loop.reactor.applied == [1, 0, 0]
    await expect(tag(page, "pv.running")).to_have_text("On")
    await expect(tag(page, "pv.running")).to_have_class("readout on")
    steps = "y.includes(0) && y.at(-1) === 1 && line.line.shape === 'hv'"
    await wait_for_pen(page, "pv.running", "PV", steps)

    await page.get_by_role("tab", name="Instructor").click()
    await expect(page.get_by_role("list", name="In effect")).to_have_text(
        "No faults or disturbances"
    )
    await page.get_by_label("Instrument").select_option("pump actuator")
    await button(page, "Stuck off").click()
    await until(lambda: loop.plant.value("actuator.pump.stuck_off"))
    loop.run(3)
    await expect(page.get_by_label("Faceplate of pump")).to_contain_text("actuator is off")
    await page.get_by_label("Instrument").select_option("full sensor")
    await page.get_by_text("Dead time, chatter…").click()
    await enter(page, "Chatter on full sensor", "1")
    await until(lambda: loop.plant.value("sensor.full.chatter"))
    loop.run(2)
    await expect(tag(page, "pv.full")).to_have_text("On")
    await button(page, "Dropout").click()
    await until(lambda: loop.plant.value("sensor.full.dropout"))
    loop.run(1)
    await expect(tag(page, "pv.full")).to_have_class("readout doubtful")

    await button(page, "Fail-safe").click()
    await expect(button(page, "On: pump")).to_be_disabled()
    loop.run(1)
    await expect(tag(page, "mv.fan")).to_have_text("On")
