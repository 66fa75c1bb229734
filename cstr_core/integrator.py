"""Integration of a model over one interval, with its inputs and parameters held."""

import math

from cstr_core.errors import NUMERIC_FAULTS
from cstr_core.model import Model, Vector
from cstr_core.runge_kutta import negligible_sizes, trial_step

# About where the implicit method becomes the cheaper one.
_MAX_EXPLICIT_STEPS = 300
_MAX_IMPLICIT_STEPS = 5000


class DivergenceError(ArithmeticError):
    """The model has no finite solution over the interval, or none that bounded work finds."""


class Integrator:
    """Adaptive Dormand-Prince 5(4), which hands over to Radau IIA where the model is stiff.

    It keeps nothing between calls, so the same arguments always give the same result.
    `tolerance` is the relative error allowed in each internal step.
    """

    def __init__(self, model: Model, tolerance: float = 1e-9) -> None:
        self._model = model
        self._tolerance = tolerance
        self._allowed = tolerance * tolerance
        self._trial = trial_step(model)

    def advance(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float]:
        """The state after `dt`, in the model's time unit. Raises DivergenceError."""
        trial, allowed = self._trial, self._allowed
        left = step = dt
        for _ in range(_MAX_EXPLICIT_STEPS):
            try:
                new, error = trial(x, u, p, step)
            except NUMERIC_FAULTS:
                error = math.inf
            if error <= allowed:
                if step == left:
                    return new
                x = new
                left -= step
            # The error is a square, of a fifth-order estimate. NaN takes the smallest factor.
            factor = 0.9 * (allowed / error) ** 0.1 if error else 5.0
            step = min(left, step * (min(factor, 5.0) if factor > 0.1 else 0.1))
        return self._advance_implicitly(x, u, p, left)

    def _advance_implicitly(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float]:
        import numpy as np
        from scipy.integrate import Radau

        rates = self._model.rates
        floors = self._tolerance * np.array(negligible_sizes(self._model))
        try:
            with np.errstate(all="ignore"):
                solver = Radau(
                    lambda _, y: rates(y.tolist(), u, p),
                    0,
                    x,
                    dt,
                    rtol=self._tolerance,
                    atol=floors,
                )
                for _ in range(_MAX_IMPLICIT_STEPS):
                    solver.step()
                    if solver.status != "running":
                        break
        except NUMERIC_FAULTS as fault:
            raise DivergenceError("the model's equations cannot be evaluated") from fault
        result: list[float] = solver.y.tolist()
        if solver.status != "finished" or not all(map(math.isfinite, result)):
            raise DivergenceError("the model's solution blows up")
        return result
