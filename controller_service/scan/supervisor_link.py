"""The scan's side of the channel: results and checkpoints out, an operator's changes in."""

import json
import math
from collections.abc import Sequence
from typing import Any

from controller_service.loop.block import LoopBlock
from controller_service.loop.forecast import forecast_curves
from controller_service.scan.channel import Channel
from controller_service.scan.messages import (
    Alive,
    Checkpoint,
    Notice,
    Predicted,
    Scanned,
    Stop,
    Stopped,
    Write,
    Written,
)
from cstr_core.runtime.clock import monotonic
from cstr_core.tags.table import Refusal, WriteRefusedError

CHECKPOINT_INTERVAL = 1.0
_ALIVE_INTERVAL = 0.5
# `select` wakes less exactly than `sleep`, so the last stretch is left to the pacer.
_SLEEP_MARGIN = 0.003


class SupervisorLink:
    """The scan's link to its supervisor.

    Never blocks on the supervisor. `stopping` turns true when that asks, or has gone.
    """

    def __init__(self, channel: Channel, blocks: Sequence[LoopBlock]) -> None:
        self._channel = channel
        self._blocks = blocks
        self._owed = 0.0  # checkpoints that are due
        self._turn = 0
        self._has_gap = False
        self._predicting = set(range(1, len(blocks) + 1))  # as an earlier scan may have been
        self.dropped = 0
        self.stopping = False
        self.checkpoint_all(after_gap=True)

    def report(self, scanned: Scanned) -> None:
        channel = self._channel
        if channel.is_full and not channel.flush() and channel.is_full:
            self.dropped += 1
            self._has_gap = True
            for block in self._blocks:
                block.notices.clear()
            return
        channel.send(scanned)
        for loop, block in enumerate(self._blocks, 1):
            while block.notices:
                self.notice("recurring", "loop notice", loop=loop, cause=block.notices.pop(0))
        if self._has_gap:
            self._has_gap = False
            self.checkpoint_all(after_gap=True)
            return
        # In turn, so that no one scan pays for all the loops.
        self._owed += len(self._blocks) * min(1.0, scanned.period / CHECKPOINT_INTERVAL)
        for _ in range(math.floor(self._owed)):
            self._turn = self._turn % len(self._blocks) + 1
            self._checkpoint(self._turn)
            self._owed -= 1

    def notice(self, level: str, event: str, **details: Any) -> None:
        if not self._channel.is_full:
            self._channel.send(Notice(level, event, details))

    def serve_until(self, deadline: float) -> None:
        """Take the supervisor's requests until shortly before `deadline`, and at least once."""
        while True:
            spare = deadline - monotonic() - _SLEEP_MARGIN
            if self._channel.wait(min(max(spare, 0.0), _ALIVE_INTERVAL)):
                self._take_requests()
            if self.stopping or spare <= 0:
                return
            if spare > _ALIVE_INTERVAL and not self._channel.is_full:
                self._channel.send(Alive())

    def checkpoint_all(self, after_gap: bool = False) -> None:
        for loop in range(1, len(self._blocks) + 1):
            self._checkpoint(loop, after_gap)

    def finish(self) -> None:
        self.checkpoint_all()
        self._channel.send(Stopped())

    def _take_requests(self) -> None:
        for request in self._channel.receive():
            if isinstance(request, Write):
                self._write(request)
            self.stopping |= isinstance(request, Stop)
        self.stopping |= self._channel.closed

    def _write(self, request: Write) -> None:
        block, refused, changed = self._blocks[request.loop - 1], None, {}
        try:
            if monotonic() > request.expires:
                raise WriteRefusedError(Refusal.UNAVAILABLE, "the scan took the change too late")
            changed = block.write(request.changes)
        except WriteRefusedError as error:
            refused = error
        if changed:
            # Ahead of the reply, so that the supervisor can retain it before it acknowledges.
            self._checkpoint(request.loop)
        self._channel.send(Written(request, refused, block.values(), changed))

    def _checkpoint(self, loop: int, after_gap: bool = False) -> None:
        saved = self._blocks[loop - 1].save()
        try:
            state = json.dumps(saved, separators=(",", ":"), default=lambda array: array.tolist())
        except (AttributeError, TypeError, ValueError):
            # A user's method keeps what JSON cannot hold: it starts anew after a restart.
            saved["laws"]["state"] = saved["estimator"]["observer"] = None
            state = json.dumps(saved, separators=(",", ":"))
        self._channel.send(Checkpoint(loop, state, after_gap))
        if (curves := forecast_curves(self._blocks[loop - 1])) or loop in self._predicting:
            self._channel.send(Predicted(loop, curves))
            (self._predicting.add if curves else self._predicting.discard)(loop)
