"""Integration of a model over one interval, with its inputs and parameters held."""

import math

from cstr_core.errors import NUMERIC_FAULTS
from cstr_core.model import Model, Vector
from cstr_core.runge_kutta import DORMAND_PRINCE, MERSON, negligible_sizes, trial_step
from cstr_core.stiff import DivergenceError, StiffProblem

__all__ = ["DivergenceError", "Integrator"]

_MAX_EXPLICIT_STEPS = 20_000
_STEPS_BETWEEN_STIFFNESS_TESTS = 25
# Starting the implicit method costs about as much as this many explicit steps.
_IMPLICIT_PAYS_FROM = 300
_TIME_RESOLUTION = 1e-18  # as a share of the interval


class Integrator:
    """Takes the cheapest of three methods that meets `tolerance`, the relative error of a step.

    Most samples need just one step of Merson's method. The others get adaptive Dormand-Prince
    5(4), which hands over to Radau IIA where the model is stiff. Nothing is kept between calls,
    so the same arguments always give the same result.
    """

    def __init__(self, model: Model, tolerance: float = 1e-9) -> None:
        self._model = model
        self._tolerance = tolerance
        self._allowed = tolerance * tolerance  # errors come squared
        self._quick_step = trial_step(model, MERSON)
        self._step = trial_step(model, DORMAND_PRINCE)

    def advance(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float]:
        """The state after `dt`, in the model's time unit. Raises DivergenceError."""
        try:
            new, error = self._quick_step(x, u, p, dt)
            if error <= self._allowed:
                return new
        except NUMERIC_FAULTS:
            pass
        return self._adaptively(x, u, p, dt)

    def _adaptively(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float]:
        model, trial, allowed = self._model, self._step, self._allowed
        left = step = dt
        floored: tuple[int, ...] = ()
        for count in range(1, _MAX_EXPLICIT_STEPS):
            try:
                new, error = trial(x, u, p, step)
            except ArithmeticError:
                error = math.inf
            except ValueError:
                # The root of a state that the step took below zero: a tank that has run dry, or
                # a reactant of half order that is used up.
                error = math.inf
                floored = _states_to_floor(model, x)
                trial = trial_step(model, DORMAND_PRINCE, floored)
            if error <= allowed:
                if step == left:
                    return new
                x = new
                left -= step
            factor = 0.9 * (allowed / error) ** 0.1 if error else 5.0
            step = min(left, step * (min(factor, 5.0) if factor > 0.1 else 0.1))  # 0.1 for NaN
            if count % _STEPS_BETWEEN_STIFFNESS_TESTS == 0 and step * _IMPLICIT_PAYS_FROM < left:
                too_short = step < _TIME_RESOLUTION * dt
                if too_short or StiffProblem(model, u, p, floored).limits_step(x, step):
                    break
        return StiffProblem(model, u, p, floored).solve(x, left, self._tolerance)


def _states_to_floor(model: Model, x: Vector) -> tuple[int, ...]:
    """Those whose range starts at zero, unless they are well below it, as an estimate may be."""
    sizes = negligible_sizes(model)
    return tuple(i for i, state in enumerate(model.states) if state.low == 0 and x[i] > -sizes[i])
