"""Notices that somebody else writes our outputs, by reading them back."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from controller_service.loop.config import LoopConfig
from controller_service.loop.sample import Sample
from controller_service.scan.messages import Overwritten
from controller_service.scan.supervisor_link import SupervisorLink
from cstr_core.tags.binding import Binding
from cstr_core.tags.link import LinkPlan, Reading
from cstr_core.tags.table import Quality

_TOLERANCE = 0.005  # of the output's span
# In wall seconds. A gateway may show a write only when it has next polled its device.
_GATEWAY_DELAY = 2.0
_REPORT_INTERVAL = 1.0


class _Output(NamedTuple):
    """An output that is read back."""

    name: str
    written_as: int  # its place among the outputs
    read_as: int  # its place in a reading
    tolerance: float
    binding: Binding | None


class OwnershipCheck:
    """A check that each output holds what we wrote lately.

    It judges only while our writes are taken without a break, since a watchdog or a trip may
    rightly change an output at any other time.
    """

    def __init__(self, plan: LinkPlan, config: LoopConfig, supervisor: SupervisorLink) -> None:
        self._supervisor = supervisor
        self._delay = _GATEWAY_DELAY if plan.bindings else 0.0
        read, self._outputs = [tag.name for tag in plan.reads], []
        for place, variable in enumerate(config.model.inputs):
            tag = f"mv.{variable.name}"
            details = _TOLERANCE * variable.span, (plan.bindings or {}).get(tag)
            if f"applied.{variable.name}" in plan.read_backs:
                tag = f"applied.{variable.name}"
            if tag in read:
                self._outputs.append(_Output(variable.name, place, read.index(tag), *details))
        # For each loop, the writes that a read may show, with when they were sent.
        self._taken = [deque[tuple[float, Sequence[float]]]() for _ in range(plan.loops)]
        self._next_report = [-math.inf] * plan.loops

    def note_write(self, place: int, taken: Sequence[float] | None, sent: float) -> None:
        history = self._taken[place]
        if taken is None:
            history.clear()
            return
        history.append((sent, taken))
        while len(history) > 1 and history[1][0] <= sent - self._delay:
            history.popleft()

    def judge(self, place: int, reading: Reading | None, sample: Sample, now: float) -> None:
        history = self._taken[place]
        if sample.link or sample.interlock or reading is None or sample.applied is None:
            history.clear()
        if reading is None or not history or now - history[0][0] < self._delay:
            return
        for name, written_as, read_as, tolerance, binding in self._outputs:
            held, last = reading.values[read_as], history[-1][1][written_as]
            if not abs(held - last) > tolerance or reading.qualities[read_as] >= Quality.BAD:
                continue
            tolerance += _rounding(binding, held)
            ours = [values[written_as] for _, values in history]
            is_ours = min(ours) - tolerance <= held <= max(ours) + tolerance
            if not is_ours and now >= self._next_report[place]:
                self._next_report[place] = now + _REPORT_INTERVAL
                cause = f"mv.{name} holds {held:.5g}, and we wrote {last:.5g}"
                self._supervisor.tell(Overwritten(place + 1, cause))


def _rounding(binding: Binding | None, held: float) -> float:
    """Half a count, if the plant holds a whole number of them."""
    if binding is None:
        return 0.0
    counts = (held - binding.offset) / binding.scale
    return abs(binding.scale) / 2 if abs(counts - round(counts)) < 1e-6 else 0.0
