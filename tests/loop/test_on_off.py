import json
import math
import re

import pytest

from controller_service.blocks.signals import Mode
from controller_service.loop.sample import LinkState
from controller_service.supervisor.tags import controller_tags
from cstr_core.errors import UserError
from cstr_core.tags.table import Quality, WriteRefusedError
from cstr_hil import simulate
from cstr_hil.studies.comparison import Entry
from cstr_hil.studies.run_plots import run_plots
from modbus_config.register_map import require_no_overlap
from tests.loop.rig import Rig
from tests.modbus.rig import settings_of
from tests.sump import MODEL, sump, sump_file

ANALOG_INPUTS_ONLY = re.sub(r"(?m)^(pump|fan) = .*\n", "", MODEL) + "[parameters]\npump = 1\n"


def raised(rig):
    return [tag.name for tag in rig.block.tags if tag.alarm and rig[tag.name]]


def test_an_output_is_only_ever_on_or_off_through_every_mode(tmp_path):
    rig = Rig(sump_file(tmp_path), "controller.limits.drain.rate=1")
    sent = [rig.scan()]
    rig.operate(manual__pump=1, manual__drain=10)
    sent += [rig.scan() for _ in range(3)]
    assert sent == [[0, 0, 0], [1, 1, 0], [1, 2, 0], [1, 3, 0]]
    with pytest.raises(WriteRefusedError, match="0 or 1"):
        rig.operate(manual__pump=0.5)
    rig.operate(mode=Mode.FAIL_SAFE)
    assert rig.scan() == [0, 50, 1]
    rig.operate(mode=Mode.MANUAL, manual__pump=1, manual__fan=0)
    assert rig.scan() == [1, 50, 0]
    rig.restart()
    assert rig.scan(2) == [1, 50, 0]
    rig.link = LinkState.WRITES_FAIL
    assert {tuple(rig.scan()) for _ in range(70)} == {(1, 50, 0), (0, 50, 1)}


def test_a_stored_value_between_on_and_off_is_never_sent(tmp_path):
    rig = Rig(sump_file(tmp_path))
    rig.scan(2)
    saved = json.loads(json.dumps(rig.block.save()))
    saved["manual"] = saved["outputs"]["values"] = [0.6, 0.6, 0.4]
    rig.block.restore(saved)
    assert rig.scan() == [0, 0.6, 1]


@pytest.mark.parametrize(
    ("reading", "quality"),
    [(0.4, Quality.OUT_OF_RANGE), (255, Quality.OUT_OF_RANGE), (math.nan, Quality.BAD)],
)
def test_a_reading_that_is_neither_on_nor_off_is_bad(tmp_path, reading, quality):
    rig = Rig(sump_file(tmp_path))
    rig.measured = [0.9999999, 10.0, 0.0]
    rig.scan()
    rig.measured, rig.forced = [reading, 10.0, 0.0], {"applied": [reading, 0.0, 0.0]}
    rig.scan()
    assert (rig["pv.running"], rig["quality.running"]) == (1, quality)
    assert (rig["applied.pump"], rig["applied_quality.pump"]) == (0, quality)


def test_sound_equipment_raises_no_alarm_and_faulty_equipment_its_own(tmp_path):
    rig = Rig(
        sump_file(tmp_path),
        "plant.actuators.fan.dead_time='5 s'",
        "controller.alarms.full.high=0.5",
    )
    rig.scan(150)
    rig.operate(manual__fan=1)  # which no measurement shows
    rig.scan(60)
    assert raised(rig) == []
    rig.disturb(actuator__fan__stuck_off=1, sensor__full__stuck_on=1)
    rig.scan(40)
    assert raised(rig) == ["alarm.not_following", "alarm.full.high"]
    assert rig.block.notices[-1].endswith("fan stays off")


def test_switches_alone_never_count_as_frozen(tmp_path):
    rig = Rig(sump_file(tmp_path, MODEL.replace('"running", "level", "full"', '"full"')))
    rig.scan()
    rig.operate(manual__drain=50)
    rig.scan(60)
    assert raised(rig) == []


def test_events_and_test_signals_drive_outputs_which_the_report_draws_as_steps(tmp_path):
    scenario = sump(
        tmp_path,
        "until='70 min'",
        "events=[{at='101 s', set={'controller.manual.pump'=true}}]",
        "controller.excitation.fan={kind='steps', values=[true, false, true], hold='7 s'}",
    )
    plots = run_plots([Entry("run", scenario, simulate(scenario))])
    traces = {plot.title: plot.traces[0] for plot in plots}
    for title, seconds, states in [
        ("Feed pump", [0, 101, 4200], [0, 1, 1]),
        ("Pump feedback", [0, 105, 4200], [0, 1, 1]),
        ("Extractor fan", [0, 7, 14, 21, 4200], [1, 0, 1, 0, 0]),
    ]:
        assert [60 * x for x in traces[title]["x"]] == pytest.approx(seconds)
        assert (traces[title]["y"], traces[title]["line"]["shape"]) == (states, "hv")


@pytest.mark.parametrize("observer", ["measured", "ekf"])
def test_a_law_runs_on_a_model_with_switches(tmp_path, observer):
    law = "controller.law={kind='pid', gain.level=-5.0, integral_time.level=300.0}"
    overrides = law, "controller.setpoint.level=50", f"controller.observer.kind={observer}"
    run = simulate(sump(tmp_path, *overrides, model=ANALOG_INPUTS_ONLY), "1 h")
    assert (run["pv.level"][-1], run["pv.running"][-1]) == (pytest.approx(50, abs=0.5), 1)
    assert run.notes == []


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        (["law.kind=pid", "setpoint.level=50"], "pump is either on or off; remove the law"),
        (["setpoint.full=1"], "cannot be held at a setpoint"),
        (["limits.pump.rate=1"], "no range and no rate limit"),
        (["limits.pump.safe=0.5"], "write true or false"),
        (["manual.pump=0.5"], "write true or false"),
        (["manual.drain=true"], "must be a number"),
        (["excitation.fan={kind='prbs', values=[0, 0.5], hold='1 s'}"], "write true or false"),
        (["alarms.pump.deviation=2"], "any deviation counts"),
        (["alarms.full.high=1"], "write high = 0.5"),
        (["alarms.low.high=0.5"], "low has no sensor"),
    ],
)
def test_what_treats_a_flag_as_analog_is_refused(tmp_path, overrides, reason):
    with pytest.raises(UserError, match=reason):
        sump(tmp_path, *(f"controller.{override}" for override in overrides)).block()


@pytest.mark.parametrize(("switches", "on_off_inputs"), [(16, 10), (1, 1)])
def test_a_model_of_the_greatest_size_fits_every_map(tmp_path, switches, on_off_inputs):
    span = "low = 0, high = 1"
    measured = [f"s{i}" for i in range(switches)] + [f"p{i}" for i in range(20 - switches)]
    lines = ['name = "large"', 'time_unit = "s"', f"measured = {measured}"]
    for i in range(20):
        lines += [
            f"states.x{i} = {{ {span}, initial = 0 }}",
            f"equations.x{i} = 'u{i // 2} - x{i}'",
        ]
    for i in range(10):
        kind = "type = 'bool'" if i < on_off_inputs else span
        lines += [f"inputs.u{i} = {{ {kind}, initial = 0, safe = 0 }}"]
        lines += [f"outputs.y{i} = {{ {span}, equation = 'x{i} / 2' }}"]
    lines += [f"switches.s{i}.on = 'x{i} > 0.5'" for i in range(16)]
    lines += [f"parameters.p{i} = {{ {span}, value = 0 }}" for i in range(100)]
    scenario = sump(tmp_path, "controller.alarms.y9.high=0.9", model="\n".join(lines))
    every_map = settings_of(scaled_integers=True, fixed_point=True, mirror_inputs=True)
    for tags in scenario.reactor().tags, controller_tags(scenario.loop_config):
        require_no_overlap(tags, every_map)
        assert all(tag.slot < 100 for tag in tags if tag.type == "flag" and not tag.writable)
