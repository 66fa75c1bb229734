"""Where an actuator stands when the plant has no feedback for it."""

import math
from collections.abc import Sequence

from controller_service.loop.block import LoopBlock
from cstr_core.tags.link import LinkPlan

_SCANS_TO_WAIT = 3  # for a read-back that fails only now and then


class ReadBack:
    """A stand-in for position feedback.

    The output's own register stands in for its position, or else the last write that was taken.

    Neither counts after a gap in which the plant's watchdog may have acted unseen. Auto then
    starts from the safe value, as it cannot wait for a position that will never be read.
    """

    def __init__(self, block: LoopBlock, plan: LinkPlan, period: float, served_at: float) -> None:
        config, link = block.config, block.config.settings.link
        self._block = block
        self._names = names = list(config.model.input_index)
        self._places = [i for i, name in enumerate(names) if f"applied.{name}" in plan.read_backs]
        self._safe = None if link.shadow else [limit.safe for limit in config.limits]
        # A PLC that waits for our signs of life does not follow the register without them.
        self._is_gated = bool(link.life or link.enable) and not link.shadow
        self._gap = max(link.stale_after, 2.5 * period)
        self._taken: Sequence[float] = [block.value(f"mv.{name}") for name in names]
        self._taken_at = served_at
        self._was_just_taken = False
        self._waited = 0

    def note_write(self, taken: Sequence[float] | None, sent: float) -> None:
        self._was_just_taken = taken is not None
        if taken is not None:
            self._taken, self._taken_at = taken, sent

    def note_gap(self) -> None:
        self._was_just_taken = False

    def positions(self, read: Sequence[float], now: float) -> list[float]:
        """`read` has NaN for what could not be read, and so has the result."""
        is_recent = self._was_just_taken or now - self._taken_at <= self._gap
        self._waited = self._waited + 1 if self._block.lacks_a_start else 0
        positions = list(read)
        for i in self._places:
            is_followed = is_recent and not math.isnan(self._taken[i])
            if math.isnan(read[i]) or (self._is_gated and not is_followed):
                positions[i] = self._taken[i] if is_followed else math.nan
            if math.isnan(positions[i]) and self._safe and self._waited >= _SCANS_TO_WAIT:
                positions[i] = self._safe[i]
                self._block.notices.append(
                    f"the position of {self._names[i]} cannot be read, so Auto starts from its "
                    "safe value; bind its feedback in controller.link.applied to avoid this"
                )
        return positions
