"""Gains for loops in which each input answers its own output, on the linearised model."""

import numpy as np
import scipy.linalg

from controller_service.design.defaults import rounded
from controller_service.method import Problem
from cstr_core.kernel.system import Vector
from cstr_core.model.analysis import Matrix

_LOOP_GAIN = 2.0  # at the frequency where the plant responds most


def sampled(a: Matrix, b: Matrix, dt: float) -> Matrix:
    """The matrix that takes (x, u) to x after `dt`, with u held."""
    size, inputs = b.shape
    step: Matrix = scipy.linalg.expm(np.block([[a, b], [np.zeros((inputs, size + inputs))]]) * dt)
    return step[:size]


def is_stable(problem: Problem, gains: Vector, integral_time: float | None = None) -> bool:
    """Whether u = -gains (y + ∫y dt / integral_time) is stable at the problem's sample time."""
    (a, b), dt = problem.linearisation, problem.sample_time
    c, step = problem.output_matrix, sampled(a, b, dt)
    free, forced = step[:, : len(a)], step[:, len(a) :] * gains
    loop = free - forced @ c
    if integral_time is not None:
        acting = np.flatnonzero(gains)
        loop = np.block(
            [[loop, -forced[:, acting]], [c[acting] * dt / integral_time, np.eye(len(acting))]]
        )
    return bool(np.abs(np.linalg.eigvals(loop)).max() < 1)


def cautious_gains(problem: Problem, integral_time: float | None = None) -> list[float]:
    """Gains with a margin of four, or zeros if the pairing allows none. The plant is stable."""
    a, b = problem.linearisation
    c, sizes = problem.output_matrix, np.abs(np.linalg.eigvals(a))
    frequencies = [0.0, *np.geomspace(sizes.min() / 4, sizes.max(), 24)]
    responses = np.array(
        [np.diag(c @ np.linalg.solve(1j * w * np.eye(len(a)) - a, b)) for w in frequencies]
    )
    peaks = np.abs(responses).max(axis=0)
    gains = _LOOP_GAIN * np.sign(responses[0].real) / np.where(peaks > 0, peaks, 1.0)
    for _ in range(12):
        if all(is_stable(problem, list(more * gains), integral_time) for more in (1, 4)):
            return [rounded(gain) for gain in gains]
        gains = gains / 2
    return [0.0] * len(gains)
