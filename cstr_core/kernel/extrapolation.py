"""An implicit method with no iteration, so that a stiff model can run as machine code too.

It is the linearly implicit Euler method, extrapolated to a step of zero.
"""

from functools import lru_cache

from cstr_core.kernel.compiling import compile_function, traceable
from cstr_core.kernel.linear import dot, in_rows, less, plus, scaled, solve
from cstr_core.kernel.runge_kutta import negligible_sizes
from cstr_core.kernel.system import ModelFunction, OdeSystem, Vector, earlier

_ORDER = 5  # as that of the explicit method, so the same rule sets the next step


@lru_cache(maxsize=64)
def state_jacobian(model: OdeSystem) -> ModelFunction:
    """d(rates)/dx, row by row in one flat list. It can be traced."""
    slopes = [rate.diff(state) for rate in model.equations for state in model.x]
    return traceable(compile_function(slopes, model.x, model.u, model.p))


def implicit_step(
    model: OdeSystem, x: Vector, u: Vector, p: Vector, step: float
) -> tuple[list[float], float]:
    """As a `TrialStep`, and it can be traced."""
    size, rates = len(x), traceable(model.rates)
    jacobian = in_rows(state_jacobian(model)(x, u, earlier(model, p, step)), size)
    identity = [[float(i == j) for j in range(size)] for i in range(size)]
    table: list[list[float]] = []
    for count in range(1, _ORDER + 1):
        h, y = step / count, [*x]
        matrix = [less(one, scaled(row, h)) for one, row in zip(identity, jacobian, strict=True)]
        inverse = solve(matrix, identity, is_definite=True)  # a poor pivot only fails the step
        for left in reversed(range(count)):
            slope = rates(y, u, earlier(model, p, h * left))
            y = plus(y, [h * dot(row, slope) for row in inverse])
        # Aitken and Neville's scheme: each entry is of one order higher than the one before.
        row = [y]
        for back, above in enumerate(table, 1):
            row.append(plus(row[-1], scaled(less(row[-1], above), (count - back) / back)))
        table = row
    new, sizes = table[-1], negligible_sizes(model)
    errors = [(a - b) / (abs(a) + least) for a, b, least in zip(new, table[-2], sizes, strict=True)]
    return new, dot(errors, errors)
