"""An integrator for searches, which try values that no real plant has."""

import math
from functools import partial

from cstr_core.kernel.arithmetic import repeat_while, where_each
from cstr_core.kernel.extrapolation import implicit_step
from cstr_core.kernel.integrator import AdaptiveStep, Integrator, Pieces
from cstr_core.kernel.system import OdeSystem, Vector


class BoundedIntegrator(Integrator):
    """An integrator that gives NaN where it would need many steps, so its work has a bound.

    The explicit one soon gives up on a stiff model. The implicit one is slower on any other.
    """

    def __init__(self, model: OdeSystem, is_implicit: bool) -> None:
        super().__init__(model, 1e-7 if is_implicit else 1e-9)
        self._identity += (BoundedIntegrator, is_implicit)
        self._steps_in_a_piece = 400 if is_implicit else 100
        if is_implicit:
            self._single_steps = []
            self._step = self._traceable_step = partial(implicit_step, model)

    def in_pieces(self, x: Vector, u: Vector, p: Vector, dt: float) -> Pieces:
        yield next(super().in_pieces(x, u, p, dt)) or [math.nan] * len(x)

    def _repeated(self, condition: bool, first: Vector, step: AdaptiveStep) -> list[float]:
        most = self._steps_in_a_piece

        def counted(carried: Vector) -> tuple[bool, Vector]:
            goes_on, (count, *others) = step(carried)
            return goes_on & (count < most), [count, *others]

        _, left, _, *state = repeat_while(condition, first, counted, most, "Adaptive steps")
        return where_each(condition & (left > 0.0), [math.nan] * len(state), state)
