"""Somebody else's plant: it has no clock for us, and says how it is through handshakes."""

import math
from collections.abc import Mapping, Sequence

from controller_service.loop.block import LoopBlock
from controller_service.loop.sample import LinkState, Sample
from controller_service.scan.plan import HEARTBEAT, STATUS
from controller_service.scan.read_back import ReadBack
from controller_service.scan.view import View
from cstr_core.formats.durations import format_duration
from cstr_core.tags.binding import StatusWord
from cstr_core.tags.link import Link, LinkPlan, Reading
from cstr_core.tags.ranges import clamped_reading
from cstr_core.tags.table import Interlock, Quality

_DEFAULT_HEARTBEAT_LIMIT = 3.0  # a PLC's heartbeat is commonly a second long


class DeviceView(View):
    """One loop's sight of somebody else's plant.

    Process time follows the wall's. `age` is that of the block's state, in wall seconds, and
    `served_at` is when an earlier scan last wrote.
    """

    def __init__(
        self,
        block: LoopBlock,
        plan: LinkPlan,
        link: Link,
        speed: float,
        now: float,
        age: float,
        served_at: float = -math.inf,
    ) -> None:
        model, settings = block.config.model, block.config.settings
        super().__init__(len(model.measured), speed, now, block.time + age * speed)
        self._link, self._settings = link, settings.link
        self._names = [tag.name for tag in plan.reads]
        self._bindings = plan.bindings or {}
        self._measured = [variable.name for variable in model.measured]
        self._inputs = list(model.input_index)
        period = settings.sample_time / speed
        is_stated = "stale_after" in settings.link.model_fields_set
        limit = settings.link.stale_after if is_stated else _DEFAULT_HEARTBEAT_LIMIT
        self.heartbeat_limit = max(limit, 3 * period)
        self._heartbeat, self._heard = math.nan, now
        self.has_beaten = False
        self._read_back = ReadBack(block, plan, period, served_at)

    def note_write(self, taken: Sequence[float] | None, has_failed: bool, sent: float) -> None:
        super().note_write(taken, has_failed, sent)
        self._read_back.note_write(taken, sent)

    def note_gap(self) -> None:
        super().note_gap()
        self._read_back.note_gap()

    def _pass_unseen(self, now: float, elapsed: float) -> None:
        self._time += elapsed
        self._heard += elapsed / self.speed  # it may well be beating

    def _seen(self, reading: Reading, now: float, elapsed: float, overrun: bool) -> Sample:
        # It is never at time 0, where a law acts in full, even on a coarse clock.
        self._time = self._time + elapsed or math.ulp(0.0)
        values = dict(zip(self._names, reading.values, strict=True))
        qualities = dict(zip(self._names, reading.qualities, strict=True))
        self.halted = self._link.halted or self._why_halted(values, now)
        for name, value in values.items():
            if (ends := self._bindings[name].range) and math.isfinite(value):
                inside = clamped_reading(value, min(ends), max(ends))
                values[name] = value if inside is None else inside
                qualities[name] = Quality.OUT_OF_RANGE if inside is None else qualities[name]
        for name, word in self._settings.quality.items():
            if not word.is_good(values[f"link.quality.{name}"]):
                qualities[f"pv.{name}"] = Quality.BAD
        measured = [f"pv.{name}" for name in self._measured]
        read = [
            values[tag] if qualities.get(tag, Quality.BAD) < Quality.BAD else math.nan
            for tag in (f"applied.{name}" for name in self._inputs)
        ]
        return Sample(
            self._time,
            elapsed,
            [values[tag] for tag in measured],
            [Quality.STALE if self.halted else qualities[tag] for tag in measured],
            None if self.halted else self._read_back.positions(read, now),
            LinkState.HALTED if self.halted else self._link_state,
            Interlock.NONE,
            overrun,
        )

    def _why_halted(self, values: Mapping[str, float], now: float) -> str | None:
        if HEARTBEAT in values:
            beat = values[HEARTBEAT]
            if math.isfinite(beat) and beat != self._heartbeat:
                self.has_beaten = math.isfinite(self._heartbeat)
                self._heartbeat, self._heard = beat, now
            elif now - self._heard > self.heartbeat_limit:
                return f"{HEARTBEAT} has not changed for {format_duration(self.heartbeat_limit)}"
        status: StatusWord | None = self._settings.status
        if status and not status.is_good(values[STATUS]):
            return f"{STATUS} reads {values[STATUS]:g}"
        return None
