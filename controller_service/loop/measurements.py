"""The latest measurements, screened whatever quality the plant claims for them."""

import math
from collections.abc import Sequence

from controller_service.method import Problem
from cstr_core.model import Vector
from cstr_core.tags import Quality

_BAD = Quality.BAD


class Measurements:
    """`values` are always finite: in place of one that is not, the one before it stays."""

    def __init__(self, problem: Problem) -> None:
        self._model = model = problem.model
        self._ranges = [variable.range for variable in model.measured]
        self._controlled = [self.source(name) for name in problem.outputs]
        self.values: Vector = [0.0] * len(model.measured)
        self.lose()

    def lose(self) -> None:
        self.qualities: Sequence[int] = [Quality.NO_LINK] * len(self._ranges)

    def take(self, values: Vector, qualities: Sequence[int]) -> bool:
        """True if all of them can be used for control."""
        for position, (low, high) in enumerate(self._ranges):
            value = values[position]
            if not low <= value <= high:
                values, qualities = list(values), list(qualities)
                if not math.isfinite(value):
                    values[position] = self.values[position]
                if qualities[position] < _BAD:
                    qualities[position] = Quality.OUT_OF_RANGE if math.isfinite(value) else _BAD
        self.values, self.qualities = values, qualities
        return max(qualities) < _BAD

    def source(self, name: str) -> tuple[bool, int]:
        """Whether a variable is measured, and its place among the measurements or the states."""
        variable = self._model.variables[name]
        if variable in self._model.measured:
            return True, self._model.measured.index(variable)
        return False, self._model.state_index[name]

    def controlled(self, estimate: Vector) -> list[float]:
        """The controlled states: measured where they are, and else estimated."""
        values = self.values
        return [values[i] if is_measured else estimate[i] for is_measured, i in self._controlled]
