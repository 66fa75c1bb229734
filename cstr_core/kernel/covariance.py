"""The covariance of a continuous-discrete Kalman filter, from one sample to the next."""

from cstr_core.kernel.matrix import Matrix, diagonal, solve, symmetric_product, vector
from cstr_core.kernel.system import Vector


def propagated(P: Matrix, A: Matrix, noise: Vector, dt: float) -> Matrix:
    """P after `dt` of dx/dt = A x. `noise` is the variance that each value gains in a time unit."""
    identity, half = diagonal([1.0] * len(A)), A * (0.5 * dt)
    # The trapezoidal rule keeps the transition matrix bounded, however stiff the model is.
    F, Q = solve(identity - half, identity + half), diagonal(vector(noise) * dt)
    return symmetric_product(F @ P, F.T) + Q
