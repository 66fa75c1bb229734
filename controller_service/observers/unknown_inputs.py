"""Parameters read off the measured states' rates (eq. 17 of the super-twisting observer)."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from controller_service.design.conditions import format_root, measured_states
from controller_service.design.observer_gains import unmeasured_indices
from controller_service.method import Problem
from cstr_core.errors import UserError
from cstr_core.kernel.compiling import traceable
from cstr_core.kernel.system import ModelFunction
from cstr_core.model.model import Model


class UnknownInput(NamedTuple):
    """A parameter, and the balance of a measured state that gives it."""

    parameter: str
    state: str
    rate_and_effect: ModelFunction  # the state's rate, and its derivative by the parameter
    usual_effect: float  # the size of that derivative at the operating point


@cache
def _rate_and_effect(model: Model, state: str, parameter: str) -> ModelFunction:
    equation = model.equations[model.state_index[state]]
    return traceable(model.compile([equation, equation.diff(model.symbols[parameter])]))


def unknown_inputs(problem: Problem, names: Sequence[str]) -> list[UnknownInput]:
    """In an order in which each balance holds one parameter that is not yet known."""
    left, balances = list(names), measured_states(problem)
    found: list[UnknownInput] = []
    while left:
        candidates = (_solved(problem, state, left) for state in balances)
        unknown = next(filter(None, candidates), None)
        if unknown is None:
            raise UserError(
                f"parameters: {' and '.join(left)} cannot be estimated. Each parameter needs a "
                "measured state of its own, in whose equation it is affine (appears linearly) and "
                "has an effect at the operating point; list fewer parameters, add a sensor to "
                "plant.measured, or try the observer ekf"
            )
        found.append(unknown)
        left.remove(unknown.parameter)
        balances.remove(unknown.state)
    return found


def _solved(problem: Problem, state: str, left: Sequence[str]) -> UnknownInput | None:
    model = problem.model
    equation = model.equations[model.state_index[state]]
    held = [name for name in left if equation.has(model.symbols[name])]
    if len(held) != 1 or equation.diff(symbol := model.symbols[held[0]]).has(symbol):
        return None
    function = _rate_and_effect(model, state, held[0])
    effect = abs(function(*problem.operating_point, model.nominal_parameters)[1])
    return UnknownInput(held[0], state, function, effect) if effect else None


def hidden_poles(problem: Problem, unknowns: Sequence[UnknownInput]) -> list[complex]:
    """The poles of the unmeasured states' errors, which nothing corrects. They must be stable."""
    model, a, hidden = problem.model, problem.linearisation.a, unmeasured_indices(problem)
    dynamics = a[np.ix_(hidden, hidden)]
    if unknowns and hidden:
        # An error in the states makes one in the parameters, which drives the states in turn.
        point = (*problem.operating_point, model.nominal_parameters)
        effects = np.array(
            [
                [_rate_and_effect(model, state, u.parameter)(*point)[1] for u in unknowns]
                for state in model.state_index
            ]
        )
        seen = [model.state_index[unknown.state] for unknown in unknowns]
        dynamics -= effects[hidden] @ np.linalg.solve(effects[seen], a[np.ix_(seen, hidden)])
    poles = [complex(pole) for pole in np.sort_complex(np.linalg.eigvals(dynamics))]
    if (
        problem.is_steady
        and poles
        and poles[-1].real >= -1e-9 * max(map(abs, np.linalg.eigvals(a)))
    ):
        names = ", ".join(model.states[i].name for i in hidden)
        raise UserError(
            f"this observer does not correct the unmeasured states ({names}), and their error "
            f"would not decay by itself (a pole at {format_root(poles[-1])}); add a sensor to "
            "plant.measured"
        )
    return poles
