"""States that stop at a floor or a ceiling, and what the plant says when it trips."""

import numpy as np
import pytest

from cstr_core.tags.table import Interlock
from cstr_hil import UserError, load_scenario, simulate
from tests.plant.rigs import make_reactor, shown
from tests.small import model_of, ranged, scenario_of


@pytest.mark.parametrize(
    ("feed", "error"),
    [(0, "flow_error=0.2"), (3, "flow_error=0.2"), (200, "flow_error=-6"), (19.5, "d1=-80")],
)
def test_no_error_takes_a_concentration_below_zero(feed, error):
    by_hand = ["controller.mode=manual", f"controller.manual.dilution_rate={feed}"]
    overrides = [*by_hand, "controller.limits={}", f"plant.parameters.{error}"]
    run = simulate(load_scenario("vdv-seom", overrides), "3 h")
    assert run["time"][-1] == 10_800
    assert min(run["state.ca"].min(), run["state.cb"].min()) == 0


def test_a_state_stands_at_its_stops_and_leaves_them_at_once():
    model = model_of({"x": "u"}, states={"x": ranged(0, 2, 1, floor=0, ceiling=2)})
    events = [{"at": "3 s", "set": {"controller.manual.u": 1}}]
    run = simulate(scenario_of(model, "8 s", events=events, manual={"u": -1}))
    expected = np.interp(run["time"], [0, 1, 3, 5], [1, 0, 0, 2])
    assert run["state.x"] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"floor": 0.5}, r"floor \(0.5\) must not be above low"),
        ({"ceiling": 1.5}, r"ceiling \(1.5\) must not be below high"),
        *(
            ({"design_range": ends}, "design_range")
            for ends in ([-1, 2], [0, 3], [2, 0], [1.5, 2], [1], [0, 1, 2], 1)
        ),
    ],
)
def test_limits_that_do_not_fit_the_range_are_refused(keys, cause):
    with pytest.raises(UserError, match=cause):
        model_of({"x": "u"}, states={"x": ranged(0, 2, 1, **keys)})


def test_a_wider_instrument_changes_no_default_and_no_setpoint_limit():
    def designed(**range_keys):
        model = model_of({"x": "u - x^3 - x"}, states={"x": range_keys | {"initial": 0}})
        config = scenario_of(model, setpoint={"x": 0.5}, law={"kind": "pid"}).loop_config
        return config.laws[0].tuning, config.shapes, config.alarm_rules

    narrow = designed(low=-1, high=1)
    assert designed(low=-5, high=1, design_range=[-1, 1]) == narrow != designed(low=-5, high=1)


def test_the_tags_name_what_tripped_the_plant_until_the_trip_is_released():
    reactor = make_reactor(initial={"level": 893, "inflow": 5})

    def cause():
        names = reactor.tags["trip_cause"].choices
        numbers = (shown(reactor, f"trip_{what}") for what in ("value", "limit"))
        return names[int(shown(reactor, "trip_cause"))], *numbers

    assert cause() == ("none", 0, 0)
    for _ in range(5):  # the level falls again after the second step
        reactor.advance()
    assert reactor.interlock is Interlock.TRIP
    assert cause() == ("state.level", pytest.approx(903), 900)
    reactor.write({"trip_reset": 1})
    assert cause() == ("none", 0, 0)


def test_seborgs_reactor_trips_on_an_ignition_and_simulate_says_why():
    by_hand = ["controller.mode=manual", "controller.manual.coolant_temperature=330"]
    run = simulate(load_scenario("seborg-pid", by_hand), "2 min")
    value = run["state.temperature"][run["time"] == run.tripped_at].item()
    cause = f"state.temperature reached {value:g} K, and its trip limit is 440 K"
    assert f"the plant tripped at {run.tripped_at:g} s: {cause}" in run.notes
