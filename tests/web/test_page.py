"""The page in a real browser, on loops that move only when a test says so."""

import re

import pytest

from controller_service.loop.sample import LinkState
from controller_service.supervisor.start import Start
from cstr_core.tags.table import Interlock
from cstr_hil.scenario.scenario import open_scenario
from tests.web.browser import button, enter, expect, leave_out_charts, tag, wait_for_pen
from tests.web.rig import PASSWORDS, scenario_of, until, users_with

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)><b>%{y}"
NOTING_CHARTS = "drawn = []; Plotly = { react: (_, lines) => drawn.push(lines.length), purge() {} }"


async def test_logins_loops_and_tuning_by_keyboard(rig, page):
    site = await rig.start(users=users_with(), plant_users=users_with())
    await leave_out_charts(page)
    await page.goto(site.url)

    async def log_in(user, password):
        await page.get_by_label("User").fill(user)
        await page.get_by_label("Password").fill(password)
        await page.keyboard.press("Enter")

    await log_in("guest", "not her password")
    await expect(page.get_by_role("dialog")).to_contain_text("wrong user name or password")
    await log_in("guest", PASSWORDS["guest"])
    await expect(button(page, "Manual")).to_be_disabled()
    await button(page, "Log out").click()
    await log_in("shift", PASSWORDS["shift"])
    await expect(button(page, "Manual")).to_be_enabled()

    first, second = (loop.block for loop in rig.loops)
    rig.loops[1].run(2, overrun=True)
    await page.get_by_role("link", name="Loop 2: P3 alarm").press("Enter")
    await expect(page).to_have_title(re.compile("loop 2"))
    await expect(page.get_by_label("Loop", exact=True)).to_be_focused()
    for _ in range(12):
        await page.keyboard.press("Tab")
        if await page.evaluate("() => document.activeElement.ariaLabel") == "Setpoint of cb":
            break
    for keys in ["0.85", "Escape", "Enter", "1,000", "Enter"]:
        await (page.keyboard.press if keys[0] == "E" else page.keyboard.type)(keys)
    await expect(page.get_by_role("alert")).to_contain_text("write 1000 or 1.000")
    assert second.value("sp.cb") == 0.9
    await enter(page, "Setpoint of cb", "95e-2")
    await until(lambda: second.value("sp.cb") == 0.95)

    await enter(page, "Boundary layer of seom-smc", "0.25")
    await page.get_by_label("Law", exact=True).select_option("pid")
    await until(lambda: second.value("tuning.seom-smc.boundary_layer") == 0.25)
    assert second.value("law") == 0
    await button(page, "Use this law").press("Enter")
    await until(lambda: second.value("law") == 1)
    assert (first.value("sp.cb"), first.value("law")) == (0.9, 0)
    await page.get_by_role("tab", name="Tuning").press("ArrowLeft")
    await button(page, "Pause").press("Space")
    await expect(page.get_by_text("Plant paused")).to_be_visible()
    assert [loop.reactor.paused for loop in rig.loops] == [False, True]


async def test_trends_show_history_and_follow_a_restart_and_a_reset(rig, page):
    site = await rig.start()
    rig.loop.run(100)
    while len((await site.get("/api/v1/loops/1/history")).body["time"]) < 2:
        pass
    await page.goto(site.url)
    await wait_for_pen(page, "pv.cb", "PV", "x.join() === '1,101'")
    await page.get_by_role("tab", name="Instructor").click()
    await expect(tag(page, "state.ca")).to_contain_text(f"{rig.loop.reactor.x[0]:.4f}")

    await rig.plant.stop()
    await expect(page.locator('[data-notice="plant"]')).to_contain_text("plant does not answer")
    await expect(button(page, "Pause")).to_be_disabled()
    await rig.plant.start()
    await button(page, "Reset…").click()
    await button(page, "Reset").click()
    await until(lambda: rig.loop.reactor.time == 0)
    rig.loop.run(20)
    await wait_for_pen(page, "pv.cb", "PV", "x.at(-1) === 19 && Math.max(...x) === 19")
    await wait_for_pen(page, "pv.cb", "True", "x.at(-1) === 20 && Math.max(...x) === 20")


async def test_it_fits_any_model_and_shows_every_notice(rig, page):
    await leave_out_charts(page)
    plates = page.locator(".faceplate")

    await page.goto((await rig.start(scenario_of("cooled-observer", ()), plant_http="")).url)
    await expect(plates).to_have_count(1)
    await expect(tag(page, "estimate.heat_of_reaction")).to_contain_text("J/mol")
    await expect(page.get_by_role("tab")).to_have_text(["Scan"])
    await expect(button(page, "Auto")).to_have_count(0)

    await page.goto((await rig.start(scenario_of("series-2dof", ()))).url)
    await expect(plates).to_have_count(3)
    await expect(plates.nth(2)).to_have_text(re.compile("C in reactor 2.*Feed of C to reactor 2"))

    law = ['controller.law={kind="pid"}', "controller.alternatives=[]"]
    unmeasured = ["controller.setpoint={ca=1.25}", "controller.alarms={}", *law]
    overrides = [*unmeasured, "controller.link.shadow=true", f'description="{MARKUP}"']
    await page.goto((await rig.start(open_scenario("vdv-seom", overrides))).url)
    await expect(plates).to_contain_text(["PV, estimated"])
    await expect(page.locator("header")).to_contain_text(MARKUP)
    health = rig.loop.health
    health.start, health.retain_failing, health.dropped_rows = Start.STATE_REJECTED, True, 7
    health.sustainable = 0.125
    rig.loop.run(2, overrun=True)
    await expect(page.locator(".notices p")).to_contain_text(
        [
            "Shadow mode",
            "not holding its period of 20 ms. It would hold 125 ms",
            "retained state was rejected",
            "retained state cannot be written",
            "missing from the recording: 7",
        ]
    )


async def test_what_is_not_known_or_not_written_is_marked(rig, page):
    await leave_out_charts(page)
    await page.goto((await rig.start()).url)
    output, reading = page.locator(".output"), tag(page, "pv.cb")
    await expect(output).not_to_contain_text("not written")
    last = f"{rig.loop.block.value('pv.cb'):.4f}"
    rig.loop.run(2, link=LinkState.DOWN)
    await expect(reading).to_contain_text(f"no link{last}")
    await expect(reading).to_have_class(re.compile("doubtful"))
    await expect(output.locator(".pointer")).to_have_class(re.compile("doubtful"))
    rig.loop.block.write({"mode": 0})
    rig.loop.reactor.applied = [3276.7]
    rig.loop.run(1)
    await expect(output).to_contain_text("OUT, not written")
    await expect(output).not_to_contain_text("limit")


async def test_figures_and_the_pages_own_trace(site, page):
    await page.goto(f"{site.url}/static/format.js")
    shown = await page.evaluate(
        """async () => {
            const { brief, reading } = await import("./format.js");
            const { Trace } = await import("./trace.js");
            const trace = new Trace();
            trace.load({ time: [], x: [] }, 0);
            for (let at = 0; at < 20000; at++) trace.add(at, () => (at === 7 ? null : at));
            const { time, x } = trace.columns;
            return [
                [1.287e12, 2e-5, 100, 1e10, 0.1 + 0.2].map((value) => brief(value)),
                [0.9, -1e-9, null].map((value) => reading(value, { low: 0, high: 2 })),
                [time.length <= 4000, time[0], time.at(-1), x.includes(null)],
                x.every((value, row) => value === null || value === time[row]),
            ];
        }"""
    )
    assert shown == [
        ["1.287e12", "2e-5", "100", "1e10", "0.3"],
        ["0.9000", "0.0000", "?"],
        [True, 0, 19999, True],
        True,
    ]


async def test_the_picker_leads_to_the_most_urgent_loop_and_loses_no_key(rig, page):
    site = await rig.start(scenario_of("vdv-seom", ("loops=4",)), plant_http="")
    for loop in rig.loops:  # as an overrun does, it raises the same minor alarm in them all
        loop.run(2, overrun=True)
    rig.loops[2].run(2, overrun=True, interlock=Interlock.TRIP)
    script = {"body": NOTING_CHARTS, "content_type": "text/javascript"}
    await page.route("**/plotly.min.js", lambda route: route.fulfill(**script))
    await page.goto(site.url)
    picker = page.get_by_label("Loop", exact=True)
    elsewhere = page.get_by_role("link", name="Loop 3: 3 alarms, P1 · 2 more loops")
    await expect(elsewhere).to_be_visible()
    assert await elsewhere.get_attribute("href") == "#loop=3"
    assert (await picker.get_by_role("option").all_inner_texts())[1:3] == [
        "Loop 2 · Auto · P3 alarm",
        "Loop 3 · Fail-safe · 3 alarms, P1",
    ]

    unanswered = []
    await page.route("**/loops/2/values", lambda route: unanswered.append(route))
    await picker.press("ArrowDown")
    await until(lambda: unanswered)
    assert await button(page, "Manual").evaluate("(it) => it.closest('[inert]') !== null")
    assert await picker.evaluate("(it) => it.closest('[inert]') === null")
    await page.evaluate("() => { drawn.length = 0; }")
    await page.keyboard.press("ArrowDown")
    await expect(page).to_have_title(re.compile("loop 3"))
    await page.wait_for_function("() => drawn.length")
    assert await page.evaluate("() => drawn[0]") > 0, "a chart was drawn before its history came"
