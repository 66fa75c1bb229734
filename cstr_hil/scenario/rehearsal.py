"""Tries a scenario's controller offline before it runs, and words what fails as warnings."""

import time
from collections.abc import Iterable
from contextlib import suppress

from controller_service.design.conditions import NO_INTEGRAL
from cstr_core.errors import UserError
from cstr_hil.scenario.loop_setup import LoopSetup
from cstr_hil.scenario.recovery import dropout_warning
from cstr_hil.scenario.trials import Trial, noisy_trial, own_trial, parameter_trials
from cstr_hil.scenario.verdict import (
    LOOSE_TOLERANCE,
    TOLERANCE,
    Failure,
    broken_limits,
    input_movement,
    judge,
)

# Seconds of processor time. Only a stiff model or a slow law of the user's own gets near them.
_PATIENCE_FOR_THE_TASK = 5.0
_PATIENCE = 3.0
_RESTLESS = 1 / 3  # of an input's span, in each sample
_STANDBYS = {"law": ("pid", "mv-pid"), "observer": ("ekf",)}


def rehearse(scenario: LoopSetup) -> list[str]:
    """A line for the scenario's own task, or else one each for noise, parameters and a dropout."""
    began, own = time.process_time(), own_trial(scenario)
    try:
        failure = judge(scenario, own, own.run(scenario, began + _PATIENCE_FOR_THE_TASK))
    except TimeoutError:
        return ["rehearsal: the task is too slow to be tried at the start; try `cstr-hil simulate`"]
    deadline = time.process_time() + _PATIENCE
    if failure:
        return [_line(scenario, own, failure, TOLERANCE, deadline)]
    laws = scenario.loop_config.laws
    if not laws:
        return []
    # The offset of a law with no integral has been told of already.
    lacks_integral = NO_INTEGRAL in laws[0].warnings()
    noisy = _first_failure(scenario, [noisy_trial(scenario)], deadline)
    wrong = _first_failure(scenario, () if lacks_integral else parameter_trials(scenario), deadline)
    dropout = None
    with suppress(TimeoutError):
        deadline = time.process_time() + _PATIENCE
        dropout = dropout_warning(scenario, deadline, has_offset=lacks_integral or bool(wrong))
    return [line for line in (noisy, wrong, dropout) if line]


def _first_failure(scenario: LoopSetup, trials: Iterable[Trial], deadline: float) -> str | None:
    for trial in trials:
        try:
            failure = _tried(scenario, trial, LOOSE_TOLERANCE, deadline)
        except UserError:  # the model has no value with that parameter
            continue
        except TimeoutError:
            return None
        if failure:
            return _line(scenario, trial, failure, LOOSE_TOLERANCE, deadline)
    return None


def _tried(
    scenario: LoopSetup,
    trial: Trial,
    tolerance: float,
    deadline: float,
    instead_of: LoopSetup | None = None,
) -> Failure | None:
    """Another law has to keep the soft limits of the one that it would replace."""
    run = trial.run(scenario, deadline)
    failure = judge(scenario, trial, run, tolerance)
    if instead_of and (text := next(broken_limits(instead_of, run, tolerance), None)):
        return Failure(text)
    if not failure and (movement := input_movement(scenario, run)) > _RESTLESS:
        return Failure(f"an output moves by {100 * movement:.0f} % of its span in each sample")
    return failure


def _line(
    scenario: LoopSetup, trial: Trial, failure: Failure, tolerance: float, deadline: float
) -> str:
    role = "observer" if failure.is_the_observers else "law"
    advice = "try `cstr-hil tune`, a shorter sample time or a gentler task"
    if failure.is_the_observers:
        is_wrong = trial.plant.parameters != scenario.file.controller.parameters or trial.changes
        first = "estimating the parameter with ekf" if is_wrong else "a better initial_estimate"
        advice = f"try {first}, or another instrument in plant.measured"
    elif not scenario.loop_config.laws:
        advice = "check the model and its inputs"
    choice = getattr(scenario.file.controller, role)
    for kind in _STANDBYS[role] if choice else ():
        if (kind != choice.kind or choice.tuning) and time.process_time() < deadline:
            other = scenario.with_controller(**{role: {"kind": kind}}, alternatives=[])
            try:
                if not _tried(other, trial, tolerance, deadline, scenario):
                    advice = f"try the {role} {kind} with its default tuning, which holds there"
                    break
            except (UserError, TimeoutError):
                continue
    return f"rehearsal: {trial.label}, {failure.text}; {advice}"
