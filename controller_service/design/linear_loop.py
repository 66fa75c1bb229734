"""A square plant's linearisation under PID control, for tuning and for margins.

States are divided by their spans and inputs by the spans of their limits, so gains compare.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.design.conditions import format_root
from controller_service.design.defaults import fastest_rate, typical_rate
from controller_service.method import Problem
from cstr_core.errors import UserError
from cstr_core.model.analysis import Matrix, linearise, output_matrix, zeros
from cstr_core.model.equilibria import Equilibrium

Response = NDArray[np.complex128]

# Half a sample for the hold, and one for a live loop's read and write.
_DELAY_IN_SAMPLES = 1.5
_BATCH_ALLOWANCE = 4  # samples, since a batch's slow poles say nothing of its instruments


class Gains(NamedTuple):
    """PID gain matrices of inputs by outputs, and the lag of each output's derivative filter."""

    proportional: Matrix
    integral: Matrix
    derivative: Matrix
    lag: Matrix

    def times(self, scale: Matrix) -> "Gains":
        return Gains(
            self.proportional * scale, self.integral * scale, self.derivative * scale, self.lag
        )


class LinearLoop:
    """The plant at one steady state, behind a dead time.

    The dead time is the sampling's, plus `allowance` times the plant's fastest time constant for
    the lags of instruments and valves that the model leaves out.
    """

    def __init__(self, problem: Problem, allowance: float, point: Equilibrium | None = None):
        model = problem.model
        a, b = problem.linearisation if point is None else linearise(model, *point)
        spans = np.array([state.span for state in model.states])
        input_spans = np.array([high - low for low, high in problem.limits])
        if not input_spans.all():
            raise UserError(
                "an input cannot move, because its low and high limits are equal; widen them in "
                "controller.limits"
            )
        self.a = a * spans / spans[:, None]
        self.b = b * input_spans / spans[:, None]
        output_spans = np.array([model.variables[name].span for name in problem.outputs])
        c = (
            problem.output_matrix
            if point is None
            else output_matrix(model, problem.outputs, point.x)
        )
        self.c = c * spans / output_spans[:, None]
        self.units: Matrix = input_spans[:, None] / output_spans  # of a gain of 1
        self.size = len(input_spans)
        lags = allowance / fastest_rate(problem)
        if not problem.is_steady:
            lags = min(lags, _BATCH_ALLOWANCE * problem.sample_time)
        self.delay = _DELAY_IN_SAMPLES * problem.sample_time + lags
        self.frequencies = np.geomspace(2e-3 * typical_rate(problem), 5 / self.delay, 120)
        self.a -= self._drift(problem) * np.eye(len(a))

    def _drift(self, problem: Problem) -> float:
        """The rate of a batch's own course, or of a level left alone, which no loop is to stop."""
        if len(problem.outputs) != self.size:
            return 0.0
        slowest, found = float(self.frequencies[0]), zeros(self.a, self.b, self.c)
        reach = 1e-6 * slowest if problem.is_steady else 3 * fastest_rate(problem)
        own = [zero.real for zero in found if abs(zero) <= reach and zero.real > -slowest]
        return max(slowest, 2 * max(own)) if own else 0.0

    def filtered(self, times: Sequence[float]) -> "LinearLoop":
        """With a first-order filter on each measurement whose time is not 0."""
        loop = copy(self)
        vars(loop).pop("response", None)
        for output in np.flatnonzero(times).tolist():
            size, rate = len(loop.a), 1 / times[output]
            loop.a = np.pad(loop.a, (0, 1))
            loop.a[size] = [*(rate * loop.c[output]), -rate]
            loop.b, loop.c = np.pad(loop.b, ((0, 1), (0, 0))), np.pad(loop.c, ((0, 0), (0, 1)))
            loop.c[output] = np.eye(size + 1)[size]
        return loop

    @cached_property
    def response(self) -> Response:
        """The transfer matrix at each of `frequencies`."""
        s = 1j * self.frequencies[:, None, None]
        states = np.linalg.solve(s * np.eye(len(self.a)) - self.a, self.b[None])
        return np.asarray(self.c @ states * np.exp(-s * self.delay), dtype=complex)

    def controller_response(self, gains: Gains) -> Response:
        s = 1j * self.frequencies[:, None, None]
        derivative = gains.derivative * s / (1 + gains.lag * s)
        return np.asarray(gains.proportional + gains.integral / s + derivative, dtype=complex)

    def closed(self, gains: Gains) -> tuple[Matrix, Matrix]:
        """The closed loop's state matrix, and the matrix that gives the inputs from its states.

        The states are the plant's, the dead time's (Padé, first order), the error integrals and
        the derivative filters'. Integrals and filters that no gain reads are left out.
        """
        n, m = len(self.a), self.size
        integrated = np.flatnonzero(gains.integral.any(axis=0))
        filtered = np.flatnonzero(gains.derivative.any(axis=0))
        first_filter = n + m + len(integrated)
        kicks = gains.derivative[:, filtered] / gains.lag[filtered]
        direct = gains.proportional @ self.c + kicks @ self.c[filtered]
        inputs = np.hstack([-direct, np.zeros((m, m)), -gains.integral[:, integrated], kicks])
        matrix = np.zeros((inputs.shape[1],) * 2)
        matrix[:n, :n], matrix[:n, n : n + m] = self.a, 2 * self.b
        matrix[n : n + m, n : n + m] = -2 / self.delay * np.eye(m)
        matrix[:n] -= self.b @ inputs
        matrix[n : n + m] += 2 / self.delay * inputs
        matrix[n + m : first_filter, :n] = self.c[integrated]
        matrix[first_filter:, :n] = self.c[filtered] / gains.lag[filtered, None]
        matrix[first_filter:, first_filter:] = -np.diag(1 / gains.lag[filtered])
        return matrix, inputs

    def poles(self, gains: Gains) -> Response:
        return np.sort_complex(np.linalg.eigvals(self.closed(gains)[0]).astype(complex))

    def is_stable(self, gains: Gains) -> bool:
        return bool(self.poles(gains).real.max() < -1e-4 * self.frequencies[0])

    def peak_sensitivities(self, gains: Gains) -> list[float]:
        """Ms at each input, with the loop broken there and the others closed."""
        loop = self.controller_response(gains) @ self.response
        sensitivity = np.linalg.inv(np.eye(self.size) + loop)
        peaks: list[float] = np.abs(sensitivity.diagonal(axis1=1, axis2=2)).max(axis=0).tolist()
        return peaks


def worst_oscillation(poles: Response) -> float:
    """The largest |Im/Re| of some poles."""
    return float(np.max(np.abs(poles.imag) / np.maximum(np.abs(poles.real), 1e-300)))


@lru_cache(maxsize=16)
def _sampled_loop(problem: Problem) -> LinearLoop:
    return LinearLoop(problem, allowance=0.0)


def loop_warnings(problem: Problem, gains: Gains, filters: Sequence[float]) -> list[str]:
    """What is wrong with gains in the model's units, at the setpoint and the sample time."""
    loop = _sampled_loop(problem).filtered(filters)
    scaled = gains.times(1 / loop.units)
    advice = "check the gains' signs, lower the gains, or shorten controller.sample_time"
    if not loop.is_stable(scaled):
        pole = format_root(loop.poles(scaled)[-1])
        return [f"with these gains the loop is unstable (a pole at {pole}); {advice}"]
    if (peak := max(loop.peak_sensitivities(scaled))) > 3:
        return [
            f"these gains leave little margin of stability: the peak sensitivity is {peak:.3g}, "
            f"and should be under 3; {advice}"
        ]
    return []


def loop_figures(problem: Problem, gains: Gains, filters: Sequence[float]) -> dict[str, object]:
    """The poles and margins of gains in the model's units."""
    loop = _sampled_loop(problem).filtered(filters)
    scaled = gains.times(1 / loop.units)
    poles = loop.poles(scaled)
    figures: dict[str, object] = {
        "closed-loop poles": [format_root(pole) for pole in poles],
        "worst |Im/Re| of the poles": worst_oscillation(poles),
    }
    if loop.is_stable(scaled):
        peaks = loop.peak_sensitivities(scaled)
        figures["peak sensitivity Ms at each input"] = peaks
        figures["phase margin, at least (degrees)"] = _phase_margins(peaks)
    return figures


def _phase_margins(peaks: Sequence[float]) -> list[float]:
    return [float(np.degrees(2 * np.arcsin(0.5 / max(peak, 1.0)))) for peak in peaks]
