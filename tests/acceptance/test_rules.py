"""Rules of conditions: their edges, and random runs against a naive reference."""

import math
import re
from pathlib import Path
from random import Random

import numpy as np
import pytest

from cstr_core.tags.condition import Condition
from cstr_core.tags.table import Tag
from cstr_hil.acceptance.commands import Commands, Cycles
from cstr_hil.acceptance.rules import judge_rule
from cstr_hil.acceptance.samples import Samples
from cstr_hil.scenario.expectation import Expectation
from tests.acceptance.lag import write_scenario
from tests.acceptance.test_offline import STEP, verdict

TAGS = [Tag(name, slot, "") for slot, name in enumerate(("pv.a", "pv.b", "mv.c", "mv.d"))]
A, B, C, D = (f"{tag.name} > 0" for tag in TAGS)
BOTH = f"{A} and {C}"
CONDITIONS = {text: Condition("", text, TAGS) for text in (A, B, C, D, BOTH)}


def ruling(keys, *signals, step=1.0, withdrawn=None):
    """A signal is drawn as text, a character to a sample: # is on, . is off and ? is NaN."""
    columns = {"time": np.arange(len(signals[0])) * step}
    for tag, drawn in zip(TAGS, signals, strict=False):
        columns[tag.name] = np.array([{"#": 1, ".": 0, "?": math.nan}[mark] for mark in drawn])
    times = {key: f"{keys[key] * step} s" for key in keys.keys() & {"from", "to", "within", "for"}}
    entry = Expectation.model_validate({"name": "rule", **keys, **times})
    return judge_rule(entry, Samples(columns, CONDITIONS, withdrawn))


@pytest.mark.parametrize(
    ("keys", "when", "then", "outcome", "at", "words"),
    [
        ({"within": 2}, ".####", "...##", "pass", 1, "came 2 s after"),
        ({"within": 2}, ".####", "....#", "FAIL", 3, "took 3 s: pv.b = 0"),
        ({}, ".#...", ".#...", "pass", 1, "came 0 s after"),
        ({"within": 2}, ".#...", ".....", "FAIL", 3, "never came"),
        ({"within": 2}, ".....", "#####", "ERROR", None, "never came true"),
        # True already as the period begins.
        ({"from": 2}, "#####", "...##", "FAIL", 2, "trigger at 2 s"),
        ({"from": 2}, "##...", "#####", "ERROR", None, "never came true"),
        # The end of the run, and of the period.
        ({"within": 2}, "...##", ".....", "ERROR", 4, "before the deadline"),
        ({"within": 2}, "...##", "....#", "pass", 3, "came 1 s"),
        ({"within": 2}, "..###", ".....", "FAIL", 4, "never came"),
        ({"for": 3}, "..###", "..###", "ERROR", 4, "before `for` was over"),
        ({"for": 9}, "..###", "..##.", "FAIL", 4, "held for only 2 s"),
        ({"for": 3, "to": 1}, ".#..#", ".##..", "FAIL", 3, "held for only 2 s"),
        ({"for": 3, "to": 1}, ".#..#", ".###.", "pass", 1, ""),
        # Triggers that repeat and overlap.
        ({"for": 3}, "#.#....", "####...", "FAIL", 4, "trigger at 2 s, `then` held for only 2 s"),
        ({"for": 3, "once": True}, "#.#....", "####...", "pass", 0, ""),
        ({"within": 3}, "#.#....", "...#...", "pass", 0, "3 s after the slowest of 2"),
        ({"within": 1}, "#..#..#", "...#...", "FAIL", 1, "1 of 3 triggers"),
        # It comes, goes and comes again before the deadline.
        ({"within": 3, "for": 2}, "#......", ".#.####", "FAIL", 2, "held for only 1 s"),
        # No value.
        ({"within": 2}, "#....", ".?#..", "ERROR", 1, "pv.b = nan"),
        ({"for": 3}, "#....", "#?###", "ERROR", 1, "pv.b = nan"),
        ({"for": 3}, "#....", "#?.##", "FAIL", 2, ""),
        ({}, "#.?..", "#####", "ERROR", 2, "pv.a = nan"),
        ({"once": True}, "#.?..", "#???.", "pass", 0, ""),
    ],
)
def test_when_and_then(keys, when, then, outcome, at, words):
    found = ruling({"when": A, "then": B, **keys}, when, then)
    assert (found.outcome, found.at) == (outcome, at)
    assert words in found.found


@pytest.mark.parametrize(
    ("steps", "signals", "outcome", "words"),
    [
        ((A, B), (".##..", "#..##"), "pass", "at 1 s, 3 s"),
        ((A, B, A), ("#..#.", ".#..."), "pass", "at 0 s, 1 s, 3 s"),
        ((A, B), ("..###", ".####"), "FAIL", "did not wait for step 1 at 2 s"),
        ((A, B), ("..###", "#...."), "FAIL", "did not follow step 1"),
        ((A, B, C), ("#....", ".....", "..#.."), "FAIL", "step 3 came without step 2"),
        ((A, B), ("#....", "....."), "ERROR", "step 2 (pv.b > 0) never came true"),
        ((A, B), ("#....", ".?.#."), "ERROR", "nan"),
        # In one sample a command answers a reading, but two readings or commands have no order.
        ((A, C), (".#", "..", ".#"), "pass", "at 1 s, 1 s"),
        ((C, A), (".#", "..", ".#"), "FAIL", "did not wait"),
        ((C, D), ("..", "..", ".#", ".#"), "FAIL", "did not wait"),
        ((A, B), (".#", ".#"), "ERROR", "same sample"),
    ],
)
def test_in_order(steps, signals, outcome, words):
    found = ruling({"in_order": list(steps)}, *signals)
    assert (found.outcome, words in found.found) == (outcome, True), found


def naive_invariant(values, wrong):
    return "FAIL" if wrong in values else "ERROR" if "?" in values else "pass"


def naive_response(when, then, first, last, within, hold, once):
    """Steps through the samples with a timer for each trigger, as a PLC would."""
    timers, outcomes, count = [], set(), 0
    for now in range(len(when)):
        if first <= now <= last and not (once and count):
            outcomes.add("ERROR" if when[now] == "?" else "pass")
            if when[now] == "#" and (now == first or when[now - 1] == "."):
                timers.append({"waited": 0, "held": None})
                count += 1
        for timer in [*timers]:
            outcome = None
            if timer["held"] is None:
                timer["held"] = 0 if then[now] == "#" else None
                if then[now] == "?" or (then[now] == "." and timer["waited"] == within):
                    outcome = "ERROR" if then[now] == "?" else "FAIL"
                timer["waited"] += 1
            if timer["held"] is not None:
                if timer["held"] == hold or then[now] == ".":
                    outcome = "pass" if timer["held"] == hold else "FAIL"
                elif then[now] == "?":
                    outcomes.add("ERROR")
                timer["held"] += 1
            if outcome:
                outcomes.add(outcome)
                timers = [other for other in timers if other is not timer]
    if timers or not count:
        outcomes.add("ERROR")
    return next(outcome for outcome in ("FAIL", "ERROR", "pass") if outcome in outcomes)


def naive_is_in_order(signals, first, last):
    awaited = 0
    for now in range(first, last + 1):
        if awaited < len(signals) and signals[awaited][now] == "#":
            awaited += now == first or signals[awaited][now - 1] == "."
    return awaited == len(signals)


@pytest.mark.parametrize("step", [1.0, 0.1])
def test_random_runs_agree_with_a_naive_reference(step):
    random, seen = Random(step), set()

    def signal(marks):
        return "".join(random.choice(marks) * random.randint(1, 5) for _ in range(20))[:20]

    for _ in range(500):
        a, b = (signal(random.choice(["#.", "#.", "##.", "#..", "###...?"])) for _ in "ab")
        first, last = sorted(random.randrange(20) for _ in "ab")
        within, hold, once = random.randrange(6), random.randrange(5), random.random() < 0.3
        rule = {"when": A, "then": B, "within": within, "for": hold, "once": once}
        for kind, keys, expected in (
            ("never", {"never": A}, naive_invariant(a[first : last + 1], "#")),
            ("always", {"always": A}, naive_invariant(a[first : last + 1], ".")),
            ("when", rule, naive_response(a, b, first, last, within, hold, once)),
        ):
            keys |= {"from": first, "to": last}
            assert ruling(keys, a, b, step=step).outcome == expected, (keys, a, b)
            seen.add((kind, expected))
        if "?" not in a + b:
            found = ruling({"in_order": [A, B, A], "from": first, "to": last}, a, b, step=step)
            expected = naive_is_in_order([a, b, a], first, last)
            assert (found.outcome == "pass") == expected, (first, last, a, b)
            seen.add(("in_order", expected))
    assert len(seen) == 11


@pytest.mark.parametrize(
    ("keys", "a", "c", "slip", "outcome"),
    [
        ({"never": BOTH}, "####", "....", 1, "FAIL"),
        ({"never": BOTH, "to": 1}, "####", "....", 1, "pass"),
        ({"never": BOTH}, "..##", "##..", 1, "pass"),  # it answered the sample before
        ({"when": A, "then": C, "for": 3}, "####", "####", 0, "FAIL"),
        ({"when": A, "then": C, "within": 2}, "####", "....", 1, "FAIL"),
        ({"when": C, "then": A}, "####", "....", 1, "ERROR"),
    ],
)
def test_a_withdrawn_command_can_break_a_rule_but_not_meet_one(keys, a, c, slip, outcome):
    withdrawn = {"time": np.array([2.0]), "mv.c": np.array([float(slip)])}
    assert ruling(keys, a, "....", c, withdrawn=withdrawn).outcome == outcome


def test_a_command_is_a_whole_cycle_and_belongs_to_the_sample_that_was_shown():
    cycles, commands = Cycles(["mv.c", "mv.d"]), Commands(["mv.c", "mv.d"])
    requests = [(0, "c", 1), (0, "d", 0), (0, "d", 1), (0.1, "c", 0)]  # a step between two
    requests += [(0.3, "c", 5), (0.3, "d", 1), (0.3, "c", 0), (0.3, "d", 1)]
    for time, name, value in requests:
        if cycles.add({f"mv.{name}": value}, 0.0):
            commands.add(time, cycles.command)
    times = np.arange(5) * 0.1
    answers, withdrawn = commands.answers(times, 0.1), commands.withdrawn(times, 0.1)
    assert [[*answers[tag]] for tag in ("mv.c", "mv.d")] == [[1, 0, 0, 0, 0], [0, 1, 1, 1, 1]]
    assert ([*withdrawn["time"]], [*withdrawn["mv.c"]]) == ([times[3]], [5])


def test_a_failure_gives_the_rule_the_time_and_the_values(tmp_path):
    """x = 2 (1 - exp(-t)) passes 1 at 0.693 s, and 1.5 at 1.386 s."""
    rule = "when='pv.x > 1', then='state.x > 1.5 and estimate.x > 0', within='{} s'"
    assert verdict(tmp_path, rule.format(0.69)).outcome == "pass"
    wanted, x = verdict(tmp_path, rule.format(0.68)).reason.split(", state.x = ")
    assert wanted.startswith(
        "wanted: when pv.x > 1, then state.x > 1.5 and estimate.x > 0 within 0.68 s; found at "
        "1.38 s: after the trigger at 0.7 s, `then` took 0.69 s: estimate.x = 1.4"
    )
    assert float(x) == pytest.approx(2 - 2 * math.exp(-1.38), abs=1e-5)


@pytest.mark.parametrize(
    ("event", "status"),
    [("when='pv.x > 1'", 0), ("when='pv.x > 3'", 1), ("when='pv.x > 1', after='1 h'", 1)],
)
def test_an_event_that_never_happened_is_an_error(event, status, cli, tmp_path):
    events = f"events=[{{{event}, set={{'plant.input_offset.u'=0.1}}}}]"
    path = write_scenario(tmp_path, "step", STEP, "trip=false")
    shown = cli("test", path, "--set", events, status=status).out
    assert bool(re.search(r"ERROR +the events .* events\[1\] .* did not happen", shown)) == status


def test_an_upset_that_waited_for_a_condition_has_its_own_window(tmp_path):
    events = "events=[{when='time >= 8', set={'plant.input_offset.u'=1}}]"
    found = verdict(tmp_path, "tag='state.x', index='peak_deviation', high=2", events, "until=20 s")
    assert (found.outcome, found.found, found.at) == ("pass", "1 after the upset", 8)


def test_a_value_just_past_a_limit_is_not_shown_as_the_limit(tmp_path):
    found = verdict(tmp_path, "always='mv.u <= 2'", "controller.manual.u=2.000000001").found
    assert float(found.removeprefix("mv.u = ")) == 2.000000001


def test_arithmetic_that_fails_is_no_pass(tmp_path):
    assert verdict(tmp_path, "never='sqrt(1 - state.x) > 5'").outcome == "ERROR"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("never='state.y > 1'", "did you mean 'state.x'"),
        ("never='1 > 2'", "never = '1 > 2'"),
        ("never=''", "never = "),
        ("always='state.x'", "not a condition"),
        ("when='state.x > 1'", "`when` needs `then`"),
        ("never='state.x > 1', for='1 s'", "for goes with when"),
        ("never='state.x > 1', always='state.x > 1'", "give one of"),
        ("in_order=['state.x > 1']", "in_order"),
        ("in_order=['state.x > 1', 'x > 2']", "in_order[2] = "),
        ("when='state.x > 1', then='state.x > 1', for='11 s'", "past the end"),
        ("never='estimate.x > 1', only='external'", 'add only = "offline"'),
    ],
)
def test_a_wrong_rule_is_refused_before_any_run(keys, message, cli, tmp_path):
    path = write_scenario(tmp_path, "step", STEP, "trip=false", keys)
    assert message in cli("test", path, status=2).err


def test_the_report_marks_each_trigger_and_deadline(cli, tmp_path):
    rule = "when='sin(2 * time) < 0', then='mv.u == 2', within='0.1 s'"
    path = write_scenario(tmp_path, "step", STEP, rule)
    cli("test", path, "--set", "expect.1.name=</script><b>", "--report", "r.html")
    page = Path("r.html").read_text(encoding="utf-8").partition("<body>")[2]
    assert "<b>" not in page
    assert page.index("step.toml: mv.u") < page.index("timing diagram") < page.index("close-up")
    for name, delay in (("trigger", 0), ("deadline", 0.1)):
        marks = re.search(rf'"name":"{name}","x":\[(.*?)\]', page)[1].split(",")
        expected = [(n + 0.5) * math.pi + delay for n in range(3)]
        assert [*map(float, marks)] == pytest.approx(expected, abs=0.01)
