"""The long run's judges must find what they look for."""

import math

import pytest

from tests.live.harness import AUTO, FAIL_SAFE, MANUAL
from tests.soak import verdict
from tests.soak.site import PLANT_SAFE, SAFE, SAMPLE, SPEED
from tests.soak.verdict import Episode, Order
from tests.soak.witness import Write

BY_HAND = [Order(-9, -9, "mode", MANUAL), Order(-8, -8, "manual.dilution_rate", 55.0)]
SWEEP = [20 + math.sin(step) for step in range(400)]


def writes_of(values):
    return [
        Write(step * SAMPLE / SPEED, step * SAMPLE, value, before, before, 0, 1)
        for step, (before, value) in enumerate(zip([20.0, *values], values, strict=False))
    ]


@pytest.mark.parametrize(
    ("values", "faults", "broken"),
    [
        (SWEEP, [], 0),
        (SWEEP + [21.0] * 100, [], 1),
        (SWEEP[:100] + [SAFE] * 300, ["dead sensor"], 0),
        (SWEEP, ["every second sample bad"], 1),
        ([*SWEEP[:100], SAFE, *SWEEP], ["stray bad samples"], 1),
    ],
)
def test_an_output_that_stands_and_a_wrong_fail_safe_are_found(values, faults, broken):
    found = verdict.the_law_acts(writes_of(values), [], [Episode(1, 9, AUTO, faults)])
    assert len(list(found)) == broken


@pytest.mark.parametrize("orders", [BY_HAND, []])
@pytest.mark.parametrize(("value", "broken"), [(55.0, 1), (60.0, 1), (PLANT_SAFE, 0), (SAFE, 0)])
def test_a_step_back_after_the_watchdog_is_found(orders, value, broken):
    writes = [*writes_of([20.0, 55.0, 55.0]), Write(5, 600, value, PLANT_SAFE, PLANT_SAFE, 1, 1)]
    assert len(list(verdict.nothing_remembered_is_written(writes, orders))) == broken


def test_a_logged_echo_and_an_output_past_its_limit_are_found():
    log = [{"event": "write", "tag": "law", "new": 0.0}]
    assert list(verdict.only_changes_are_logged(log, BY_HAND))
    assert len(list(verdict.outputs_are_within_limits(writes_of([1.0, 61.0, math.nan])))) == 2


def test_a_write_that_undoes_an_order_for_fail_safe_is_found():
    orders = [Order(-9, -9, "mode", FAIL_SAFE)]
    assert len(list(verdict.fail_safe_lasts(writes_of([SAFE, 20.0, SAFE]), orders))) == 1


def test_a_false_alarm_is_found():
    entry = {"event": "alarm", "state": "unacknowledged", "stamp": 1}
    log = [entry | {"tag": tag} for tag in ("alarm.link", "alarm.second_writer")]
    assert len(list(verdict.no_alarm_is_false(log))) == 1


def test_each_false_word_is_found():
    shown = {"pv.cb": 0.0, "quality.cb": 0, "actual_mode": FAIL_SAFE, "alarm.not_written": 0}
    log = [{"event": "the plant took the safe outputs", "stamp": 5}]
    cut = [Episode(1, 9, AUTO, ["dropped link"])]
    shown |= {"began": 5, "ended": 5}
    assert len(list(verdict.what_is_shown_is_known([shown], writes_of(SWEEP), log, cut))) == 4
