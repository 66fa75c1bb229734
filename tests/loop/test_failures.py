import json
import math
import random
from pathlib import Path

import pytest

from controller_service.blocks.signals import Mode
from controller_service.loop.sample import LinkState
from cstr_core.kernel.integrator import DivergenceError, Integrator
from cstr_core.tags.table import AlarmState, Quality, TagType, WriteRefusedError
from tests.loop.rig import LAWS, Rig

GUARDED = (
    "vdv-seom",
    'controller.fail_safe.grace="10 s"',
    "controller.limits.dilution_rate.safe=45",
)

FAULTS = {
    "dropout": lambda rig, on: rig.disturb(sensor__cb__dropout=on),
    "nan": lambda rig, on: setattr(rig, "measured", [math.nan] if on else None),
    "out of range": lambda rig, on: setattr(rig, "measured", [2.5] if on else None),
    "lost link": lambda rig, on: setattr(rig, "link", LinkState.DOWN if on else LinkState.UP),
    "refused writes": lambda rig, on: setattr(
        rig, "link", LinkState.WRITES_FAIL if on else LinkState.UP
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_holds_then_goes_safe_and_resumes_without_a_bump(fault):
    rig = Rig(*GUARDED)
    (held,) = rig.scan(200)
    FAULTS[fault](rig, True)
    assert rig.trace("mv.dilution_rate", 15) == [held] * 10 + [45] * 5
    assert (rig["mode"], rig["actual_mode"]) == (Mode.AUTO, Mode.FAIL_SAFE)
    assert rig["alarm.fail_safe"] == AlarmState.UNACKNOWLEDGED
    FAULTS[fault](rig, False)
    if fault == "refused writes":  # that fault ends with a write that is taken
        rig.reactor.command(rig.outputs)
        rig.skip()
    position = rig.reactor.applied
    assert rig.scan() == position
    rig.scan(5000)
    assert rig["pv.cb"] == pytest.approx(0.9, abs=1e-3)


def test_a_model_that_cannot_be_followed_blind_is_tried_once_and_not_on_every_scan(monkeypatch):
    rig, tries = Rig(*GUARDED), []
    rig.scan(200)

    def diverge(*_):
        tries.append(rig.reactor.time)
        raise DivergenceError

    with monkeypatch.context() as patched:
        patched.setattr(Integrator, "advance", diverge)
        rig.measured = [math.nan]
        assert rig.trace("estimate_quality", 5) == [Quality.BAD] * 5
    assert tries == [200]
    rig.measured = None
    assert rig.trace("estimate_quality", 2) == [Quality.GOOD] * 2
    assert rig["actual_mode"] == Mode.AUTO


def test_a_fault_shorter_than_the_grace_time_only_holds():
    rig = Rig(*GUARDED)
    rig.scan(200)
    for _ in range(3):
        rig.measured = [math.inf]
        assert set(rig.trace("actual_mode", 10)) == {Mode.HOLD}
        rig.measured = None
        assert set(rig.trace("actual_mode", 11)) == {Mode.AUTO}


def test_without_resume_the_loop_waits_for_an_operator():
    rig = Rig(*GUARDED, "controller.fail_safe.resume=false")
    rig.scan(20)
    rig.measured = [math.nan]
    rig.scan(20)
    rig.measured = None
    assert rig.scan(100) == [45]
    rig.operate(mode=Mode.AUTO)
    assert (rig.scan(), rig["actual_mode"]) == ([45], Mode.AUTO)


def test_an_operator_can_drive_by_hand_with_a_dead_sensor():
    rig = Rig(*GUARDED)
    rig.disturb(sensor__cb__dropout=1)
    rig.scan(20)
    rig.operate(mode=Mode.MANUAL, manual__dilution_rate=12)
    assert rig.scan(50) == [12]
    assert rig["alarm.cb.bad_signal"] == AlarmState.UNACKNOWLEDGED


def test_the_estimate_follows_the_model_while_blind_and_says_so():
    rig = Rig(*GUARDED, "plant.parameters={}")
    rig.scan(2000)
    rig.disturb(sensor__cb__dropout=1)
    rig.scan(600)
    assert rig["estimate_quality"] == Quality.UNCERTAIN
    assert rig["estimate.cb"] == pytest.approx(rig.reactor.x[1], abs=2e-3)
    assert rig.reactor.x[1] > 1.05


def test_waiting_for_a_plant_that_never_answered_is_not_a_failure():
    rig = Rig(*GUARDED, "controller.fail_safe.resume=false")
    rig.link = LinkState.DOWN
    assert (rig.scan(100), rig["actual_mode"], rig["mode"]) == (None, Mode.HOLD, Mode.AUTO)
    rig.link = LinkState.UP
    assert rig.scan() == [19.5218]  # it joins a running plant where that stands


@pytest.mark.parametrize("part", ["law", "observer"])
@pytest.mark.parametrize("how", ["raises", "nan"])
def test_a_failing_method_ends_in_the_safe_output(part, how, monkeypatch):
    rig = Rig(*GUARDED)
    (held,) = rig.scan(200)
    method = rig.block.config.laws[0] if part == "law" else rig.block.config.observer
    step = method.step

    def broken(state, given):
        state, result = step(state, given)
        if how == "raises":
            raise KeyError("oops")
        return state, type(result)([math.nan] * len(result[0]), *result[1:])

    monkeypatch.setattr(method, "step", broken)
    assert rig.trace("mv.dilution_rate", 12) == [held] * 10 + [45] * 2
    assert rig["alarm.calculation"] == AlarmState.UNACKNOWLEDGED
    assert [notice.split(":")[0] for notice in rig.block.notices] == [f"the {part} failed"]
    monkeypatch.undo()
    assert rig.trace("alarm.calculation", 2)[-1] == AlarmState.RETURNED_UNACKNOWLEDGED


def test_a_trip_gives_full_cooling_at_once():
    rig = Rig("jacketed-mvpid", "plant.trip.temperature=312", "events=[]")
    rig.operate(mode=Mode.MANUAL, manual__coolant_flow=0)
    rig.scan(3000)
    assert (rig["actual_mode"], rig["alarm.trip"]) == (Mode.FAIL_SAFE, AlarmState.UNACKNOWLEDGED)
    assert rig["mv.coolant_flow"] == 0.6


def random_write(rng, target):
    tag = rng.choice([tag for tag in target.tags if tag.writable and tag.name != "reset"])
    now = target.values()[target.tags.index[tag.name]]
    if tag.type is not TagType.ANALOG:
        return {tag.name: rng.randrange(len(tag.choices) or 2)}
    wild = [math.nan, math.inf, 0.0, -now, 1e30, 1e-30, tag.low or 0.0, tag.high or 1.0]
    return {tag.name: rng.choice(wild) if rng.random() < 0.4 else now * rng.uniform(0.5, 1.5)}


def meddle(rng, rig):
    """One random command or fault."""
    kind = rng.random()
    try:
        if kind < 0.4:
            rig.block.write(random_write(rng, rig.block))
        elif kind < 0.55:
            rig.operate(mode=Mode.AUTO)
            rig.link, rig.measured = LinkState.UP, None
        elif kind < 0.65:
            rig.link = rng.choice(list(LinkState))
        elif kind < 0.8:
            ranges = [variable.range for variable in rig.scenario.model.measured]
            rig.measured = [rng.choice([math.nan, -1e308, *r, rng.uniform(*r)]) for r in ranges]
        elif kind < 0.88:
            rig.skip(rng.choice([1, 7, 120]))
        elif kind < 0.94:
            changes = random_write(rng, rig.reactor)
            rig.reactor.tags.check_write(*next(iter(changes.items())))
            rig.reactor.write(changes)
        else:
            rig.disturb(reset=1)
    except WriteRefusedError:
        pass


@pytest.mark.parametrize("law", LAWS)
def test_no_sequence_of_commands_and_faults_gives_a_bad_output(law):
    rng, rig, modes = random.Random(law), Rig(*LAWS[law]), set()
    for _ in range(250):
        meddle(rng, rig)
        for _ in range(rng.randint(1, 12)):
            for value, limit in zip(rig.scan() or (), rig.block.config.limits, strict=False):
                assert limit.low <= value <= limit.high
        values = rig.block.values()
        assert len(values) == len(rig.block.tags)
        unknown = [
            t.name for t, v in zip(rig.block.tags, values, strict=True) if not math.isfinite(v)
        ]
        assert all(
            name.startswith(("pv.", "error.", "applied.", "mv.", "manual.")) for name in unknown
        )
        modes.add(rig.block.actual_mode)
    assert modes >= {Mode.AUTO, Mode.HOLD, Mode.FAIL_SAFE}


@pytest.mark.parametrize("law", LAWS)
def test_a_block_restored_from_json_carries_on_exactly(law):
    rng, rig = random.Random(f"restore {law}"), Rig(*LAWS[law])
    for _ in range(25):
        meddle(rng, rig)
        twin = rig.scenario.block()
        twin.restore(json.loads(json.dumps(rig.block.save())))
        for _ in range(8):
            sample = rig.sample()
            assert twin.step(sample) == rig.scan()
            assert repr(twin.values()) == repr(rig.block.values())  # NaN included


@pytest.mark.parametrize(
    ("stored", "written"),
    [
        ({"mode": 0, "actual_mode": 0, "manual": [30.0]}, 30.0),
        ({"mode": 2, "actual_mode": 2, "fault_time": 61.0}, 19.5218),
        ({"mode": 0, "actual_mode": 3, "seen": False, "measured": [0.0], "qualities": [5]}, 19.0),
    ],
)
def test_a_state_from_the_first_release_carries_on_in_each_mode(stored, written):
    folder = Path(__file__).parents[1] / "live" / "stored"
    (state,) = json.loads((folder / "state-format-1.json").read_text())["loops"]
    rig = Rig(folder / "scenario-format-1.toml")
    rig.block.restore(state | stored)
    rig.block.interrupt()
    assert rig["pv.cb"] != 0
    rig.forced = {"time": 101.0, "applied": [19.0]}
    assert rig.scan() == [written]
    assert rig["alarm.fail_safe"] == ("fault_time" in stored)


def test_a_restored_block_takes_the_nominal_parameters_of_today():
    earlier, edited = Rig(), Rig("vdv-seom", "controller.parameters.k10=1.3e12")
    earlier.scan(5)
    edited.block.restore(earlier.block.save())
    assert edited.block.save()["estimator"]["parameters"][0] == 1.3e12


@pytest.mark.parametrize("surplus", [{"x": [1.0] * 4}, {"x": [1.0]}, {"extras": [1.0]}])
def test_an_estimate_of_the_wrong_size_is_a_fault_and_shifts_no_tag(surplus, monkeypatch):
    rig = Rig(*GUARDED)
    rig.scan(20)
    observer = rig.block.config.observer
    step = observer.step
    monkeypatch.setattr(observer, "step", lambda *given: ({}, step(*given)[1]._replace(**surplus)))
    rig.scan(12)
    assert (rig["actual_mode"], rig["estimate_quality"]) == (Mode.FAIL_SAFE, Quality.BAD)
    assert "not one value for each state" in rig.block.notices[0]
