"""The least change that brings a plan within its limits, as a quadratic programme.

The unknowns are additions to the moves, with Riccati's feedback left in place. That makes the
Hessian block diagonal, and keeps it well conditioned on an unstable plant.
"""

from typing import NamedTuple

import numpy as np

from controller_service.predictive.planning import Gains, Layout, later_limits
from controller_service.predictive.quadratic import solve
from cstr_core.kernel.system import Vector
from cstr_core.model.analysis import Matrix

# With inputs at their limits an unstable plan grows unchecked, until the solver has no digits
# left. So limits hold only as far ahead as a deviation stays within this factor.
_MOST_GROWTH = 1e3


class Limited(NamedTuple):
    """A plan, and how many of the inputs' limits and of the soft limits shape it."""

    plan: Vector
    input_limits: float
    soft_limits: float


@np.errstate(all="raise", under="ignore")
def within_limits(
    layout: Layout, gains: Gains, u: Vector, final: Vector, free: Vector, maps: Vector
) -> Limited:
    """`u` are the inputs now, and `final` those at the path's end. May raise ArithmeticError."""
    (n, m, _), count = layout.sizes, layout.intervals
    plan, spans = np.array(free, float).reshape(count, -1), np.array(layout.spans)
    effects, curvatures, reach = _effects(layout, np.array(maps, float).reshape(count, -1))
    limits, rates = (np.repeat([later], count, axis=0) for later in later_limits(gains, final))
    limits[0], rates[0] = gains.limits, gains.rates
    low, high = limits[:, ::2], limits[:, 1::2]
    soft = n + m + np.flatnonzero(np.isfinite(low[0, m:]) | np.isfinite(high[0, m:]))
    bounded, slacks = np.concatenate([np.arange(n, n + m), soft]), count * len(soft)

    # The rows go variable by variable: the inputs, the soft limits, and then the rate limits.
    rows = [effects[:, bounded]]
    lower, upper = (
        [(end[:, bounded - n] - plan[:, bounded]) / spans[bounded]] for end in (low, high)
    )
    # Noise takes a value over its limit, and it is led back instead of being jerked back.
    ends = np.cumsum(gains.lengths)[:, None] / gains.times[1]
    lower[0][:, m:] -= np.exp(-4 * ends) * np.maximum(lower[0][0, m:], 0.0)
    upper[0][:, m:] -= np.exp(-4 * ends) * np.minimum(upper[0][0, m:], 0.0)
    penalties = (gains.limit_weight[0] * np.minimum(4 * ends[:, 0], 1.0) ** 2) ** 2 * gains.lengths
    if len(slow := n + np.flatnonzero(np.isfinite(gains.rates))):
        room = np.array([gains.times[0], *gains.lengths[:-1]])[:, None] * rates[:, slow - n]
        moves = np.diff(plan[:, slow], axis=0, prepend=np.array(u)[None, slow - n])
        rows.append(np.diff(effects[:, slow], axis=0, prepend=0.0))
        lower.append((-room - moves) / spans[slow])
        upper.append((room - moves) / spans[slow])
    stacked = np.concatenate(rows, axis=1).transpose(1, 0, 2).reshape(-1, count * m)
    matrix = np.zeros((len(stacked), count * m + slacks))
    matrix[:, : count * m] = stacked
    hessian, own = np.zeros((matrix.shape[1],) * 2), np.arange(count * m, count * m + slacks)
    blocks = np.arange(count * m).reshape(count, m)
    hessian[blocks[:, :, None], blocks[:, None]] = curvatures
    matrix[own, own] = 1.0
    hessian[own, own] = np.tile(penalties, len(soft))

    # The solver's tolerances are absolute, so each unknown is scaled to a curvature of 1.
    sizes = hessian.diagonal() ** -0.5
    top, bottom = np.hstack(upper), np.hstack(lower)
    top[reach:], bottom[reach:] = np.inf, -np.inf
    solution, multipliers = solve(
        hessian * sizes * sizes[:, None], matrix * sizes, top.T.ravel(), bottom.T.ravel()
    )
    plan += effects @ (solution * sizes)[: count * m] * spans
    if not np.isfinite(plan).all():
        raise ArithmeticError("the plan within the limits is not finite")
    active, yielding = (np.count_nonzero(part) for part in (multipliers, multipliers[own]))
    return Limited(plan.ravel().tolist(), float(active - yielding), float(yielding))


def _effects(layout: Layout, maps: Matrix) -> tuple[Matrix, Matrix, int]:
    """Of each unknown on each entry of the plan; their costs' curvatures; the limits' reach."""
    (n, m, q), count = layout.sizes, layout.intervals
    size = n + m
    first, second = size * (size + 1), size * (size + 1) + m * m
    rows = maps[:, :first].reshape(count, size, size + 1)[:, :, :size]
    closed = rows.copy()
    closed[:, n:] = np.eye(size)[n:]
    pushes = closed[:, :, n:].copy()
    closed += pushes @ rows[:, n:]
    effects = np.zeros((count, size + q, count * m))
    last, drifts = effects[0, :size], rows[:, :n, :n].copy()
    for k in range(count):
        last = np.matmul(closed[k], last, out=effects[k, :size])
        last[:, k * m : (k + 1) * m] = pushes[k]
    effects[:, size:] = maps[:, second:].reshape(count, q, n + 1)[:, :, :n] @ effects[:, :n]
    for stride in 2 ** np.arange(count.bit_length()):  # each becomes the product of all up to it
        drifts[stride:] = drifts[stride:] @ drifts[:-stride]
    is_wild = np.abs(drifts[1:]).max(axis=(1, 2)) > _MOST_GROWTH
    reach = 1 + int(is_wild.argmax()) if is_wild.any() else count
    return effects, maps[:, first:second].reshape(count, m, m), reach
