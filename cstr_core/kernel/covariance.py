"""The covariance of a Kalman filter, for values that are divided by their sizes."""

import numpy as np

from cstr_core.kernel.linear import Rows, dot, in_rows, less, plus, scaled, solve, symmetric, times
from cstr_core.kernel.system import Vector


def propagated(
    covariance: Vector, jacobian: Vector, scaling: Rows, noise: Vector, dt: float
) -> list[list[float]]:
    """F P F' + Q dt. `scaling` is the size of each column's value over the size of each row's."""
    transition = _transition(jacobian, scaling, dt)
    before = in_rows(covariance, len(scaling))
    left = [[dot(row, column) for column in before] for row in transition]
    after = symmetric(lambda i, j: dot(left[i], transition[j]), len(scaling))
    for i, rate in enumerate(noise):
        after[i][i] += rate * dt
    return after


def corrected(covariance: Rows, gain: Vector, seen: Vector) -> list[list[float]]:
    """P - K H P, where H P is `seen`."""
    return symmetric(lambda i, j: covariance[i][j] - gain[i] * seen[j], len(gain))


def _transition(jacobian: Vector, scaling: Rows, dt: float) -> Rows:
    """F by the trapezoidal rule, which stays bounded however stiff the model is."""
    rows = zip(in_rows(jacobian, len(scaling)), scaling, strict=True)
    half = [scaled(times(row, sizes), 0.5 * dt) for row, sizes in rows]
    identity = np.eye(len(scaling)).tolist()
    return solve([*map(less, identity, half)], [*map(plus, identity, half)])
