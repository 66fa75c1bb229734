"""The loop block: one scan of one loop, and an operator's changes between scans.

A lost link is a fault in Auto and in Manual. A bad measurement or a failed calculation is one in
Auto only, so that an operator can still drive the plant by hand. `modes` says what follows.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Protocol

from controller_service.loop import law_driver
from controller_service.loop.annunciator import Annunciator
from controller_service.loop.config import LoopConfig
from controller_service.loop.estimator import Estimator
from controller_service.loop.fault_timer import FaultTimer
from controller_service.loop.law_bank import LawBank
from controller_service.loop.measurements import Measurements
from controller_service.loop.modes import (
    AUTO,
    HAND,
    HOLD,
    LAW,
    LOCKED,
    MANUAL,
    ORDER,
    WAITING,
    Modes,
)
from controller_service.loop.outputs import Outputs
from controller_service.loop.plant_sync import PlantSync, Resync
from controller_service.loop.positions import Positions
from controller_service.loop.references import References
from controller_service.loop.requests import Targets, changed_targets, sets_an_output
from controller_service.loop.sample import LinkState, Mode, Sample
from controller_service.loop.saved_state import completed
from controller_service.loop.scenario_events import ScenarioEvents
from controller_service.loop.station import ManualStation
from controller_service.loop.tags import block_sources, block_tags, trend_sources
from controller_service.method import State
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector
from cstr_core.tags.schedule import Change
from cstr_core.tags.table import Interlock, Quality, TagTable, WriteRefusedError

# Looking up an enum's member is slow enough to show in a long simulation.
_AUTO, _MANUAL, _FAIL_SAFE = Mode.AUTO, Mode.MANUAL, Mode.FAIL_SAFE
_GOOD, _LINK_DOWN, _AFTER_GAP = Quality.GOOD, LinkState.DOWN, LinkState.AFTER_GAP
_TRIP, _WATCHDOG = Interlock.TRIP, Interlock.WATCHDOG
_ACTED, _TOOK_OVER = law_driver.ACTED, law_driver.TOOK_OVER


class _Part(Protocol):
    """A part of the block that has state to retain."""

    def save(self) -> State: ...
    def restore(self, saved: State) -> None: ...


class LoopBlock(Traceable):
    """The function block of one control loop: observer, law, modes, limits and alarms.

    `notices` collects what is worth a line in the log, for the caller to empty.
    """

    traced = (
        *("measurements", "positions", "estimator", "controlled", "laws", "references", "outputs"),
        *("station", "modes", "sync", "_driver", "_annunciator", "_conditions", "_events"),
        *("_failed", "_unit", "_trend", "following", "_is_shadow"),
    )

    def __init__(self, config: LoopConfig, changes: Sequence[Change] = ()) -> None:
        self.config = config
        self._trend = trend_sources(config)
        model, settings = config.model, config.settings
        self._unit = model.time_unit_seconds
        self.measurements = Measurements(config.problem)
        self.positions = Positions(model)
        self.estimator = Estimator(config.observer, settings.initial_estimate)
        self.controlled: Vector = self.measurements.controlled(self.estimator.observed)
        self.laws = LawBank(config.law_kinds, config.laws)
        self.references = References(config.shapes, settings)
        self.outputs = Outputs(config.limits, config.transfer_time, model.nominal_inputs)
        self.station = ManualStation(config, self.outputs, self.positions)
        self._driver = law_driver.LawDriver(
            config, self.laws, self.estimator, self.references, self.outputs
        )
        timer = FaultTimer(config.grace, settings.sample_time)
        self.modes = Modes(config.mode, timer, settings.fail_safe.resume)
        self.sync = PlantSync(config, self.modes, self.positions, self.outputs, self.station)
        self._annunciator = Annunciator(config, self.modes, self.measurements, self.estimator)
        self.alarms, self._conditions = self._annunciator.alarms, self._annunciator.conditions
        self.following, self._is_shadow = self._annunciator.following, settings.link.shadow
        self.notices: list[str] = []
        self._has_start_order = False
        self._failed = False  # the last calculation
        self._changes, self._events = changes, ScenarioEvents(changes, self.value)

    @cached_property
    def tags(self) -> TagTable:
        return block_tags(self.config)

    @property
    def actual_mode(self) -> Mode:
        return self.modes.actual

    @property
    def is_traceable(self) -> bool:
        """A user's own law or observer is ordinary Python, and must never be given a stand-in."""
        methods = self.config.observer, *(self.laws.running or ())[:1]
        return all(isinstance(method, Traceable) for method in methods)

    @property
    def time(self) -> float:
        return self.sync.time

    @property
    def lacks_a_start(self) -> bool:
        """Auto is waiting for a position to start the outputs from."""
        modes = self.modes
        return modes.target is _AUTO and modes.phase is HOLD and not self.outputs.are_known

    def step(self, sample: Sample) -> list[float] | None:
        """The outputs to write. None while the link is down, or there is no command."""
        time, elapsed, measured, qualities, applied, link, interlock, overrun = sample
        positions, outputs = self.positions, self.outputs
        if link == _LINK_DOWN:
            self._lose_contact(link)
            if self.modes.phase is not WAITING:
                self._control(0.0, elapsed, link, interlock, None)
            self._raise_alarms(sample, trusted=False, moved=False)
            return None
        if is_after_gap := link == _AFTER_GAP:
            sample = sample._replace(link=(link := LinkState.UP))
        dt, resync = self.sync.follow(time, applied, link, interlock, is_after_gap)
        if resync:
            self._resynchronise(resync)
        elif positions.are_good and not (link or interlock or self._is_shadow):
            self.following.take(dt, positions.values, outputs.values)
        trusted = self.measurements.take(measured, qualities)
        if self.references.followed:
            self.references.follow_profiles(time, self._unit)
        if self._events.schedule.is_due(time):
            self._write_for_scenario(self._events.due(time))
        inputs = positions.values if positions.are_good else positions.or_else(outputs.values)
        self._estimate(dt, trusted, inputs)
        self._control(dt, elapsed, link, interlock, inputs if trusted else None)
        response = self._annunciator.response
        if trusted and outputs.are_known:
            response.take(time, self.measurements.values, outputs.values)
        is_well = trusted and positions.are_good and not self.modes.timer.is_running
        troubled = link or interlock or overrun or resync or self._failed or response.is_frozen
        troubled = troubled or self.following.is_failing
        if troubled or not is_well or not self._conditions.are_quiet(self.references.values):
            self._raise_alarms(sample, trusted, moved=bool(resync and resync.were_moved))
        return outputs.values if outputs.are_known else None

    def interrupt(self) -> None:
        """Note that the plant has run on without us, as over a restart."""
        self._lose_contact(LinkState.UP)  # for all that we know
        if self.modes.phase is not WAITING:
            self.station.expire()

    def resume_in(self, mode: Mode) -> None:
        """Go on in a retained mode. Old events must not take a new block from there to Auto."""
        if self.modes.phase is WAITING and mode is not _AUTO:
            self.start_in(mode)
        else:
            self.modes.target = mode

    def start_in(self, mode: Mode) -> None:
        """Begin in this mode, whatever the state says and whichever events have been missed."""
        if mode is not self.modes.target:
            self.write({"mode": mode})
            if self.modes.phase is not WAITING:
                self.station.forget()  # its values only followed the outputs
        self._events.overrule({"mode"})
        self._has_start_order = True

    def shut_down(self) -> list[float]:
        """Give up control, and return the safe outputs for a last write."""
        if self.modes.phase is not WAITING:
            self.modes.fail()
        self.station.expire()
        self._go_safe(is_sent=False)
        return self.outputs.values

    def _lose_contact(self, link: int) -> None:
        self.sync.lose(link)
        self.measurements.lose()

    def _resynchronise(self, resync: Resync) -> None:
        if resync.is_afresh:
            self.estimator.reset()
        if self.estimator.quality is Quality.BAD:
            self._annunciator.begin(self.time)
        if resync.was_reset:
            self.notices.append("the plant was reset; starting afresh")
            self._undo_events()
            self.modes.forget_faults()
        if resync.is_afresh or resync.was_outage:
            self._driver.stop()
        self._driver.pause()
        if notice := self.sync.take_up(resync, self._has_start_order):
            self.notices.append(notice)
        if self._has_start_order:
            self._has_start_order = False
            missed = self._events.due(self.time)
            overruled = {tag for tag in missed if tag.partition(".")[0] in ("mode", "manual")}
            self._events.overrule(overruled)
            self._write_for_scenario({tag: missed[tag] for tag in missed if tag not in overruled})

    def _undo_events(self) -> None:
        """Put back what the scenario has changed, so that it plays again. An operator's stays."""
        before = self._events.rewind()
        if self.modes.target is not _MANUAL or self.modes.has_failed:
            self.station.start()  # its values only followed the outputs
        if before.get("mode", self.modes.target) != _MANUAL:
            before = {tag: v for tag, v in before.items() if not tag.startswith("manual.")}
        self._write_for_scenario(before)
        self.references.rewind()

    def _estimate(self, dt: float, trusted: bool, inputs: Vector) -> None:
        estimator = self.estimator
        was_running = estimator.quality is _GOOD
        if estimator.has_clock:
            estimator.set_time(self.sync.time / self._unit)
        if not trusted:
            estimator.coast(dt / self._unit, inputs)
        elif (dt > 0 or not was_running) and not estimator.update(
            dt / self._unit, self.measurements.values, inputs, self.sync.time == 0
        ):
            self._note_failure(estimator.failure)
        elif self._failed and was_running and self.modes.target is not _AUTO:
            self._failed = False
        self.controlled = self.measurements.controlled(estimator.observed)

    def _control(
        self, dt: float, elapsed: float, link: int, interlock: int, inputs: Vector | None
    ) -> None:
        """`inputs` are what the plant has, or None if the measurements cannot be trusted."""
        modes, station = self.modes, self.station
        target, was_safe = modes.target, modes.actual is _FAIL_SAFE
        self._driver.lag += dt
        if interlock == _TRIP:
            modes.fail()
        elif target is _FAIL_SAFE:
            modes.in_control(ORDER, elapsed)
        elif link:
            modes.fault(elapsed)
        elif target is _MANUAL:
            modes.in_control(HAND, elapsed)
        elif inputs is None or self.estimator.quality is not _GOOD or not self.outputs.are_known:
            modes.fault(elapsed)
        else:
            self._run_law(elapsed, inputs)

        if modes.phase is AUTO:
            station.track()
        elif modes.phase is MANUAL:
            self._driver.stop()
            station.drive(dt / self._unit)
            self.references.idle(None if inputs is None else self.controlled)
        elif modes.phase is HOLD:
            self._driver.pause()
        else:
            # Only during a trip may an operator set an output in advance.
            if link or not was_safe or modes.target is not _MANUAL:
                station.expire()
            self._go_safe(is_sent=link != _LINK_DOWN)

    def _run_law(self, elapsed: float, inputs: Vector) -> None:
        outcome = self._driver.run(
            self.sync.time, self.controlled, self.measurements.values, inputs
        )
        if outcome is _ACTED:
            self.modes.in_control(LAW, elapsed)
            if self._failed and not (self.modes.timer.has_returned or self.modes.has_failed):
                self._failed = False
        elif outcome is _TOOK_OVER:
            self.modes.took_over(elapsed)
        else:
            self._note_failure(self.laws.failure)
            self.modes.fault(elapsed)

    def _go_safe(self, is_sent: bool) -> None:
        # While locked the law runs on unheard, since only that shows whether it still fails.
        if self.modes.phase is not LOCKED:
            self._driver.stop()
        if self.modes.has_failed and self.modes.target is _FAIL_SAFE:
            self._events.overrule({"mode"})
        self.outputs.jump_to_safe()
        self.references.idle(None)
        if is_sent:
            self.station.track_the_rest()
        else:
            self.station.forget()

    def _note_failure(self, cause: str) -> None:
        if not self._failed:
            self.notices.append(cause)
        self._failed = True

    def _raise_alarms(self, sample: Sample, trusted: bool, moved: bool) -> None:
        if notices := self._annunciator.update(
            sample,
            self.references.values,
            trusted=trusted,
            placed=self.positions.are_good and self.outputs.are_known,
            moved=moved,
            failed=self._failed,
        ):
            self.notices += notices

    def _write_for_scenario(self, changes: Mapping[str, float]) -> None:
        try:
            self._apply(changes)
        except WriteRefusedError as refused:
            self.notices.append(f"an event of the scenario was refused: {refused}")

    def write(self, changes: Mapping[str, float]) -> dict[str, float]:
        """Apply all of an operator's changes, or raise WriteRefusedError and apply none.

        Gives those that made a difference.
        """
        changed = self._apply(changes)
        self._events.overrule(changed)
        return changed

    def _apply(self, asked: Mapping[str, float]) -> dict[str, float]:
        for name, value in asked.items():
            self.tags.check_write(name, value)
        modes, values, index = self.modes, self.values(), self.tags.index
        changes = {name: value for name, value in asked.items() if value != values[index[name]]}
        now = Targets(modes.target, self.references.setpoints)
        can_write = not (self.sync.link and modes.actual is _FAIL_SAFE)
        targets = changed_targets(self.config, now, changes, can_write)
        if gains := {name: value for name, value in changes.items() if name.startswith("tuning.")}:
            self.laws.retune(gains)
        self.laws.select(int(changes.get("law", self.laws.active)))
        modes.target = targets.mode
        self.references.set(targets.setpoints)
        self.station.give(changes)
        if "mode" in changes or sets_an_output(changes):
            modes.step_in()
        if not self.alarms.acknowledge(changes):
            return {name: v for name, v in changes.items() if not name.startswith("acknowledge")}
        return changes

    def trend(self) -> list[float]:
        """The values of `trend_tags`."""
        return self._trend.read(self)

    def values(self) -> list[float]:
        """The values of `tags`."""
        return block_sources(self.config).values(self)

    def value(self, name: str) -> float:
        return self.values()[self.tags.index[name]]

    def save(self) -> State:
        """All of the block's state as plain data. It shares lists with the block: copy or send."""
        saved: State = {"failed": self._failed, "start_order": self._has_start_order}
        for part in self._flat_parts():
            saved |= part.save()
        return saved | {name: part.save() for name, part in self._named_parts().items()}

    def restore(self, saved: State) -> None:
        """Carry on exactly from where `save` was called."""
        if "phase" not in saved:
            new = dict(zip(self.tags.index, LoopBlock(self.config).values(), strict=True))
            manual = [tag for tag in new if tag.startswith("manual.")]
            saved = completed(saved, self._changes, new, manual)
        self._failed, self._has_start_order = saved["failed"], saved.get("start_order", False)
        for part in self._flat_parts():
            part.restore(saved)
        for name, part in self._named_parts().items():
            part.restore(saved[name])
        self.controlled = self.measurements.controlled(self.estimator.observed)

    def _flat_parts(self) -> list[_Part]:
        inputs = self.sync, self.measurements, self.positions, self._events
        return [*inputs, self.modes, self.station, self._driver, self._annunciator]

    def _named_parts(self) -> dict[str, _Part]:
        return {
            "estimator": self.estimator,
            "laws": self.laws,
            "references": self.references,
            "outputs": self.outputs,
        }
