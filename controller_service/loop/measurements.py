"""The latest measurements, screened whatever quality the plant claims for them."""

import math
from collections.abc import Sequence

from controller_service.loop.saved_state import with_nan, without_nan
from controller_service.method import Problem, State
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector
from cstr_core.tags.ranges import clamped_reading
from cstr_core.tags.table import Quality

_BAD = Quality.BAD


class Measurements(Traceable):
    """A loop's measurements. `values` are the last good ones, and NaN until there has been one.

    `readings` are what came with the last sample, for the alarms on limits.
    """

    traced = ("values", "readings", "qualities", "_ranges", "_controlled")

    def __init__(self, problem: Problem) -> None:
        self._model = model = problem.model
        self._ranges = [(i, *variable.range) for i, variable in enumerate(model.measured)]
        self._controlled = [self.source(name) for name in problem.outputs]
        self.values: Vector = [math.nan] * len(model.measured)
        self.readings: Vector = self.values
        self.lose()

    def lose(self) -> None:
        self.qualities: Sequence[int] = [Quality.NO_LINK] * len(self._ranges)

    def take(self, readings: Vector, qualities: Sequence[int]) -> bool:
        """True if all of them can be used for control."""
        self.readings = readings
        for i, low, high in self._ranges:
            if not low <= readings[i] <= high or qualities[i] >= _BAD:
                self._screen(readings, list(qualities))
                return max(self.qualities) < _BAD
        self.values, self.qualities = readings, qualities
        return True

    def _screen(self, readings: Vector, qualities: list[int]) -> None:
        values = list(self.values)
        for i, low, high in self._ranges:
            if qualities[i] >= _BAD:
                continue
            if (usable := clamped_reading(readings[i], low, high)) is not None:
                values[i] = usable
            else:
                qualities[i] = Quality.OUT_OF_RANGE if math.isfinite(readings[i]) else _BAD
        self.values, self.qualities = values, qualities

    def source(self, name: str) -> tuple[bool, int]:
        """Whether it is measured, and its place among the measurements or the observables."""
        variable = self._model.variables[name]
        if variable in self._model.measured:
            return True, self._model.measured.index(variable)
        return False, self._model.observable_index[name]

    def controlled(self, estimate: Vector) -> list[float]:
        """The controlled states: measured where they are, and else estimated."""
        controlled = []  # on every scan, a plain loop costs half of what a comprehension does
        for is_measured, i in self._controlled:
            controlled.append(self.values[i] if is_measured else estimate[i])
        return controlled

    def save(self) -> State:
        return {"measured": without_nan(self.values), "qualities": self.qualities}

    def restore(self, saved: State) -> None:
        self.values, self.qualities = with_nan(saved["measured"]), saved["qualities"]
        self.readings = self.values
