"""An external PLC's commands: its whole cycles, and the sample that each one belongs to."""

import math
from collections.abc import Iterable

import numpy as np

from cstr_core.tags.device import Changes
from cstr_core.tags.schedule import TIME_TOLERANCE
from cstr_hil.acceptance.columns import Log
from cstr_hil.studies.responses import Column, Columns


class Cycles:
    """Joins a PLC's requests into cycles, in each of which it writes every `mv.*`.

    Half of a cycle is no command: one valve may have opened, and the other not yet shut.
    It lasts from one scenario to the next, since a scenario may end in the middle of a cycle.
    """

    def __init__(self, tags: Iterable[str]) -> None:
        self.tags = list(tags)
        self.command: Changes = {}  # of the last whole cycle
        self.ended_at = -math.inf  # on the wall clock
        self._written: dict[str, float] = {}

    @property
    def awaited(self) -> str:
        return next(tag for tag in self.tags if tag not in self._written)

    def add(self, changes: Changes, now: float) -> bool:
        """Whether this request ends a cycle."""
        self._written |= changes
        if len(self._written) < len(self.tags):
            return False
        self.command, self.ended_at, self._written = self._written, now, {}
        return True


class Commands:
    """Each change of the PLC's command, with the process time that the plant showed then."""

    def __init__(self, tags: Iterable[str]) -> None:
        self._log = Log(["time", *tags])
        self._last: Changes = {}

    def add(self, time: float, command: Changes) -> None:
        if command != self._last:
            self._last = command
            self._log.add({"time": time, **command}.__getitem__)

    def answers(self, times: Column, length: float) -> Columns:
        """The command that stood at the end of each stretch of this length."""
        columns = dict(self._log.columns())
        last = np.searchsorted(columns.pop("time"), times + length - TIME_TOLERANCE) - 1
        return {tag: column[last] for tag, column in columns.items()}

    def withdrawn(self, times: Column, length: float) -> Columns:
        """The commands that were replaced within one of these stretches, with its time."""
        columns = self._log.columns()
        rows = ((columns["time"] + TIME_TOLERANCE) // length).astype(int)
        places = np.flatnonzero((np.diff(rows) == 0) & (rows[:-1] < len(times)))
        return {tag: column[places] for tag, column in columns.items()} | {
            "time": times[rows[places]]
        }
