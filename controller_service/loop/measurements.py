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
        self._ranges = [(i, *variable.range) for i, variable in enumerate(model.measured)]
        self._controlled = [self.source(name) for name in problem.outputs]
        self.values: Vector = [0.0] * len(model.measured)
        self.lose()

    def lose(self) -> None:
        self.qualities: Sequence[int] = [Quality.NO_LINK] * len(self._ranges)

    def take(self, values: Vector, qualities: Sequence[int]) -> bool:
        """True if all of them can be used for control."""
        self.qualities, last, self.values = qualities, self.values, values
        usable = True
        for position, low, high in self._ranges:
            if not low <= values[position] <= high:
                self._screen(position, last[position])
                usable = False
            elif qualities[position] >= _BAD:
                usable = False
        return usable

    def _screen(self, position: int, last: float) -> None:
        self.values, self.qualities = values, qualities = list(self.values), list(self.qualities)
        is_finite = math.isfinite(values[position])
        if not is_finite:
            values[position] = last
        if qualities[position] < _BAD:
            qualities[position] = Quality.OUT_OF_RANGE if is_finite else _BAD

    def source(self, name: str) -> tuple[bool, int]:
        """Whether a variable is measured, and its place among the measurements or the states."""
        variable = self._model.variables[name]
        if variable in self._model.measured:
            return True, self._model.measured.index(variable)
        return False, self._model.state_index[name]

    def controlled(self, estimate: Vector) -> list[float]:
        """The controlled states: measured where they are, and else estimated."""
        controlled = []  # on every scan, a plain loop costs half of what a comprehension does
        for is_measured, i in self._controlled:
            controlled.append(self.values[i] if is_measured else estimate[i])
        return controlled
