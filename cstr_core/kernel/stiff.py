"""The integrator's way through stiff stretches: scipy's Radau IIA."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from cstr_core.errors import NUMERIC_FAULTS
from cstr_core.kernel.runge_kutta import negligible_sizes
from cstr_core.kernel.system import OdeSystem, Vector, earlier

_MAX_EVALUATIONS = 20_000
_ROOT_MARGIN = 1e-5  # as a share of a state's negligible size

BLOWS_UP = "the model's solution blows up, or leaves its equations' domain"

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


class StiffProblem:
    """A model with its inputs and parameters held. The states in `floored` stop at zero."""

    def __init__(self, model: OdeSystem, u: Vector, p: Vector, floored: tuple[int, ...]) -> None:
        self._model, self._u, self._p = model, u, p
        self._sizes = np.array(negligible_sizes(model))
        self._margins = {i: _ROOT_MARGIN * float(self._sizes[i]) for i in floored}
        self._evaluations = 0

    def pole_range(self, x: Vector) -> tuple[float, float]:
        """The least and the greatest real part of the Jacobian's eigenvalues; 0 if it has none."""
        nudges = 1e-7 * (np.abs(x) + self._sizes)
        try:
            with np.errstate(all="ignore"):
                nudged = np.array([self._rates(point) for point in (np.diag(nudges) + x).tolist()])
                transposed_jacobian = (nudged - self._rates(list(x))) / nudges[:, np.newaxis]
                poles = np.linalg.eigvals(transposed_jacobian).real
        except NUMERIC_FAULTS:
            return 0.0, 0.0
        return float(poles.min()), float(poles.max())

    def solve(self, x: Vector, dt: float, tolerance: float) -> Pieces:
        # Its error estimate is of third order and its result of fifth, so it does far better
        # than it is asked to.
        asked = min(100 * tolerance, max(tolerance, 1e-6))
        with _as_divergence():
            solver = load_solver()(
                partial(self._derivative, dt), 0.0, x, dt, rtol=asked, atol=asked * self._sizes
            )
        while solver.status == "running":
            yield None
            with _as_divergence():
                solver.step()
        result: list[float] = solver.y.tolist()
        if solver.status != "finished" or not all(map(math.isfinite, result)):
            raise DivergenceError(BLOWS_UP)
        yield [max(value, 0.0) if i in self._margins else value for i, value in enumerate(result)]

    def _derivative(self, end: float, time: float, y: np.ndarray) -> list[float]:
        self._evaluations += 1
        if self._evaluations > _MAX_EVALUATIONS:
            raise DivergenceError("the model's solution changes too fast to be followed")
        try:
            return self._rates(y.tolist(), end - time)
        except NUMERIC_FAULTS:
            return [math.nan] * len(y)  # makes the solver try a shorter step

    def _rates(self, x: list[float], ago: float = 0.0) -> list[float]:
        p = earlier(self._model, self._p, ago)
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
