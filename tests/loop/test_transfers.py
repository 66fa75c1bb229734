"""How fast the outputs move after a law has taken them over."""

import numpy as np
import pytest

from controller_service import registry
from controller_service.blocks.signals import Mode
from controller_service.method import Command, Law
from cstr_hil import simulate
from tests.loop.rig import LAWS, Rig
from tests.small import model_of, pi_law, scenario_of

MOST = 0.05  # of the span, in each of the first ten scans
MV = "mv.dilution_rate"


def moves(rig, count):
    """Each scan's largest move, as a share of the output's span."""
    spans = [limit.high - limit.low for limit in rig.block.config.limits]
    outputs = [rig.outputs, *(rig.scan() for _ in range(count))]
    return (np.abs(np.diff(outputs, axis=0)) / spans).max(axis=1)


def by_hand(rig, share, scans):
    config = rig.block.config
    places = zip(config.model.input_index, config.limits, strict=True)
    values = {f"manual.{name}": low + share * (high - low) for name, (low, high, *_) in places}
    rig.block.write({"mode": Mode.MANUAL, **values})
    rig.scan(scans)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_every_law_takes_over_gently_from_anywhere(law, share):
    rig = Rig(*LAWS[law])
    rig.scan(20)
    for scans in (3, 200):
        by_hand(rig, share, scans)
        rig.operate(mode=Mode.AUTO)
        assert moves(rig, 10).max() <= MOST
        assert rig["actual_mode"] == Mode.AUTO


class Relay(Law):
    """A user's law at its worst: from one stop to the other on every scan."""

    def start(self, signals, bumpless):
        return {"u": 1e6}

    def step(self, state, signals):
        return {"u": -state["u"]}, Command([state["u"]])


@pytest.fixture
def relay(monkeypatch):
    """Makes a rig whose second law is the relay, and in which that is running."""
    known = registry.method_class
    monkeypatch.setattr(
        registry, "method_class", lambda *key: Relay if key[1] == "relay" else known(*key)
    )

    def make(*overrides):
        rig = Rig("vdv-seom", "controller.alternatives=[{kind='relay'}]", *overrides)
        rig.scan(5)
        rig.operate(law=1)
        return rig

    return make


def drop_out(rig, scans):
    rig.disturb(sensor__cb__dropout=1)
    rig.scan(scans)
    rig.disturb(sensor__cb__dropout=0)


def order_fail_safe(rig):
    rig.operate(mode=Mode.FAIL_SAFE)
    rig.scan(5)
    rig.operate(mode=Mode.AUTO)


def step_in_on_a_lock(rig):
    """A fault that keeps returning locks Fail-safe, and the law runs on behind it."""
    for _ in range(100):
        drop_out(rig, 1)
        rig.scan(2)
    rig.scan(45)
    assert rig["actual_mode"] == Mode.FAIL_SAFE
    rig.operate(mode=Mode.MANUAL)
    rig.operate(mode=Mode.AUTO)


@pytest.mark.parametrize(
    "interrupt",
    [
        lambda rig: drop_out(rig, 1),
        lambda rig: drop_out(rig, 100),
        order_fail_safe,
        step_in_on_a_lock,
        Rig.restart,
    ],
    ids=["hold", "failure", "order", "lock", "restart"],
)
def test_a_users_law_is_held_back_after_every_kind_of_transfer(relay, interrupt):
    rig = relay()
    assert moves(rig, 10).max() <= MOST
    assert moves(rig, 200)[-1] > 0.9
    interrupt(rig)
    assert 0 < moves(rig, 10).max() <= MOST
    assert rig["actual_mode"] == Mode.AUTO


def test_late_scans_move_the_outputs_no_further(relay):
    rig = relay()
    for _ in range(10):
        rig.skip(3)
        assert moves(rig, 1) <= MOST


def test_a_short_transfer_time_gives_the_law_its_full_range_sooner(relay):
    assert moves(relay("controller.transfer_time=3 s"), 10).max() > 0.9


def test_a_checkpoint_in_a_transfer_goes_on_exactly(relay):
    rig, other = relay(), relay()
    rig.scan(4)
    other.scan(4)
    other.block = other.scenario.block()
    other.block.restore(rig.block.save())
    assert other.trace(MV, 40) == rig.trace(MV, 40)


def test_the_feed_comes_down_from_its_limit_with_no_jump_at_the_end():
    rig = Rig()
    rig.scan(3000)
    by_hand(rig, 1, 200)
    rig.operate(mode=Mode.AUTO)
    shares = moves(rig, 3000)
    assert shares[25:].max() <= MOST
    assert rig["pv.cb"] == pytest.approx(0.9, abs=1e-3)


def run_of(model, changes, **controller):
    events = [{"at": f"{at:.3f} s", "set": change} for at, change in changes]
    return simulate(scenario_of(model, "4 s", events=events, setpoint={"x": 0.0}, **controller))


def test_an_integral_does_not_grow_while_the_transfer_holds_the_output_back():
    changes = [
        (0.5, {"controller.mode": "manual"}),
        (1.0, {"controller.mode": "auto"}),
        (1.05, {"controller.setpoint.x": 5}),
    ]
    run = run_of(model_of({"x": "u - x"}), changes, law=pi_law("x", 2.0, 0.5))
    # The proportional term asks for 10 at once, and the output gets there in steps of 20 / n.
    assert run["mv.u"][21:26] == pytest.approx(np.cumsum(20 / np.arange(30, 25, -1)))
    assert np.ptp(run["diagnostic.integral_u"][21:26]) == 0


def test_a_gain_schedule_does_not_slow_the_outputs():
    schedule = [(0.05 * n, {"controller.law.gain.x": 2 + 1e-6 * n}) for n in range(1, 70)]
    changes = [*schedule, (3.0, {"controller.setpoint.x": 4})]
    run = run_of(model_of({"x": "u - x"}), changes, law=pi_law("x", 2.0, 0.0))
    assert run["mv.u"][59:61] == pytest.approx([0, 8], abs=1e-3)


def test_one_stray_sample_in_25_costs_an_unstable_reactor_little():
    clean, stray = Rig("seborg-pid"), Rig("seborg-pid")
    clean.scan()
    stray.scan()
    errors = []
    for _ in range(20):  # over the setpoint's step
        stray.disturb(sensor__temperature__dropout=1)
        errors += stray.trace("error.temperature", 1)
        stray.disturb(sensor__temperature__dropout=0)
        errors += stray.trace("error.temperature", 24)
        assert stray["actual_mode"] == Mode.AUTO
    assert np.abs(errors).sum() < 1.5 * np.abs(clean.trace("error.temperature", 500)).sum()


def test_a_cold_unstable_reactor_is_brought_to_its_setpoint_on_a_ramp():
    rig = Rig("seborg-pid", "events=[]", "plant.parameters.heat_transfer=42500")
    by_hand(rig, 0, 400)
    rig.operate(mode=Mode.AUTO)
    references = rig.trace("reference.temperature", 100)
    rig.restart()
    temperatures = rig.trace("pv.temperature", 400)
    assert references[0] < 290
    assert np.ptp(np.diff(references)) < 1e-9
    assert max(temperatures) < 355
    assert temperatures[-1] == pytest.approx(350, abs=0.1)
    rig.operate(sp__temperature=352)
    assert rig.trace("reference.temperature", 1) == [352]
