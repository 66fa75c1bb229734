"""A sliding observer's gains by pole placement.

While the error of the measured state m slides at zero, the errors of the other states r obey
de/dt = (A_rr - gains_r A_mr / gain_m) e. That matrix's eigenvalues are the sliding poles.
"""

from collections.abc import Sequence

import numpy as np

from controller_service.design.conditions import measured_states, scaled_dynamics
from controller_service.method import Problem
from cstr_core.errors import UserError
from cstr_core.model.analysis import unobservable_modes
from cstr_core.model.uncertainty import rate_errors


def sliding_gains(
    problem: Problem, measured_state: str, switching_gain: float, poles: Sequence[complex]
) -> list[float]:
    """For each state, the gain on sign(measurement - estimate) of `measured_state`.

    Give a pole for every other state, or one for each state with no instrument. In the second
    case the other measured states count as known, and their gains are 0.
    """
    model = problem.model
    sensor = model.state_index[measured_state]
    others = [i for i in range(len(model.states)) if i != sensor]
    if len(poles) != len(others):
        others = unmeasured_indices(problem)
    if len(poles) != len(others):
        raise UserError(f"it needs {len(others)} pole(s), one for each unmeasured state")
    gains = [0.0] * len(model.states)
    gains[sensor] = switching_gain
    if not others:
        return gains
    dynamics = scaled_dynamics(problem)
    rate = max(float(np.linalg.norm(dynamics)), 1e-300)
    a, c = dynamics[np.ix_(others, others)] / rate, dynamics[sensor, others] / rate
    if hidden := unobservable_modes(a, c[None]):
        name = model.states[others[hidden[0][1]]].name
        raise UserError(f"the state {name} is unobservable from {measured_state}")
    # Ackermann's formula, since scipy's place_poles refuses a repeated pole with one sensor.
    powers = [np.linalg.matrix_power(a, k) for k in range(len(others) + 1)]
    coefficients = np.poly(np.array(poles) / rate).real[::-1]
    wanted = np.tensordot(coefficients, powers, axes=1)
    seen = np.array([c @ power for power in powers[:-1]])
    ratios = wanted @ np.linalg.solve(seen, np.eye(len(others))[-1])
    for i, ratio in zip(others, ratios.tolist(), strict=True):
        gains[i] = switching_gain * ratio * model.states[i].span / model.states[sensor].span
    return gains


def model_error(problem: Problem, state: str) -> float:
    """How wrong a state's rate may be, which a sliding observer's correction must outweigh.

    That is the worst effect of a plausible error in one parameter, at any of the setpoints.
    """
    if problem.has_first_defaults:
        return 0.0
    model, points = problem.model, (there.operating_point for there in problem.along_the_way)
    effects = (effect for point in points for effect in rate_errors(model, *point).values())
    return max((abs(float(e[model.state_index[state]])) for e in effects), default=0.0)


def sliding_poles(problem: Problem, measured_state: str, gains: Sequence[float]) -> list[complex]:
    """The poles of the unmeasured states' errors that one gain for each state gives."""
    sensor, others = problem.model.state_index[measured_state], unmeasured_indices(problem)
    a = problem.linearisation.a
    ratios = np.array(gains)[others] / gains[sensor]
    closed = a[np.ix_(others, others)] - np.outer(ratios, a[sensor, others])
    return [complex(pole) for pole in np.sort_complex(np.linalg.eigvals(closed))]


def unmeasured_indices(problem: Problem) -> list[int]:
    measured = measured_states(problem)
    return [i for i, state in enumerate(problem.model.states) if state.name not in measured]
