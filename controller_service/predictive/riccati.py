"""One interval of Riccati's recursion, for a law that pays for its moves.

The cost to come is a quadratic form in [states; inputs; 1], held row by row in one list.
"""

from math import isqrt

from cstr_core.kernel.linear import (
    dot,
    flat,
    in_rows,
    product,
    scaled,
    solve,
    symmetric,
    transposed,
)
from cstr_core.kernel.system import Vector


def step_back(
    size: int, later: Vector, flow: Vector, errors: Vector, pulls: Vector, move_costs: Vector
) -> list[float]:
    """The cost to come before the interval; the best move's gains; and its cost's curvature.

    `errors` are weighted rows on [states; 1] at the interval's end. `pulls` has for each input a
    weight and the value that it is drawn to.
    """
    width = isqrt(len(later))
    inputs, last = range(size, width - 1), width - 1
    cost = [[*row] for row in in_rows(later, width)]
    places, columns = [*range(size), last], transposed(in_rows(errors, size + 1))
    for i, left in zip(places, columns, strict=True):
        for j, right in zip(places, columns, strict=True):
            cost[i][j] += dot(left, right)
    for i, (weight, value) in zip(inputs, in_rows(pulls, 2), strict=True):
        cost[i][i] += weight
        cost[i][last] -= weight * value
        cost[last][i] = cost[i][last]

    # The inputs and the 1 pass through the interval unchanged.
    rows = in_rows(flow, width)
    half = product([row[:size] for row in cost], rows)
    for new, old in zip(half, cost, strict=True):
        new[size:] = [a + b for a, b in zip(new[size:], old[size:], strict=True)]
    through, ahead = transposed(rows), transposed(half[:size])
    unmoved = symmetric(
        lambda i, j: dot(through[i], ahead[j]) + (half[i][j] if i >= size else 0.0), width
    )

    by_input = unmoved[size:last]
    curvature = [row[size:last] for row in by_input]
    for i, move_cost in enumerate(move_costs):
        curvature[i][i] += move_cost
    gains = [scaled(row, -1.0) for row in solve(curvature, by_input, is_definite=True)]
    slopes, moves = transposed(by_input), transposed(gains)
    before = symmetric(lambda i, j: unmoved[i][j] + dot(slopes[i], moves[j]), width)
    return flat([*before, *gains, *curvature])
