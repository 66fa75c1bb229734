"""The loop block: one scan of one loop, and an operator's changes between scans.

The rules, in order of rank:

- A plant trip, or the target mode Fail-safe, gives the safe outputs at once.
- A fault holds the outputs for the grace time and then gives the safe ones. A lost link is a
  fault in every mode. A bad measurement or a failed calculation is one in Auto only, so that an
  operator can still drive the plant by hand.
- Otherwise the target mode rules, and every change into or within Auto is bumpless.
"""

import math
import operator
from collections.abc import Mapping, Sequence

from controller_service.loop.alarm_conditions import VariableConditions
from controller_service.loop.alarms import Alarms
from controller_service.loop.blueprint import Blueprint
from controller_service.loop.estimator import MAX_SUBSTEPS, Estimator
from controller_service.loop.law_bank import LawBank
from controller_service.loop.measurements import Measurements
from controller_service.loop.outputs import Outputs
from controller_service.loop.references import References
from controller_service.loop.requests import Targets, changed_targets, merged
from controller_service.loop.sample import LinkState, Mode, Sample
from controller_service.loop.tags import block_tags
from controller_service.method import Signals, State
from cstr_core.model import Vector
from cstr_core.schedule import Change, Schedule
from cstr_core.tags import Interlock, Quality, WriteRefusedError

# Looking up an enum's member is slow enough to show in a long simulation.
_AUTO, _GOOD, _LINK_DOWN = Mode.AUTO, Quality.GOOD, LinkState.DOWN
_TRIP, _WATCHDOG = Interlock.TRIP, Interlock.WATCHDOG

_PLAIN_FIELDS = (
    "time",
    "applied",
    "manual",
    "_seen",
    "_interrupted",
    "_transfer",
    "_fault_time",
    "_law_lag",
    "_failed",
)


class LoopBlock:
    """One loop. `notices` collects what is worth a line in the log, for the caller to empty."""

    def __init__(self, blueprint: Blueprint, changes: Sequence[Change] = ()) -> None:
        self.blueprint = blueprint
        self.tags = block_tags(blueprint)
        model, settings = blueprint.model, blueprint.settings
        self._unit = model.time_unit_seconds
        self._sample_time = blueprint.problem.sample_time
        self._measurements = Measurements(blueprint.problem)
        self._estimator = Estimator(blueprint.observer, settings.initial_estimate)
        self._controlled = self._measurements.controlled(self._estimator.estimate.x)
        self._laws = LawBank(blueprint.law_kinds, blueprint.laws)
        self._references = References(blueprint.shapes, list(settings.setpoint.values()))
        self._outputs = Outputs(blueprint.limits, blueprint.transfer_time, model.nominal_inputs)
        self._alarms = Alarms(blueprint.alarm_rules)
        self._conditions = VariableConditions(
            blueprint, self._alarms, self._measurements, self._estimator
        )
        self._schedule = Schedule(changes)
        self.mode, self.actual_mode = blueprint.mode, Mode.HOLD
        self.time = 0.0
        self.applied: Vector = self._outputs.values
        self.manual = [
            settings.manual.get(name, value)
            for name, value in zip(model.input_index, self._outputs.values, strict=True)
        ]
        self.notices: list[str] = []
        self._seen = False  # whether the plant has ever answered
        self._interrupted = False  # the actuators may have moved without us
        self._transfer = False  # the law's next command must not move the outputs
        self._fault_time = 0.0
        self._law_lag = 0.0  # process time that the law has not yet been stepped over
        self._failed = False  # the last calculation
        self._before_events = {change.tag: self.value(change.tag) for change in changes}

    def step(self, sample: Sample) -> list[float] | None:
        """The outputs to write, or None while there is nobody to write to."""
        time, elapsed, measured, qualities, applied, link, interlock, overrun = sample
        reachable = link != _LINK_DOWN
        dt = self._take(time, applied, interlock) if reachable else 0.0
        trusted = self._measurements.take(measured, qualities) and reachable
        if self._schedule.done < len(self._schedule.changes) and self._seen:
            self._run_events()
        if reachable:
            self._estimate(dt, trusted)
        else:
            self._interrupted = True
        self._controlled = self._measurements.controlled(self._estimator.estimate.x)
        if self._seen:
            self._control(dt, elapsed, link, interlock, trusted)
        troubled = not trusted or link or interlock or overrun or self._failed or self._fault_time
        if troubled or not self._conditions.are_quiet(self._references.values):
            self._raise_alarms(sample, trusted)
        return self._outputs.values if reachable else None

    def interrupt(self) -> None:
        """Note that the plant has run on without us, as over a restart."""
        self._interrupted = True
        self._measurements.lose()

    def _take(self, time: float, applied: Vector | None, interlock: int) -> float:
        """Follow the plant's clock and actuators. Gives the process seconds that have passed."""
        if applied is None or not math.isfinite(sum(applied, 0.0)):
            applied = self._outputs.values
        self.applied = applied
        dt, self.time = time - self.time, time
        if dt < 0 or not self._seen:
            self._start_afresh()
            return 0.0
        if self._interrupted or interlock == _WATCHDOG:
            self._interrupted = False
            self._transfer = True
            self._outputs.jump(applied)
            if dt > self.blueprint.grace or interlock:
                self._laws.state = None
        return dt

    def _start_afresh(self) -> None:
        """The first sample, or the first since the plant was reset."""
        self._estimator.reset()
        self._outputs.jump(self.applied)
        self._laws.state = None
        self._interrupted = self._transfer = False
        self._fault_time = 0.0
        if self._seen:
            self.notices.append("the plant was reset; starting afresh")
            self._undo_events()
        else:
            inputs, stated = self.blueprint.model.inputs, self.blueprint.settings.manual
            defaults = self._outputs.clamped([variable.nominal for variable in inputs])
            self.manual = [
                now if value == default and variable.name not in stated else value
                for variable, value, default, now in zip(
                    inputs, self.manual, defaults, self._outputs.values, strict=True
                )
            ]
        self._seen = True

    def _undo_events(self) -> None:
        """Put back what the scenario has changed, so that it plays again. An operator's stays."""
        done = self._schedule.changes[: self._schedule.done]
        before = {change.tag: self._before_events[change.tag] for change in done}
        self.manual = merged("manual", list(self.blueprint.model.input_index), self.manual, before)
        self._write_for_scenario(before)
        self._schedule.done = 0

    def _estimate(self, dt: float, trusted: bool) -> None:
        estimator = self._estimator
        if not trusted:
            estimator.coast(dt / self._unit, self.applied)
        elif (dt > 0 or estimator.quality is not _GOOD) and not estimator.update(
            dt / self._unit, self._measurements.values, self.applied, self.time == 0
        ):
            self._note_failure(estimator.failure)
        elif self.mode is not _AUTO:
            self._failed = False

    def _control(self, dt: float, elapsed: float, link: int, interlock: int, trusted: bool) -> None:
        self._law_lag += dt
        if interlock == _TRIP:
            self._fail_safe(by_fault=True)
        elif self.mode is _AUTO:
            usable = trusted and not link and self._estimator.quality is _GOOD
            if usable and self._run_law():
                self.actual_mode, self._fault_time = _AUTO, 0.0
                self.manual = self._outputs.values
            else:
                self._hold(elapsed)
        elif self.mode is Mode.FAIL_SAFE:
            self._fail_safe(by_fault=False)
        elif link:
            self._hold(elapsed)
        else:
            self.actual_mode, self._fault_time = Mode.MANUAL, 0.0
            self._laws.state = None
            self._outputs.end_transfer()
            self._outputs.follow(self.manual, dt / self._unit)
            self._references.idle(self._controlled if trusted else None)

    def _run_law(self) -> bool:
        laws, references, outputs = self._laws, self._references, self._outputs
        starting = laws.state is None
        if not (starting or self._law_lag):
            return True  # time stands still
        # At the very start of a run there is nothing to bump, and the law acts in full.
        bumpless = self.time > 0
        dt, longest = self._law_lag / self._unit, MAX_SUBSTEPS * self._sample_time
        if starting:
            dt = 0.0
            references.begin(self._controlled, from_the_start=not bumpless)
        else:
            dt = dt if dt < longest else longest
            references.advance(dt)
        signals = Signals(
            dt,
            self._estimator.estimate,
            self._controlled,
            references.values,
            references.rates,
            self._estimator.parameters,
            self.applied,
            outputs.clipped,
        )
        request = laws.run(signals, bumpless)
        if request is None:
            self._note_failure(laws.failure)
            return False
        if bumpless and (starting or self._transfer):
            outputs.transfer(request)
        else:
            outputs.follow(request, dt or self._sample_time)
        self._law_lag, self._transfer, self._failed = 0.0, False, False
        return True

    def _hold(self, elapsed: float) -> None:
        self._transfer = True
        self._fault_time += elapsed
        if self._fault_time > self.blueprint.grace or self.actual_mode is Mode.FAIL_SAFE:
            self._fail_safe(by_fault=True)
        else:
            self.actual_mode = Mode.HOLD

    def _fail_safe(self, by_fault: bool) -> None:
        self.actual_mode = Mode.FAIL_SAFE
        self._laws.state = None
        self._outputs.jump_to_safe()
        self.manual = self._outputs.values
        self._references.idle(None)
        if by_fault:
            self._fault_time = max(self._fault_time, math.ulp(0.0))
            if not self.blueprint.settings.fail_safe.resume:
                self.mode = Mode.FAIL_SAFE

    def _note_failure(self, cause: str) -> None:
        if not self._failed:
            self.notices.append(cause)
        self._failed = True

    def _raise_alarms(self, sample: Sample, trusted: bool) -> None:
        conditions = [  # in the order of LOOP_ALARMS
            bool(sample.link),
            bool(sample.overrun),
            self._fault_time > 0 and self.actual_mode is Mode.FAIL_SAFE,
            self._failed,
            sample.interlock == _TRIP,
            # The link's alarm speaks for all the signals behind it.
            *self._conditions.signals(are_excused=trusted or sample.link == _LINK_DOWN),
            *self._conditions.limits(
                self._references.values if self.actual_mode is _AUTO else None
            ),
        ]
        self._alarms.update(conditions, sample.elapsed)

    def _run_events(self) -> None:
        if due := self._schedule.due(self.time, self.value):
            self._write_for_scenario(due)

    def _write_for_scenario(self, changes: Mapping[str, float]) -> None:
        try:
            self.write(changes)
        except WriteRefusedError as refused:
            self.notices.append(f"an event of the scenario was refused: {refused}")

    def write(self, changes: Mapping[str, float]) -> None:
        """Apply all of an operator's changes, or raise WriteRefusedError and apply none."""
        now = Targets(self.mode, self._references.setpoints, self.manual)
        targets = changed_targets(self.blueprint, now, changes)
        gains = {name: value for name, value in changes.items() if name.startswith("tuning.")}
        if gains and self._laws.retune(gains):
            self._transfer = True
        self._laws.select(int(changes.get("law", self._laws.active)))
        self.mode, self._references.setpoints, self.manual = targets
        for index, rule in enumerate(self.blueprint.alarm_rules):
            if changes.get("acknowledge_all") or changes.get(f"acknowledge.{rule.name}"):
                self._alarms.acknowledge(index)

    def trend(self) -> list[float]:
        """The values of `trend_tags`."""
        references, estimate = self._references, self._estimator.estimate
        return [
            *self._measurements.values,
            *self._outputs.values,
            *references.setpoints,
            *references.values,
            *map(operator.sub, self._controlled, references.values),
            *estimate.x,
            *estimate.extras,
            *self._laws.diagnostics,
            self.mode,
            self.actual_mode,
        ]

    def values(self) -> list[float]:
        """The values of `tags`."""
        quality = self._estimator.quality
        if self._interrupted:
            quality = Quality.NO_LINK
        alarms = self._alarms.states
        row = [
            *self.trend(),
            self.time,
            *self._measurements.qualities,
            quality,
            max(quality, self._estimator.estimate.uncertain),
            *self.applied,
            *self.manual,
            self._laws.active,
            *self._laws.gain_values,
            *alarms,
        ]
        return [*map(float, row), *[0.0] * (len(alarms) + 1)]

    def value(self, name: str) -> float:
        return self.values()[self.tags.index[name]]

    def save(self) -> State:
        """All of the block's state as plain data. It shares lists with the block: copy or send."""
        return {
            **{name.lstrip("_"): getattr(self, name) for name in _PLAIN_FIELDS},
            "measured": self._measurements.values,
            "qualities": self._measurements.qualities,
            "mode": int(self.mode),
            "actual_mode": int(self.actual_mode),
            "events_done": self._schedule.done,
            "estimator": self._estimator.save(),
            "laws": self._laws.save(),
            "references": self._references.save(),
            "outputs": self._outputs.save(),
            "alarms": self._alarms.save(),
        }

    def restore(self, saved: State) -> None:
        """Carry on exactly from where `save` was called."""
        for name in _PLAIN_FIELDS:
            setattr(self, name, saved[name.lstrip("_")])
        self.mode, self.actual_mode = Mode(saved["mode"]), Mode(saved["actual_mode"])
        self._measurements.values = saved["measured"]
        self._measurements.qualities = saved["qualities"]
        self._schedule.done = saved["events_done"]
        self._estimator.restore(saved["estimator"])
        self._laws.restore(saved["laws"])
        self._references.restore(saved["references"])
        self._outputs.restore(saved["outputs"])
        self._alarms.restore(saved["alarms"])
        self._controlled = self._measurements.controlled(self._estimator.estimate.x)
