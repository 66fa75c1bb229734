"""Whole scenarios with events that wait for a condition, and scenarios for somebody's PLC."""

import json
import math
import tomllib

import numpy as np
import pytest

from controller_service.blocks.signals import Mode
from controller_service.loop.sample import Sample
from controller_service.supervisor.carry_over import carry_over
from controller_service.supervisor.origin import origin_of
from cstr_hil import UserError, load_scenario, simulate
from cstr_hil.scenario.pulses import lost_pulses
from cstr_hil.scenario.saving import saved_scenario
from cstr_hil.scenario.simulation import run_loop
from cstr_hil.studies.comparison import Entry
from cstr_hil.studies.ranking import winner_of
from cstr_hil.studies.responses import responses
from tests.acceptance.lag import write_scenario
from tests.loop.rig import Rig
from tests.recording import rig as recording
from tests.small import model_of, pi_law, scenario_of

LAG = model_of({"x": "u - x + d"}, parameters={"d": 0})
SP, D, BIAS = "controller.setpoint.x", "plant.parameters.d", "plant.sensors.x.bias"


def loop(*events, plant=None, gain=1.0, **keys):
    """With a gain of 1, a setpoint step is answered as by 1 / (s + 1)."""
    keys = {"setpoint": {"x": 1.0}, "law": pi_law("x", gain, 1.0), "transfer_time": "1 ms"} | keys
    return scenario_of(LAG, "20 s", plant, events, **keys)


@pytest.mark.parametrize("tag", ["pv.x", "estimate.x"])
def test_an_event_on_a_condition_equals_one_at_the_time_when_it_fired(tag):
    scenario = loop({"when": f"{tag} > 0.5", "after": "9 s", "scale": {SP: 2}})
    run = simulate(scenario)
    crossed = run["time"][np.argmax(run[tag] > 0.5)]
    assert (run.fired, run.notes) == ({1: pytest.approx(crossed + 9)}, [])
    timed = loop({"at": f"{crossed + 9:.2f} s", "scale": {SP: 2}})
    same = simulate(timed)
    assert [name for name in run if run[name].tobytes() != same[name].tobytes()] == []
    _, step = responses(scenario, run, "x")
    assert (step.is_step, step.start) == (True, run.fired[1])
    assert step.settling == pytest.approx(math.log(50), abs=0.2)
    assert scenario.warnings() == []


@pytest.mark.parametrize("when", ["pv.x > 0.5", "estimate.x > 0.5", "mv.u > 0.5 and time > 1"])
def test_a_test_sees_the_setpoint_that_the_controller_has(when):
    scenario = loop({"when": when, "after": "1 s", "set": {SP: 3}}, plant={"step": "10 ms"})
    seen = []

    def watch(reactor, block):
        seen.append((reactor.setpoints[0], block.value("sp.x")))

    run_loop(scenario, scenario.reactor(), 60, watch=watch)
    assert set(seen) == {(1, 1), (3, 3)}


def test_an_event_that_did_not_happen_is_told_and_opens_no_window():
    scenario = loop(
        {"when": "state.x > 5", "set": {D: 1}},
        {"when": "mode == 0", "set": {SP: 2}},
        {"when": "pv.x > 0.5", "after": "1 h", "set": {D: 1}},
        {"when": "time > 20.01", "set": {D: 1}},
    )
    run = simulate(scenario)
    assert [note[:9] for note in run.notes] == [f"events[{number}]" for number in (1, 2, 3, 4)]
    assert ["never came true" in note for note in run.notes] == [True, True, False, True]
    assert (run.fired, len(responses(scenario, run, "x"))) == ({}, 1)


def test_a_comparison_says_who_was_spared_an_event():
    event = {"when": "state.x > 0.9 and time < 0.6", "set": {D: 0.1}}
    scenarios = {"slow": loop(event), "fast": loop(event, gain=4.0)}
    headline = winner_of([Entry(name, s, simulate(s)) for name, s in scenarios.items()], {})
    assert (headline.tone, headline.text[:9]) == ("doubtful", "fast wins")
    assert headline.details[-1].startswith("slow had another task, because events[1]")


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "state.x > 1", "set": {SP: 2}}, "cannot read state.x.*Use pv.x"),
        ({"when": "parameter.d > 1", "set": {SP: 2}}, "cannot read parameter.d.*`at`"),
        ({"when": "estimate.x > 1", "set": {SP: 2, D: 1}}, "(?s)estimate.x.*the plant's tags"),
        ({"when": "estimate.x > 1", "pause": "1 s"}, "(?s)estimate.x.*the plant's tags"),
        ({"when": "pv.y > 1", "set": {SP: 2}}, r"events\[1\].when.*pv.y"),
        ({"when": "", "set": {D: 2}}, r"events\[1\].when"),
        ({"when": "pv.x", "set": {D: 2}}, "not a condition"),
        ({"when": "pv.x > 1", "set": {SP: 99}}, r"events\[1\] \(when .*must be at most"),
        ({"when": "pv.x > 1", "set": {"plant.sensors.x.noise": -1}}, r"events\[1\].*at least 0"),
        ({"when": "pv.x > 1", "at": "0 s", "set": {D: 1}}, "either `at` or `when`"),
        ({"at": "1 s", "after": "1 s", "set": {D: 1}}, "add it to `at`"),
        ({"set": {D: 1}}, "needs a time or a condition"),
    ],
)
def test_a_wrong_event_is_refused(event, message):
    with pytest.raises(UserError, match=message):
        simulate(loop(event))


DOUBLING = "events=[{when='time >= 3', after='2 s', scale={'controller.setpoint.cb'=1.01}}]"


@pytest.mark.parametrize("scans", [2, 4, 9])
def test_a_restart_neither_repeats_nor_loses_an_event_and_a_reset_plays_it_again(scans):
    rig = Rig("vdv-seom", DOUBLING)
    first = rig["sp.cb"]
    rig.scan(scans)
    rig.restart()
    assert rig.trace("sp.cb", 12 - scans) == ([first] * 5 + [1.01 * first] * 7)[scans:]
    rig.disturb(reset=1)
    assert rig.trace("sp.cb", 7) == [first] * 5 + [1.01 * first] * 2


def test_an_event_is_not_repeated_after_the_scenario_was_edited():
    event = {"when": "pv.x > -1", "scale": {SP: 2}}
    old = loop(event).block()
    new = loop({"when": "pv.x > 9", "set": {SP: 0}}, event, gain=2.0).block()
    old.step(Sample(0.0, 0.0, [0.0], [0], [0.0]))
    carry_over(new, json.loads(json.dumps(old.save())), origin_of(old.config), True)
    new.step(Sample(0.05, 0.05, [0.0], [0], [0.0]))
    assert (old.value("sp.x"), new.value("sp.x")) == (2, 2)


@pytest.mark.parametrize("when", ["time > 5", "estimate.x < 5"])
def test_an_event_that_is_due_at_once_does_not_overrule_the_mode_ordered_for_a_start(when):
    block = loop({"when": when, "set": {"controller.mode": "auto"}}).block()
    block.start_in(Mode.MANUAL)
    for time in (9.0, 9.05):
        block.step(Sample(time, 0.05, [0.0], [0], [0.0]))
    assert block.mode is Mode.MANUAL


def test_a_takeover_keeps_an_event_whose_condition_has_passed_and_replay_is_exact(tmp_path):
    sample = recording.scenario().sample_time
    when = f"{4.5 * sample} < time < {5.5 * sample}"
    events = f"events=[{{when='{when}', scale={{'controller.setpoint.cb'=1.01}}}}]"
    with recording.Rig(tmp_path / "run.csv", events) as rig:
        rig.scan(7)
        rig.restart_scan()
        rig.scan(7)
    report, rows = recording.replay(tmp_path / "run.csv")
    assert recording.EXACT in report.title
    setpoints = [float(row["sp.cb"]) for row in rows]
    assert setpoints == [setpoints[0]] * 5 + [1.01 * setpoints[0]] * 9


def test_a_saved_scenario_keeps_its_conditions():
    rig = Rig("vdv-seom", DOUBLING)
    rig.scan(7)
    values = dict(zip(rig.block.tags.index, rig.block.values(), strict=True))
    text = saved_scenario(rig.scenario, values)
    assert tomllib.loads(text)["events"] == rig.scenario.table["events"]
    assert "remove any that had already fired" in text


def two(key, first, second, values=(1.5, 0), **more):
    how = "after" if more else "at"
    return [
        {how: at, "set": {key: v}, **more} for at, v in zip((first, second), values, strict=True)
    ]


def signal(**keys):
    return {"plant": {"disturbances": [{"target": "d", "amplitude": 1, **keys}]}}


@pytest.mark.parametrize(
    ("events", "keys", "told"),
    [
        (two(BIAS, "1.01 s", "1.05 s"), {}, f"events[1] changes {BIAS} at 1.01 s"),
        (two(SP, "1.01 s", "1.02 s"), {}, "never sees the first value"),
        (two(SP, "10 ms", "20 ms", when="pv.x > 0"), {}, "10 ms after its condition"),
        (two(BIAS, "0 s", "20 ms", when="pv.x > 0"), {"plant": {"step": "10 ms"}}, "may never see"),
        (two(BIAS, "0 s", "20 ms", when="pv.x > 0"), {}, None),
        (two(BIAS, "1 s", "1.01 s"), {}, None),
        (two(BIAS, "1.04 s", "1.06 s"), {}, None),
        (two(BIAS, "1.01 s", "1.02 s", (1, 1)), {}, None),
        (two(D, "1.01 s", "1.02 s"), {}, None),
        (
            [],
            {
                "reference": {
                    "x": {"profile": [["11 ms", 1], ["11 ms", 2], ["12 ms", 2], ["12 ms", 1]]}
                }
            },
            "profile",
        ),
        ([], {"excitation": {"u": {"kind": "steps", "values": [1, 2], "hold": "20 ms"}}}, "hold"),
        ([], signal(kind="sine", period="100 ms"), "period"),
        ([], signal(kind="uniform", hold="10 ms"), "hold"),
        ([], signal(kind="uniform", start="10 ms", stop="20 ms"), None),
    ],
)
def test_what_no_sample_can_show_is_told(events, keys, told):
    found = lost_pulses(loop(*events, **keys))
    assert [told in text for text in found] == [True] * bool(told)


@pytest.mark.parametrize("command", ["check", "simulate", "test"])
def test_a_command_warns_of_a_lost_pulse(cli, tmp_path, command):
    events = ", ".join(f"{{at = '1.{n} s', set = {{'{BIAS}' = {n}}}}}" for n in (1, 2))
    path = write_scenario(tmp_path, "s", f"until = '5 s'\nevents = [{events}]", "trip = false")
    assert "No sample falls in between" in cli(command, path).err


@pytest.mark.parametrize(
    "controller",
    [
        "",
        "plant.step = '2 s'\n[controller]",
        "controller.setpoint.x = 5\n"
        "events = [{when = 'state.x > 1', set = {'controller.setpoint.x' = 6}}]",
    ],
)
def test_a_plant_for_a_plc_needs_no_law_and_no_steady_state(cli, tmp_path, controller):
    path = write_scenario(tmp_path, "s", f"until = '20 s'\n{controller}", "trip = true")
    model = tmp_path / "lag.toml"
    model.write_text(model.read_text().replace("u - x", "1 + u * u"))
    assert [cli(command, path).err for command in ("check", "tags", "test")] == [""] * 3
    assert simulate(load_scenario(path)).tripped_at in (8, 9, 10)


@pytest.mark.parametrize(
    ("until", "step", "limit"),
    [("10 s", "0.000001 ms", "100,000;"), ("9 h", "0.1 ms", "100,000,000")],
)
def test_a_run_of_too_many_steps_is_refused(cli, until, step, limit):
    options = "--until", until, "--set", f"plant.step={step}", "--set", "rehearse=false"
    error = cli("simulate", *options, status=2).err
    assert f"the limit is {limit}" in error
    assert "plant.step" in error


def test_nmpc_keeps_clear_of_a_low_trip_by_default():
    model = model_of({"x": "u - x"}, trip={"x": {"low": -2, "high": 8}})
    [law] = scenario_of(model, setpoint={"x": 1.0}, law={"kind": "nmpc"}).loop_config.laws
    assert law.soft_limits["x"] == pytest.approx((-1.6, 7.6))  # 2 % of a span of 20
