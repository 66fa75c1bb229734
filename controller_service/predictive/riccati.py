"""One interval of Riccati's recursion, for a law that pays for its moves.

The cost to come is a quadratic form z' S z, where z is [states; inputs; 1].
"""

from math import isqrt

import numpy as np

from cstr_core.kernel.matrix import (
    diagonal,
    entries,
    matrix,
    solve,
    symmetric,
    symmetric_product,
    vector,
)
from cstr_core.kernel.system import Vector


def step_back(
    size: int,
    later: Vector,
    flow: Vector,
    errors: Vector,
    pulls: Vector,
    rests: Vector,
    moves: Vector,
) -> list[float]:
    """The cost to come before the interval; the best move's gains; and its cost's curvature.

    `errors` are weighted rows on [states; 1] at the interval's end. `pulls` weigh the inputs'
    distances from their `rests`, and `moves` weigh their moves.
    """
    width = isqrt(len(later))
    x, u, x_and_1 = slice(size), slice(size, -1), [*range(size), -1]
    S, F, E = matrix(later, width), matrix(flow, width), matrix(errors, size + 1)
    S[np.ix_(x_and_1, x_and_1)] += E.T @ E
    S[u, u] += diagonal(pulls)
    S[u, -1] = S[-1, u] = S[u, -1] - vector(pulls) * rests

    # H = G' S G is the cost with no move. G has the rows F, and passes the inputs and the 1 on.
    SG = S[:, x] @ F
    SG[:, size:] += S[:, size:]
    H = symmetric(np.vstack([F.T[x] @ SG[x], F.T[size:] @ SG[x] + SG[size:]]))

    R = H[u, u] + diagonal(moves)
    K = -solve(R, H[u], is_definite=True)
    return entries(H + symmetric_product(H[u].T, K), K, R)
