import math

import numpy as np
import pytest

from controller_service import registry
from controller_service.blocks.signals import Mode
from cstr_core.tags.table import Refusal, WriteRefusedError
from tests.loop.rig import LAWS, Rig

every_law = pytest.mark.parametrize("law", LAWS)
MV = "mv.dilution_rate"


def test_every_law_is_covered_here():
    assert set(LAWS) == set(registry.law_kinds())


def assert_no_bump(rig, change):
    """Part-way through a transient, with an error that is not zero."""
    before = list(rig.outputs)
    assert max(abs(rig[f"error.{name}"]) for name in rig.block.config.problem.outputs) > 1e-5
    change()
    assert rig.scan() == pytest.approx(before, abs=1e-12)
    assert rig["actual_mode"] == Mode.AUTO
    for limit, first, second in zip(rig.block.config.limits, before, rig.scan(), strict=True):
        assert abs(second - first) < 0.1 * (limit.high - limit.low)


@every_law
def test_auto_to_manual_and_back_does_not_move_the_outputs(law):
    rig = Rig(*LAWS[law])
    last = list(rig.scan(60))
    rig.operate(mode=Mode.MANUAL)
    assert rig.scan(40) == last
    assert_no_bump(rig, lambda: rig.operate(mode=Mode.AUTO))


@every_law
def test_a_change_of_tuning_does_not_move_the_outputs_but_does_count(law):
    rig, untouched = Rig(*LAWS[law]), Rig(*LAWS[law])
    rig.scan(400)
    gains = [tag.name for tag in rig.block.tags if tag.name.startswith(f"tuning.{law}.")]
    assert_no_bump(rig, lambda: rig.block.write({name: 0.9 * rig[name] for name in gains}))
    assert rig.scan(200) != untouched.scan(602)


def test_a_change_of_law_is_bumpless_and_the_new_law_takes_over():
    rig = Rig("vdv-seom", 'controller.alternatives=[{kind="pid"}]')
    rig.scan(200)
    assert_no_bump(rig, lambda: rig.operate(law=1))
    rig.scan(5000)
    assert rig["pv.cb"] == pytest.approx(0.9, abs=1e-4)
    assert rig["diagnostic.sliding_variable"] == 0


def test_manual_obeys_the_rate_limit():
    rig = Rig("vdv-seom", "controller.mode=manual", "controller.limits.dilution_rate.rate=3600")
    start = rig.scan()[0]
    rig.operate(manual__dilution_rate=start + 2.5)
    assert np.array(rig.trace(MV, 4)) - start == pytest.approx([1, 2, 2.5, 2.5])


def test_auto_obeys_the_rate_limit_and_still_settles():
    rig = Rig("vdv-seom", "controller.limits.dilution_rate.rate=360")
    assert np.abs(np.diff(rig.trace(MV, 6000))).max() == pytest.approx(0.1)
    assert rig["pv.cb"] == pytest.approx(0.9, abs=1e-3)


@pytest.mark.parametrize("law", ["seom-smc", "pid"])
def test_a_long_saturation_is_left_as_soon_as_a_short_one(law):
    def recovery(saturated_for):
        rig = Rig(*LAWS[law], "controller.limits.dilution_rate.high=25")
        rig.disturb(input_offset__dilution_rate=-10)
        assert rig.scan(saturated_for) == [25]
        rig.disturb(input_offset__dilution_rate=0)
        return np.abs(rig.trace("error.cb", 2000)).sum()

    assert recovery(20_000) == pytest.approx(recovery(4000), rel=0.05)


def test_a_ramped_setpoint_sets_out_from_the_measurement():
    rig = Rig("vdv-seom", "controller.reference.cb.rate=3.6")
    reference = rig.trace("reference.cb", 203)
    assert reference[:3] == pytest.approx([1.1, 1.099, 1.098])
    assert reference[-2:] == [0.9, 0.9]


def test_a_lagged_setpoint_is_the_exponential():
    rig = Rig("vdv-seom", 'controller.reference.cb={time_constant="50 s", start=0.85}')
    assert rig.trace("reference.cb", 101)[-1] == pytest.approx(0.9 - 0.05 * math.exp(-2))


@pytest.mark.parametrize("tracks", [True, False])
def test_the_setpoint_tracks_in_manual_only_if_asked(tracks):
    rig = Rig("vdv-seom", f"controller.reference.cb.track_in_manual={str(tracks).lower()}")
    rig.operate(mode=Mode.MANUAL, manual__dilution_rate=30)
    rig.scan(1000)
    assert rig["pv.cb"] > 0.95
    assert rig["sp.cb"] == (rig["pv.cb"] if tracks else 0.9)


@pytest.mark.parametrize(
    ("changes", "refusal"),
    [
        ({"sp.cb": 1.2}, Refusal.BAD_VALUE),
        ({"sp.cb": math.nan}, Refusal.BAD_VALUE),
        ({"mode": Mode.HOLD}, Refusal.BAD_VALUE),
        ({"mode": 0.5}, Refusal.BAD_VALUE),
        ({"manual.dilution_rate": 30}, Refusal.WRONG_STATE),
        ({"mode": 0, "manual.dilution_rate": 61}, Refusal.BAD_VALUE),
        ({"sp.cb": 0.95, "tuning.seom-smc.boundary_layer": 0}, Refusal.BAD_VALUE),
        ({"sp.cb": 0.95, "pv.cb": 1}, Refusal.READ_ONLY),
    ],
)
def test_a_refused_write_changes_nothing(changes, refusal):
    rig = Rig()
    rig.scan(5)
    before = rig.block.values()
    with pytest.raises(WriteRefusedError) as refused:
        rig.block.write(changes)
    assert (refused.value.refusal, rig.block.values()) == (refusal, before)


def test_setpoints_that_cannot_be_held_together_are_refused():
    with pytest.raises(WriteRefusedError, match="unreachable"):
        Rig("jacketed-mvpid").operate(sp__temperature=345, sp__ca=2000)


def test_a_loop_with_no_law_has_no_auto():
    with pytest.raises(WriteRefusedError, match="no law"):
        Rig("cooled-observer").operate(mode=Mode.AUTO)


def test_the_observer_is_fed_the_input_that_was_applied():
    rig = Rig("vdv-seom", "plant.parameters={}", "controller.mode=manual")
    rig.disturb(actuator__dilution_rate__stuck=1)
    rig.operate(manual__dilution_rate=50)
    rig.scan(3000)
    assert (rig[MV], rig["applied.dilution_rate"]) == (50, 19.5218)
    assert rig["estimate.ca"] == pytest.approx(rig.reactor.x[0], abs=1e-3)


def test_the_observer_covers_the_time_of_skipped_scans():
    steady, skipping = (Rig("vdv-seom", "controller.mode=manual") for _ in range(2))
    steady.scan(61)
    for _ in range(12):
        skipping.scan()
        skipping.skip(4)
    skipping.scan()
    assert skipping["time"] == steady["time"]
    assert skipping["estimate.ca"] == pytest.approx(steady["estimate.ca"], abs=1e-3)
    assert abs(steady["estimate.ca"] - 2.05) > 0.3


def test_nothing_moves_while_the_plant_is_paused():
    rig = Rig()
    rig.scan(100)
    sample = rig.sample()
    rig.block.step(sample)
    before = rig.block.values()
    for _ in range(200):
        rig.block.step(sample._replace(elapsed=0.0))
    assert rig.block.values() == before


def test_a_reset_of_the_plant_plays_the_scenario_again():
    rig = Rig("vdv-seom", 'events=[{at="50 s", set={"controller.setpoint.cb"=0.95}}]')
    first = rig.trace(MV, 300)
    assert rig["sp.cb"] == 0.95
    rig.disturb(reset=1)
    assert rig.trace(MV, 300) == first


def test_an_operators_setpoint_outlives_a_reset_of_the_plant():
    rig = Rig()
    rig.scan(10)
    rig.operate(sp__cb=0.95)
    rig.disturb(reset=1)
    rig.scan()
    assert (rig["time"], rig["sp.cb"]) == (0, 0.95)
