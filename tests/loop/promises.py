"""The manual's five promises, as a Hypothesis state machine that judges from the plant's side."""

import json
import math
from functools import cache

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from controller_service.loop.sample import LinkState, Mode, Sample
from cstr_core.tags.table import Interlock, Quality, WriteRefusedError
from cstr_hil import Command, Law, Tuning, load_scenario

GRACE = 10  # scans, of a second each
SAFE, PLANT_SAFE, AT_REST = 45.0, 3.0, 12.0  # the last is not the model's nominal input
EVENT_TIME, EVENT_SETPOINT = 20.0, 0.95
MANUAL, GAIN = "manual.dilution_rate", "tuning.sweep.size"
UP, DOWN, WRITES_FAIL = LinkState.UP, LinkState.DOWN, LinkState.WRITES_FAIL
ACTIVE = (1, 2)

# A fault's period: 0 is never, 1 is on every scan, 2 on every second, and so on.
periods = st.sampled_from([0, 0, 1, 2, 3, 4, 40])
lengths = st.sampled_from([1, 1, 2, 5, GRACE + 3, 5 * GRACE])


class BrokenPromiseError(AssertionError):
    pass


class SweepTuning(Tuning):
    size: float = 5.0


class Sweep(Law):
    """Never asks for the same twice running, so an output that stands is not following it."""

    tuning_type = SweepTuning
    fails = None

    def start(self, signals, bumpless):
        return {"angle": 0.0}

    def step(self, state, signals):
        if Sweep.fails == "always" or (Sweep.fails == "after its start" and signals.dt):
            raise ArithmeticError
        angle = state["angle"] + 0.3
        return {"angle": angle}, Command([30 + self.tuning.size * math.sin(angle)])


@cache
def scenario_of(resume, mode):
    """`Sweep` must be installed as the law `sweep`."""
    overrides = [
        f'controller.fail_safe={{grace="{GRACE} s", resume={json.dumps(resume)}}}',
        f"controller.limits.dilution_rate.safe={SAFE}",
        f"controller.mode={mode}",
        'controller.law={kind="sweep"}',
        "controller.observer.kind=open-loop",
        "controller.alarms={}",
        f'events=[{{at="{EVENT_TIME} s", set.controller.setpoint.cb={EVENT_SETPOINT}}}]',
    ]
    return load_scenario("vdv-seom", overrides)


def move(name):
    return precondition(lambda self: self.moves is None or name in self.moves)


class Promises(RuleBasedStateMachine):
    """`moves` and `judged` narrow a search. `defect` wraps each block, to put a defect into it."""

    moves = defect = None
    judged = (1, 2, 3, 4, 5)

    @initialize(
        resume=st.booleans(), mode=st.sampled_from(["auto", "manual"]), time=st.sampled_from([0, 7])
    )
    def start(self, resume, mode, time):
        self.resume, self.scenario = resume, scenario_of(resume, mode)
        # The twin gets no cyclic writes, and is never saved and restored.
        self.block, self.twin = self.new_block(), self.new_block()
        self.alarms = [tag.name for tag in self.block.tags if tag.alarm and "model" not in tag.name]
        Sweep.fails = None
        # The plant, and what is wrong with it
        self.time, self.position, self.interlock = float(time), AT_REST, Interlock.NONE
        self.scans, self.link = 0, UP
        self.sensor_fault = self.link_fault = (0, None)
        self.feedback, self.cyclic, self.scheduling = "good", (), False
        # What a witness knows
        self.last_reading = self.last_position = math.nan
        self.settings = {"sp.cb": 0.9, GAIN: 5.0, "mode": self.block.value("mode")}
        self.event_done, self.before_event, self.last_time = False, None, None
        self.order, self.is_delivered, self.is_safe = None, False, False
        self.standing_writes = []  # the last command, and the last hold since, until an outage
        self.is_lost = self.must_wait = False
        self.was_away = self.had_outage = True  # both last until the position is known again
        self.standing = self.since_fault = self.troubled = self.in_auto = 0

    def new_block(self):
        block = self.scenario.block()
        return self.defect(block) if self.defect else block

    @move("sensor")
    @rule(period=periods, kind=st.sampled_from(["flagged", "nan", "absurd"]), scans=lengths)
    def sensor_fails(self, period, kind, scans):
        self.sensor_fault = period, kind
        self.run(scans)

    @move("link")
    @rule(period=periods, state=st.sampled_from([DOWN, WRITES_FAIL]), scans=lengths)
    def link_fails(self, period, state, scans):
        self.link_fault = period, state
        self.run(scans)

    @move("feedback")
    @rule(kind=st.sampled_from(["good", "good", "absurd", "unreadable"]))
    def feedback_fails(self, kind):
        self.feedback = kind

    @move("law")
    @rule(how=st.sampled_from([None, None, "always", "after its start"]), scans=lengths)
    def law_fails(self, how, scans):
        Sweep.fails = how
        self.run(scans)

    @move("mend")
    @rule(scans=lengths)
    def all_is_mended(self, scans):
        self.sensor_fault = self.link_fault = (0, None)
        self.feedback, Sweep.fails = "good", None
        self.run(scans)

    @move("cyclic")
    @rule(tags=st.sets(st.sampled_from(["mode", "law", "sp.cb", MANUAL, GAIN])), scans=lengths)
    def a_plc_rewrites(self, tags, scans):
        self.cyclic = sorted(tags)
        self.run(scans)

    @move("schedule")
    @rule(is_on=st.booleans())
    def a_plc_schedules_the_gain(self, is_on):
        self.scheduling = is_on

    @move("operator")
    @rule(
        changes=st.sampled_from(
            [
                *({"mode": mode} for mode in (0, 1, 1, 2)),
                *({"mode": 0, MANUAL: value} for value in (8.0, 55.0)),
                *({"sp.cb": value} for value in (0.85, 1.0)),
                *({MANUAL: 33.0}, {GAIN: 4.0}, {"acknowledge_all": 1}),
            ]
        )
    )
    def operator_writes(self, changes):
        before = {name: self.block.value(name) for name in changes}
        try:
            self.block.write(changes)
        except WriteRefusedError:
            return
        self.twin.write(changes)
        changed = {name: value for name, value in changes.items() if value != before[name]}
        self.settings |= {name: value for name, value in changed.items() if name in self.settings}
        if "sp.cb" in changed:
            self.before_event = None
        if "mode" in changed or MANUAL in changed:
            self.troubled, self.must_wait = 0, False
        if MANUAL in changed:
            self.order, self.is_delivered = changed[MANUAL], False
        if "acknowledge_all" in changes:
            waiting = [name for name in self.alarms if self.block.value(name) in (1, 3)]
            self.judge(2, not waiting, "an acknowledgement did not act")

    @move("trip")
    @rule(scans=lengths)
    def plant_trips(self, scans):
        self.interlock, self.position = Interlock.TRIP, PLANT_SAFE
        self.run(scans)
        self.interlock = Interlock.NONE

    @move("reset")
    @precondition(lambda self: self.last_time)  # a reset shows only in a clock that goes back
    @rule()
    def plant_is_reset(self):
        self.time, self.position, self.interlock = 0.0, AT_REST, Interlock.NONE
        self.run(1)

    @move("restart")
    @rule(
        gap=st.sampled_from([0, 3, 5 * GRACE]), watchdog=st.sampled_from([None, "ours", "silent"])
    )
    def controller_restarts(self, gap, watchdog):
        saved, self.block = json.dumps(self.block.save()), self.new_block()
        self.block.restore(json.loads(saved))
        self.block.interrupt()
        self.twin.interrupt()
        self.time += gap
        self.was_away, self.is_lost, self.link, self.in_auto = True, True, UP, 0
        if watchdog:  # somebody else's plant does not say that it has fired
            self.position = PLANT_SAFE
            self.interlock = Interlock.WATCHDOG if watchdog == "ours" else self.interlock
        if self.last_time is not None:
            self.is_delivered = True  # whatever was ordered before is now a memory
        # A silent watchdog shows only if the actuator was last seen somewhere else.
        is_seen = watchdog == "ours" or (watchdog and self.last_position != PLANT_SAFE)
        if is_seen and self.is_delivered:
            self.order, self.standing_writes = None, []

    @rule(scans=lengths)
    def run(self, scans):
        for _ in range(scans):
            self.scans += 1
            self.write_cyclically()
            self.scan()
            self.time += 1

    def write_cyclically(self):
        if self.scheduling:
            self.settings[GAIN] = 5 + self.scans % 7 / 100
            for block in (self.block, self.twin):
                block.write({GAIN: self.settings[GAIN]})
        present = {name: self.block.value(name) for name in self.cyclic}
        self.block.write({name: v for name, v in present.items() if not math.isnan(v)})

    def strikes(self, fault):
        period, kind = fault
        return kind if period and self.scans % period == 0 else None

    def sample(self):
        link = DOWN if self.strikes(self.link_fault) is DOWN else self.link
        if link is DOWN:
            return Sample(self.last_time or 0.0, 1.0, [0.0], [Quality.NO_LINK], None, DOWN)
        bad = self.strikes(self.sensor_fault)
        reading = {"nan": math.nan, "absurd": 3276.7}.get(bad, 0.9 + self.scans % 9 / 1000)
        quality = Quality.BAD if bad == "flagged" else Quality.GOOD
        applied = {"good": [self.position], "absurd": [3276.7]}.get(self.feedback)
        return Sample(self.time, 1.0, [reading], [quality], applied, link, self.interlock)

    def scan(self):
        sample, target = self.sample(), self.block.value("mode")
        self.expect(sample)
        outputs = self.block.step(sample)
        shown = dict(zip(self.block.tags.index, self.block.values(), strict=True))
        alike = self.twin.step(sample) == outputs
        alike = alike and repr(self.twin.values()) == repr(list(shown.values()))
        self.judge(2, alike, "a rewrite, or a save and restore, made a difference")
        value = outputs and outputs[0]
        assert value is None or 0 <= value <= 60
        if sample.link is DOWN:
            assert value is None
        else:
            self.judge_the_write(value, sample, shown)
        self.judge_what_is_shown(sample, shown)
        self.judge_the_settings(shown)
        has_moved = self.deliver(value, sample, shown)
        self.judge_control(target, has_moved, sample, shown)

    def expect(self, sample):
        """What follows from this sample, whatever the block makes of it."""
        if sample.link is DOWN:
            self.was_away = self.is_lost = True
            return
        is_first, gap = self.last_time is None, self.time - (self.last_time or 0.0)
        if gap < 0:
            self.event_done, self.troubled = False, 0
            self.settings["sp.cb"] = self.before_event or self.settings["sp.cb"]
            self.before_event = None
        if self.time >= EVENT_TIME and not self.event_done:
            self.event_done, self.before_event = True, self.settings["sp.cb"]
            self.settings["sp.cb"] = EVENT_SETPOINT
        was_long = self.is_lost and not is_first and not 0 <= gap <= GRACE
        if was_long or sample.interlock == Interlock.WATCHDOG:
            self.had_outage, self.must_wait = True, not self.resume
        is_blind = self.was_away and self.feedback != "good"
        if (self.had_outage or is_blind) and self.is_delivered:
            self.order = None
        if self.had_outage:
            self.standing_writes = []
        self.last_time, self.is_lost = self.time, False

    def deliver(self, value, sample, shown):
        """Whether the plant took a write that moved its actuator."""
        was_safe, self.is_safe = self.is_safe, shown["actual_mode"] == Mode.FAIL_SAFE
        # Fail-safe is another change, though during a trip an output can be set in advance.
        if (self.is_safe and (sample.link or not was_safe)) or shown["mode"] != Mode.MANUAL:
            self.order = None
        if sample.link is DOWN:
            self.link = UP
            return False
        self.link = UP if value is None else self.strikes(self.link_fault) or UP
        if self.feedback == "good" or value is not None:
            self.was_away = self.had_outage = False
        if value is None:
            return False
        self.is_delivered |= shown["actual_mode"] == Mode.MANUAL
        is_held = shown["actual_mode"] == Mode.HOLD
        self.standing_writes = [*self.standing_writes[:1], value] if is_held else [value]
        if self.link is WRITES_FAIL or self.interlock == Interlock.TRIP:
            return False
        before, self.position, self.interlock = self.position, value, Interlock.NONE
        return value != before

    def judge(self, number, holds, what):
        if number in self.judged and not holds:
            raise BrokenPromiseError(f"promise {number}: {what}")

    def judge_control(self, target, has_moved, sample, shown):
        actual, is_auto = shown["actual_mode"], target == shown["mode"] == Mode.AUTO
        is_alarmed = any(shown[name] in ACTIVE for name in self.alarms)
        self.standing = self.standing + 1 if is_auto and not (has_moved or is_alarmed) else 0
        self.judge(1, self.standing <= GRACE + 1, "the output stands in Auto with no alarm")

        is_bad = bool(sample.link or self.strikes(self.sensor_fault) or Sweep.fails)
        self.since_fault = 0 if is_bad or not is_auto or sample.interlock else self.since_fault + 1
        is_troubled = is_auto and self.since_fault < 4 and self.last_time is not None
        self.troubled = self.troubled + 1 if is_troubled and actual != Mode.FAIL_SAFE else 0
        self.judge(1, self.troubled <= 4 * GRACE, "a fault keeps returning, and no Fail-safe")

        if self.in_auto > GRACE and target == Mode.AUTO and not sample.interlock:
            self.judge(1, actual != Mode.FAIL_SAFE, "Fail-safe on one stray sample")
        self.in_auto = self.in_auto + 1 if actual == Mode.AUTO and has_moved else 0
        if self.since_fault > 3 * GRACE and self.feedback == "good":
            self.judge(1, actual == Mode.AUTO, "Auto does not resume")

    def judge_the_write(self, value, sample, shown):
        actual = shown["actual_mode"]
        if self.must_wait:
            self.judge(3, shown["mode"] == Mode.FAIL_SAFE, "it resumed without an operator")
        if actual == Mode.MANUAL and self.order is not None and not self.is_delivered:
            self.judge(5, value == self.order, "the operator's output was not written")
        if value is None:
            self.judge(3, self.feedback != "good", "nothing is written, although all is known")
        elif actual == Mode.FAIL_SAFE:
            self.judge(3, value == SAFE, "Fail-safe writes something else")
        elif actual != Mode.AUTO or (self.was_away and self.time > 0):
            stands = self.position if self.feedback == "good" or not self.had_outage else None
            allowed = (stands, self.order, *self.standing_writes)
            self.judge(3, value in allowed, f"a remembered or assumed {value:g} is written")

    def judge_what_is_shown(self, sample, shown):
        is_seen = sample.link is not DOWN
        is_good = is_seen and not self.strikes(self.sensor_fault)
        is_placed = is_seen and self.feedback == "good"
        self.last_reading = sample.measured[0] if is_good else self.last_reading
        self.last_position = self.position if is_placed else self.last_position
        for tag, last, is_usable in (
            ("pv.cb", self.last_reading, is_good),
            ("applied.dilution_rate", self.last_position, is_placed),
        ):
            quality = shown[self.block.tags[tag].quality_tag]
            self.judge(4, repr(shown[tag]) == repr(last), f"{tag} is not the last good value")
            self.judge(4, (quality < Quality.BAD) == is_usable, f"{tag} has the wrong quality")
        if sample.link and shown["actual_mode"] == Mode.FAIL_SAFE:
            self.judge(4, shown["alarm.not_written"] in ACTIVE, "no word of the lost write")

    def judge_the_settings(self, shown):
        if not self.resume and shown["actual_mode"] == Mode.FAIL_SAFE:
            self.settings["mode"] = Mode.FAIL_SAFE
        lost = [name for name, value in self.settings.items() if shown[name] != value]
        self.judge(5, not lost, f"an acknowledged change is lost: {lost}")


def search(examples, moves=None, judged=Promises.judged, defect=None):
    """Raises BrokenPromiseError. The same arguments always try the same sequences."""
    machine = type("Search", (Promises,), {"moves": moves, "judged": judged, "defect": defect})
    run_state_machine_as_test(
        machine,
        settings=settings(
            max_examples=examples,
            stateful_step_count=25,
            derandomize=True,
            database=None,
            deadline=None,
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
            # Nobody needs the shortest way to a defect that was put in on purpose.
            phases=[Phase.generate] if defect else [Phase.generate, Phase.shrink],
        ),
    )
