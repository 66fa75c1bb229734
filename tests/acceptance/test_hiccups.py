"""Which samples a late plant has cost the PLC, and which verdicts that may have decided."""

import numpy as np
import pytest

from cstr_hil.acceptance import stalls
from cstr_hil.acceptance.commands import Commands
from cstr_hil.acceptance.report import exit_status
from cstr_hil.acceptance.result import Result
from cstr_hil.acceptance.stalls import Gap, Stalls
from cstr_hil.scenario.scenario import open_scenario
from tests.acceptance.lag import MODEL, write_scenario


def gaps_after(monkeypatch, start, end):
    """A sample of 1 s every 0.1 s of wall time, on a plant that is stalled for a while."""
    watch, due = Stalls(), 100 + np.arange(21) / 10
    start, end = 100 + start, 100 + end
    for now in sorted([start, end, *(100 + np.arange(81) / 40)]):
        if not start < now < end:
            monkeypatch.setattr(stalls, "monotonic", lambda now=now: now)
            watch.look(0.025)
    shown_at = np.where((due > start) & (due < end), end, due)
    return [gap[:3] for gap in watch.gaps(shown_at, shown_at - due, 1.0, 10)]


@pytest.mark.parametrize(
    ("start", "end", "gaps"),
    [
        (0.58, 0.62, []),
        (0.51, 0.59, [(5, 6, 1)]),  # no step was late, but nobody was served
        (0.58, 0.93, [(6, 9, 3)]),
        (0.52, 0.97, [(5, 10, 5)]),
    ],
)
def test_a_sample_is_missed_if_it_was_served_for_under_half_its_time(start, end, gaps, monkeypatch):
    assert gaps_after(monkeypatch, start, end) == gaps


def judged(folder, keys, switched_at, gap):
    """x rises by 0.1 a second until the PLC switches u on."""
    path = write_scenario(folder, "s", 'until = "100 s"', keys)
    (folder / "lag.toml").write_text(MODEL.replace("u - x", "(1 - u) / 10"))
    time, commands = np.arange(101.0), Commands(["mv.u"])
    commands.add(0, {"mv.u": 0})
    commands.add(switched_at, {"mv.u": 1})
    columns = {"time": time, "state.x": np.minimum(time, switched_at) / 10}
    columns |= {"interlock": 2.0 * (columns["state.x"] >= 8), **commands.answers(time, 1)}
    gaps = [Gap(gap[0], gap[1], gap[1] - gap[0], 0.1)] if gap else []
    return Result(open_scenario(path), 1, columns, commands=commands, gaps=gaps)


ANSWER = "when='time >= 50', then='mv.u > 0', within='2 s'"
WAITS = "when='time >= 50', then='mv.u == 0', for='3 s'"
LEVEL = "tag='state.x', high=5.15"


@pytest.mark.parametrize(
    ("keys", "switched_at", "gap", "outcome"),
    [
        (ANSWER, 54, (50, 54), "INVALID"),
        (ANSWER, 54, (10, 14), "FAIL"),
        (ANSWER, 54, (60, 64), "FAIL"),
        (ANSWER, 58, (50, 52), "FAIL"),
        (ANSWER, 99, (0, 51), "INVALID"),
        (ANSWER, 52, (50, 52), "pass"),
        (WAITS, 54, (50, 54), "INVALID"),
        (WAITS, 54, (10, 14), "pass"),
        (WAITS, 70, (50, 54), "pass"),
        ("never='time >= 50 and mv.u == 0'", 53, (49, 53), "INVALID"),
        ("never='time >= 50 and mv.u == 0'", 70, (49, 53), "FAIL"),
        (LEVEL, 54, (50, 54), "INVALID"),
        (LEVEL, 70, (50, 54), "FAIL"),
        (LEVEL, 54, (60, 64), "FAIL"),
        (LEVEL, 50, (20, 24), "pass"),
        ("never='state.x > 5.15'", 54, (50, 54), "INVALID"),
        ("never='state.x > 5.15'", 70, (50, 54), "FAIL"),
        ("trip=false", 82, (78, 82), "INVALID"),
        ("trip=false", 82, (10, 11), "FAIL"),
        ("trip=false", 95, (78, 82), "FAIL"),
    ],
)
def test_only_a_verdict_that_the_delay_can_explain_is_invalid(
    keys, switched_at, gap, outcome, tmp_path
):
    result = judged(tmp_path, keys, switched_at, gap)
    assert result.verdicts()[0].outcome == outcome
    assert exit_status([result]) == {"pass": 0, "FAIL": 1, "INVALID": 3}[outcome]


@pytest.mark.parametrize(("gap", "outcome"), [((9, 12), "INVALID"), ((11, 14), "FAIL")])
def test_a_switch_that_was_seen_late_puts_all_later_failures_in_doubt(gap, outcome, tmp_path):
    result = judged(tmp_path, ANSWER, 90, gap)
    result.columns["sensor.x.freeze"] = 1.0 * (result.columns["time"] >= 10)
    assert result.verdicts()[0].outcome == outcome


def test_a_failure_in_a_sound_run_outranks_an_invalid_one(tmp_path):
    results = [judged(tmp_path, ANSWER, 54, gap) for gap in ((50, 54), None)]
    assert exit_status(results) == 1
