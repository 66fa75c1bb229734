"""The integrator's way through stiff stretches: scipy's Radau IIA."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cstr_core.errors import NUMERIC_FAULTS
from cstr_core.kernel.runge_kutta import negligible_sizes
from cstr_core.kernel.system import OdeSystem, Vector, earlier

_MAX_EVALUATIONS = 20_000
_ROOT_MARGIN = 1e-5  # as a share of a state's negligible size
# Starting the implicit method costs about as much as this many explicit steps.
_IMPLICIT_PAYS_FROM = 300
_TIME_RESOLUTION = 1e-18  # as a share of the interval
_RUNAWAY_GROWTH = 1e-3  # within one step that is shorter than that
_BLOWS_UP = "the model's solution blows up, or leaves its equations' domain"

# None after each short piece of work, and at last the new state.
Pieces = Iterator[list[float] | None]


class DivergenceError(ArithmeticError):
    """A model with no finite solution over the interval, or none that bounded work finds."""


def load_solver() -> Any:
    """It is slow to import, and most runs never need it."""
    from scipy.integrate import Radau

    return Radau


@contextmanager
def _as_divergence() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except DivergenceError:
        raise
    except NUMERIC_FAULTS as fault:
        raise DivergenceError("the model's equations cannot be evaluated") from fault


def states_to_floor(model: OdeSystem, x: Vector) -> tuple[int, ...]:
    """Those whose range starts at zero, unless they are well below it, as an estimate may be."""
    sizes = negligible_sizes(model)
    return tuple(i for i, state in enumerate(model.states) if state.low == 0 and x[i] > -sizes[i])


class StiffProblem:
    """A model over the time `left` of an interval. The states in `floored` stop at zero."""

    def __init__(
        self, model: OdeSystem, u: Vector, p: Vector, floored: tuple[int, ...], left: float
    ) -> None:
        self._model, self._u, self._p, self._left = model, u, p, left
        self._sizes = np.array(negligible_sizes(model))
        self._margins = {i: _ROOT_MARGIN * float(self._sizes[i]) for i in floored}
        self._evaluations = 0

    def needs_implicit_steps(self, x: Vector, step: float, interval: float) -> bool:
        """Whether explicit steps would be many, and it is stability that keeps them this short."""
        if step * _IMPLICIT_PAYS_FROM >= self._left:
            return False
        nudges, too_short = 1e-7 * (np.abs(x) + self._sizes), step < _TIME_RESOLUTION * interval
        try:
            with np.errstate(all="ignore"):
                nudged = np.array([self._rates(point) for point in (np.diag(nudges) + x).tolist()])
                transposed_jacobian = (nudged - self._rates(list(x))) / nudges[:, np.newaxis]
                poles: list[float] = np.linalg.eigvals(transposed_jacobian).real.tolist()
        except NUMERIC_FAULTS:
            return too_short
        if too_short and max(poles) * step > _RUNAWAY_GROWTH:
            raise DivergenceError(_BLOWS_UP)
        return too_short or -min(poles) * step > 0.5

    def solve(self, x: Vector, tolerance: float) -> Pieces:
        # Its error estimate is of third order and its result of fifth, so it does far better
        # than it is asked to.
        asked = min(100 * tolerance, max(tolerance, 1e-6))
        with _as_divergence():
            solver = load_solver()(
                self._derivative, 0.0, x, self._left, rtol=asked, atol=asked * self._sizes
            )
        while solver.status == "running":
            yield None
            with _as_divergence():
                solver.step()
        result: list[float] = solver.y.tolist()
        if solver.status != "finished" or not all(map(math.isfinite, result)):
            raise DivergenceError(_BLOWS_UP)
        yield [max(value, 0.0) if i in self._margins else value for i, value in enumerate(result)]

    def _derivative(self, time: float, y: np.ndarray) -> list[float]:
        self._evaluations += 1
        if self._evaluations > _MAX_EVALUATIONS:
            raise DivergenceError("the model's solution changes too fast to be followed")
        try:
            return self._rates(y.tolist(), time)
        except NUMERIC_FAULTS:
            return [math.nan] * len(y)  # makes the solver try a shorter step

    def _rates(self, x: list[float], time: float = 0.0) -> list[float]:
        p = earlier(self._model, self._p, self._left - time)
        # A root has no finite slope at zero, which Newton's method needs. Within a tiny margin
        # of zero, and below it, the chord stands in for it.
        near = {i: margin for i, margin in self._margins.items() if x[i] < margin}
        inside = [near.get(i, value) for i, value in enumerate(x)] if near else x
        rates = at_margin = self._model.rates(inside, self._u, p)
        for i, margin in near.items():
            at_zero = self._model.rates([*inside[:i], 0.0, *inside[i + 1 :]], self._u, p)
            share = 1 - x[i] / margin
            rates = [r + share * (z - m) for r, z, m in zip(rates, at_zero, at_margin, strict=True)]
        return rates
