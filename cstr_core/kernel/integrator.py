"""Integration of a model over one interval, with its inputs and parameters held."""

import math
from collections.abc import Callable
from functools import partial

from cstr_core.errors import NUMERIC_FAULTS
from cstr_core.kernel import subroutine
from cstr_core.kernel.arithmetic import (
    minimum,
    negated,
    power,
    quotient,
    repeat_while,
    require,
    where,
    where_each,
    with_shortcut,
)
from cstr_core.kernel.compiling import traceable
from cstr_core.kernel.graph import tracing
from cstr_core.kernel.runge_kutta import (
    DORMAND_PRINCE,
    HEUN,
    MERSON,
    TrialStep,
    negligible_sizes,
    trial_step,
)
from cstr_core.kernel.stiff import BLOWS_UP, DivergenceError, Pieces, StiffProblem
from cstr_core.kernel.system import OdeSystem, Vector, earlier

__all__ = ["DivergenceError", "Integrator", "Pieces"]

# Takes the count, the time left, the next step and the state; gives whether to go on, and those.
AdaptiveStep = Callable[[Vector], tuple[bool, Vector]]

_MAX_EXPLICIT_STEPS = 20_000
_STEPS_IN_A_PIECE = 25  # and between two tests for stiffness
# Starting the implicit method costs about as much as this many explicit steps.
_IMPLICIT_PAYS_FROM = 300
_TIME_RESOLUTION = 1e-18  # as a share of the interval
_RUNAWAY_GROWTH = 1e-3  # within one step that is shorter than that
_ONE_STEP = "The model over the time passed, in one Runge-Kutta step with an error estimate"
_STEPS = "If that error is too large: shorter steps, by Dormand and Prince's method"


class Integrator:
    """An adaptive integrator of one model, which takes the cheapest method that is good enough.

    `tolerance` is the relative error of a step. Most samples need just one step of Merson's
    method, or of Heun's if `rough` is given as its tolerance. The others get adaptive
    Dormand-Prince 5(4), which hands over to Radau IIA where the model is stiff. Nothing is kept
    between calls, so the same arguments always give the same result.
    """

    def __init__(self, model: OdeSystem, tolerance: float = 1e-9, rough: float = 0.0) -> None:
        self._identity: tuple[object, ...] = model, tolerance, rough
        self._model, self._size = model, len(model.x)
        self._tolerance = tolerance
        self._allowed = tolerance * tolerance  # errors come squared
        self._single_steps = [(trial_step(model, MERSON), self._allowed)]
        if rough:
            self._single_steps.insert(0, (trial_step(model, HEUN), rough * rough))
        self._step = trial_step(model, DORMAND_PRINCE)
        self._traceable_step = traceable(self._step)
        self._steps_in_a_piece = _STEPS_IN_A_PIECE

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Integrator) and other._identity == self._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def advance(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float]:
        """The state after `dt`, in the model's time unit. Raises DivergenceError."""
        return with_shortcut(self.in_python, self.in_machine_code, self._size, x, u, p, dt)

    def in_python(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float]:
        return self.at_once(x, u, p, dt) or next(filter(None, self.in_pieces(x, u, p, dt)))

    def at_once(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float] | None:
        """`advance`, if one step will do. Machine code takes a few, as it has nobody waiting."""
        if tracing.get():
            return self.advance(x, u, p, dt)
        for trial, allowed in self._single_steps:
            try:
                new, error = trial(x, u, p, dt)
            except NUMERIC_FAULTS:
                continue
            if error <= allowed:
                return new
        return None

    def in_machine_code(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float]:
        return subroutine.call(Integrator._first_steps, self, [*x], [*u], [*p], dt)

    def _first_steps(self, x: Vector, u: Vector, p: Vector, dt: float) -> list[float]:
        """`advance`, as far as the first test for stiffness."""

        def single_step(trial: TrialStep, _: Vector) -> tuple[bool, Vector]:
            new, error = traceable(trial)(x, u, p, dt)
            return False, [error, *new]

        def adaptive_step(carried: Vector) -> tuple[bool, Vector]:
            count, left, step, *now = carried
            new, error = self._traceable_step(now, u, earlier(self._model, p, left - step), step)
            is_good = error <= self._allowed
            goes_on = negated(is_good & (step == left))
            left = where(is_good, left - step, left)
            step = minimum(left, step * self._growth(error))
            return goes_on, [count + 1.0, left, step, *where_each(is_good, new, now)]

        failed, result = True, [0.0, *x]
        for trial, allowed in self._single_steps:
            result = repeat_while(failed, result, partial(single_step, trial), 1, _ONE_STEP)
            failed = failed & negated(result[0] <= allowed)
        start = where_each(failed, x, result[1:])
        return self._repeated(failed, [0.0, dt, dt, *start], adaptive_step)

    def _repeated(self, condition: bool, first: Vector, step: AdaptiveStep) -> list[float]:
        """The state after the adaptive steps. Machine code leaves more than a piece to Python."""

        def counted(carried: Vector) -> tuple[bool, Vector]:
            require(carried[0] < self._steps_in_a_piece)
            return step(carried)

        return repeat_while(condition, first, counted, self._steps_in_a_piece, _STEPS)[3:]

    def _growth(self, error: float) -> float:
        """The factor on the step for the next try; the least if `error` is NaN."""
        factor = where(error != 0.0, 0.9 * power(quotient(self._allowed, error), 0.1), 5.0)
        return where(factor > 0.1, minimum(factor, 5.0), 0.1)

    def in_pieces(self, x: Vector, u: Vector, p: Vector, dt: float) -> Pieces:
        """`advance` where one step will not do, for a caller with others to attend to."""
        model, trial, allowed = self._model, self._step, self._allowed
        left = step = dt
        floored: tuple[int, ...] = ()
        for count in range(1, _MAX_EXPLICIT_STEPS):
            try:
                new, error = trial(x, u, earlier(model, p, left - step), step)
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
                    yield new
                    return
                x = new
                left -= step
            step = min(left, step * self._growth(error))
            if count % self._steps_in_a_piece == 0:
                yield None
                if step * _IMPLICIT_PAYS_FROM < left and _needs_implicit_steps(
                    StiffProblem(model, u, earlier(model, p, left), floored), x, step, dt
                ):
                    break
        yield from StiffProblem(model, u, p, floored).solve(x, left, self._tolerance)


def _needs_implicit_steps(problem: StiffProblem, x: Vector, step: float, dt: float) -> bool:
    """Whether it is stability, and not accuracy, that keeps an explicit step this short."""
    least, greatest = problem.pole_range(x)
    too_short = step < _TIME_RESOLUTION * dt
    if too_short and greatest * step > _RUNAWAY_GROWTH:
        raise DivergenceError(BLOWS_UP)
    return too_short or -least * step > 0.5


def _states_to_floor(model: OdeSystem, x: Vector) -> tuple[int, ...]:
    """Those whose range starts at zero, unless they are well below it, as an estimate may be."""
    sizes = negligible_sizes(model)
    return tuple(i for i, state in enumerate(model.states) if state.low == 0 and x[i] > -sizes[i])
