"""How well a run did. Errors are those of the true state, and times are in the model's unit."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.loop.limits import resolve_limits
from cstr_hil.scenario.scenario import Scenario

Column = NDArray[np.float64]
Columns = Mapping[str, Column]

SETTLING_BAND = 0.02  # of the step
_SMALLEST_STEP = 1e-3  # of the state's span; less than that has no overshoot to speak of


class OutputIndices(NamedTuple):
    """The performance indices of one controlled state.

    Overshoot and settling time are the worst of the run's steps; None if it has none.
    """

    iae: float
    itse: float
    overshoot: float | None  # as a share of the step
    settling_time: float | None  # infinite if it does not settle before the next step or the end
    final_error: float


class InputIndices(NamedTuple):
    """The performance indices of one input."""

    total_variation: float
    saturated_time: float


def model_time(scenario: Scenario, run: Columns) -> Column:
    return run["time"] / scenario.model.time_unit_seconds


def tracking_error(run: Columns, name: str) -> Column:
    return run[f"state.{name}"] - run[f"reference.{name}"]


def output_indices(scenario: Scenario, run: Columns, name: str) -> OutputIndices:
    time, error = model_time(scenario, run), tracking_error(run, name)
    smallest = _SMALLEST_STEP * scenario.model.variables[name].span
    steps = step_responses(time, run[f"state.{name}"], run[f"sp.{name}"], smallest)
    return OutputIndices(
        float(np.trapezoid(np.abs(error), time)),
        float(np.trapezoid(time * error**2, time)),
        max((overshoot for overshoot, _ in steps), default=None),
        max((settling for _, settling in steps), default=None),
        float(error[-1]),
    )


def step_responses(
    time: Column, value: Column, setpoint: Column, smallest: float
) -> list[tuple[float, float]]:
    """Overshoot and settling time after the start, and after each step of the setpoint."""
    responses = []
    changes = (np.flatnonzero(np.diff(setpoint)) + 1).tolist()
    on_a_ramp = {at for a, b in pairwise(changes) if b == a + 1 for at in (a, b)}
    for first, end in pairwise([0, *changes, len(time)]):
        step = setpoint[first] - value[first]
        if abs(step) < smallest or first in on_a_ramp:
            continue
        beyond = (value[first:end] - setpoint[first]) / step
        settled = first + np.flatnonzero(np.abs(beyond) > SETTLING_BAND)[-1] + 1
        settling = time[settled] - time[first] if settled < end else np.inf
        responses.append((max(float(beyond.max()), 0.0), float(settling)))
    return responses


def input_indices(scenario: Scenario, run: Columns, name: str) -> InputIndices:
    command, limits = run[f"mv.{name}"], scenario.file.controller.limits
    limit = resolve_limits(scenario.model, limits)[scenario.model.input_index[name]]
    saturated = (command[:-1] <= limit.low) | (command[:-1] >= limit.high)
    return InputIndices(
        float(np.abs(np.diff(command)).sum()),
        float(np.diff(model_time(scenario, run))[saturated].sum()),
    )
