"""How much dead time and parameter error a loop takes, found by running its task."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from cstr_core.errors import UserError
from cstr_core.formats.durations import format_duration
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.scenario.trials import (
    NOISE,
    Trial,
    parameter_trial,
    sample_count,
    sensor_trial,
    telling_parameters,
)
from cstr_hil.scenario.verdict import LOOSE_TOLERANCE, judge
from cstr_hil.studies.report import Table

_PARAMETERS = 5
_FACTORS = (0.5, 1.0, 2.0, 4.0, 6.0)  # of a plausible error
_DEAD_SAMPLES = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512)
_LONGEST_DEAD_TIME = 0.05  # of the run: a slower swing would not show in it
_HALVINGS = 4
_PATIENCE = 20.0  # seconds of processor time
_OUT_OF_REACH = "no input could hold it, or it leaves its range"


class Margin(NamedTuple):
    """The most that was found to hold, and what happens just beyond it."""

    amount: float
    beyond: str


def margin_tables(scenario: Scenario, progress: Callable[[float], None]) -> list[Table]:
    if not scenario.loop_config.laws:
        return []
    names = telling_parameters(scenario.loop_config.problem)[:_PARAMETERS]
    rows: list[list[str]] = []
    deadline = time.process_time() + _PATIENCE
    try:
        if failure := _failure(scenario, sensor_trial(scenario, NOISE, 0), deadline):
            return [_table([["any", "none", f"on its own model already, {failure}"]])]
        samples, beyond = dead_time_margin(scenario, deadline)
        rows.append(["more dead time", format_duration(samples * scenario.sample_time), beyond])
        for number, name in enumerate(names, 1):
            progress(number / (len(names) + 1))
            rows += [_parameter_row(scenario, name, side, deadline) for side in (-1, 1)]
    except TimeoutError:
        rows.append(["the rest", "not tried", "the task takes too long"])
    return [_table(rows)]


def dead_time_margin(scenario: Scenario, deadline: float | None = None) -> Margin:
    """In whole samples, on every sensor at once. The noise is there to stir the loop."""
    longest = max(_LONGEST_DEAD_TIME * sample_count(scenario), 1)
    ladder = [samples for samples in _DEAD_SAMPLES if samples <= longest]
    return _search(scenario, partial(sensor_trial, scenario, NOISE), ladder, int, deadline)


def _parameter_row(scenario: Scenario, name: str, side: int, deadline: float) -> list[str]:
    def trial(factor: float) -> Trial | None:
        return parameter_trial(scenario, name, side * factor, sensor_trial(scenario, NOISE, 0))

    factor, beyond = _search(scenario, trial, [*_FACTORS], float, deadline)
    nominal, held = scenario.loop_config.model.variables[name].nominal, trial(factor)
    value = held.plant.parameters[name] if held else nominal
    amount = f"{value:.4g} ({100 * (value / nominal - 1):+.3g} %)" if held else "none"
    return [f"{name} {'above' if side > 0 else 'below'} {nominal:g}", amount, beyond]


def _search(
    scenario: Scenario,
    trial: Callable[[float], Trial | None],
    ladder: list[float] | list[int],
    rounding: Callable[[float], float],
    deadline: float | None,
) -> Margin:
    """Up the ladder until it fails, and then by halves."""
    held: float = 0
    for failed in ladder:
        if beyond := _failure(scenario, trial(failed), deadline):
            break
        held = failed
    else:
        return Margin(held, "not tried")
    for _ in range(_HALVINGS):
        if (middle := rounding((held + failed) / 2)) == held:
            break
        if failure := _failure(scenario, trial(middle), deadline):
            failed, beyond = middle, failure
        else:
            held = middle
    return Margin(held, beyond)


def _failure(scenario: Scenario, trial: Trial | None, deadline: float | None) -> str:
    with suppress(UserError):  # the model has no value there
        if trial:
            failure = judge(scenario, trial, trial.run(scenario, deadline), LOOSE_TOLERANCE)
            return failure.text if failure else ""
    return _OUT_OF_REACH


def _table(rows: list[list[str]]) -> Table:
    title = f"Margins, on the scenario's setpoints with {100 * NOISE:g} % noise"
    return Table(title, ["error", "holds up to", "beyond that"], rows)
