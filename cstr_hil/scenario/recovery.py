"""Whether a loop comes back by itself from a sensor dropout that ends in Fail-safe."""

import math

import numpy as np

from controller_service.blocks.signals import Mode
from controller_service.design.defaults import typical_rate
from cstr_core.formats.durations import format_duration
from cstr_core.tags.schedule import Change
from cstr_core.tags.table import Quality
from cstr_hil.scenario.loop_setup import LoopSetup
from cstr_hil.scenario.simulation import Run, run_loop
from cstr_hil.scenario.trials import Trial, most_samples, sample_count
from cstr_hil.scenario.verdict import LOOSE_TOLERANCE, amount, method_error, tolerance_for, truth
from plant_emulator.sensor import within_range

_TIME_CONSTANTS_IN_FAIL_SAFE = 10
_SHARE_OF_A_BATCH = 0.05  # that is spent in Fail-safe
_STILL_IMPROVING = 0.97  # the error's ratio from one quarter of the return to the next
_RAMP = "give the setpoints a ramp with controller.reference.NAME.rate"


def dropout_warning(scenario: LoopSetup, deadline: float, has_offset: bool) -> str | None:
    """Why the loop does not come back and what to do, or None. Raises TimeoutError at the deadline.

    One sensor stands for all, since the loop stops using all of them when any is bad. A law that
    `has_offset` on a wrong model is not expected to find its setpoint again.
    """
    config, sensor = scenario.loop_config, scenario.model.measured[0].name
    first, last, count = _samples(scenario)
    if not config.settings.fail_safe.resume or count > 3 * most_samples(scenario):
        return None
    changes = [
        Change(at * scenario.sample_time, f"sensor.{sensor}.dropout", value)
        for at, value in ((first, 1.0), (last, 0.0))
    ]
    trial = Trial("", scenario.file.plant, changes)
    run = run_loop(scenario, trial.reactor(scenario), count, deadline=deadline)
    tolerance = tolerance_for(scenario, trial, LOOSE_TOLERANCE)
    if len(run["time"]) <= first or (run["mode"][first - 1 :] != Mode.AUTO).any():
        return None
    # Where the loop was lost already, the dropout is not to blame.
    usual_error, _ = _worst_error(scenario, run, 9 * first // 10, first)
    is_steady = config.problem.is_steady
    if run["actual_mode"][first - 1] != Mode.AUTO or (is_steady and usual_error > tolerance):
        return None
    why = _mishap(run) or _stays_in_fail_safe(scenario, run, last)
    if not (why or has_offset) and is_steady:
        why = _stays_off(scenario, run, last, max(tolerance, 2 * usual_error))
    lasting = format_duration((last - first) * scenario.sample_time)
    return why and f"rehearsal: when the sensor of {sensor} drops out for {lasting}, {why}"


def _samples(scenario: LoopSetup) -> tuple[int, int, int]:
    """Those at which the dropout begins and ends, and the length of the run."""
    problem, task = scenario.loop_config.problem, sample_count(scenario)
    grace = math.ceil(scenario.loop_config.grace / scenario.sample_time) + 2
    if not problem.is_steady:  # a batch has no time after its task
        last = task // 4 + grace + int(_SHARE_OF_A_BATCH * task)
        return max(task // 4, 1), last, max(task, last + 4)
    safe = int(_TIME_CONSTANTS_IN_FAIL_SAFE / typical_rate(problem) / problem.sample_time)
    safe = min(safe, most_samples(scenario) // 5)
    last = task + grace + safe
    return task, last, last + 4 * safe


def _mishap(run: Run) -> str | None:
    """A trip or a model that diverges. The mode in which it happens tells what to change."""
    if run.tripped_at is not None:
        what, moment = f"the plant trips ({run.trip_cause})", run.tripped_at
    elif run.diverged:
        what, moment = "the model diverges", run["time"][-1]
    else:
        return None
    mode = run["actual_mode"][np.searchsorted(run["time"], moment) - 1]
    if mode == Mode.HOLD:
        return (
            f"{what} while the outputs are held. The process drifts too far without control, so "
            "shorten controller.fail_safe.grace."
        )
    if mode == Mode.FAIL_SAFE:
        return (
            f"{what} in Fail-safe. The safe outputs are either wrong or too late, so check the "
            "safe values, or shorten controller.fail_safe.grace."
        )
    return (
        f"{what} when the law takes over again. To bring the process back gently, {_RAMP}. If the "
        "outputs respond too late, shorten controller.transfer_time."
    )


def _stays_in_fail_safe(scenario: LoopSetup, run: Run, last: int) -> str | None:
    late = slice((last + len(run["time"])) // 2, None)
    is_auto = run["actual_mode"][late] == Mode.AUTO
    if is_auto.all():
        return None
    what = "the loop keeps falling back to" if is_auto.any() else "the loop never leaves"
    for variable in scenario.model.measured:
        name, (low, high) = variable.name, variable.range
        values = run.get(f"state.{name}", np.full_like(run["time"], low))[late]
        worst = values[np.maximum(low - values, values - high).argmax()]
        if within_range(worst, low, high)[1] is Quality.OUT_OF_RANGE:
            who = "the law takes" if is_auto.any() else "the safe outputs take"
            advice = _RAMP if is_auto.any() else f"choose safe values that keep {name} within it"
            return (
                f"{what} Fail-safe: {who} {name} to {amount(worst, variable)}, outside its range "
                f"of {low:g} to {high:g}, and such a reading counts as a bad signal. Widen that "
                f"range in the model file, or {advice}."
            )
    if error := method_error(run, "observer") or method_error(run, "law"):
        return f"{what} Fail-safe, because {error}. Try another method, or other safe values."
    return f"{what} Fail-safe. To see why, add the dropout as an event and run `cstr-hil simulate`."


def _stays_off(scenario: LoopSetup, run: Run, last: int, tolerance: float) -> str | None:
    """A return that is only slow is no failure."""
    _, _, half, late, end = np.linspace(last, len(run["time"]), 5).astype(int).tolist()
    (before, _), (error, name) = (
        _worst_error(scenario, run, *ends) for ends in ((half, late), (late, end))
    )
    if error <= tolerance or not _STILL_IMPROVING * before < error < before / _STILL_IMPROVING:
        return None
    variable = scenario.model.variables[name]
    return (
        f"the loop returns to Auto, but {name} stays {amount(error * variable.span, variable)} "
        "away from its setpoint. The law does not bring the process back from where Fail-safe left "
        "it. Choose safe values that leave it nearer to the setpoint, or try another law."
    )


def _worst_error(scenario: LoopSetup, run: Run, start: int, stop: int) -> tuple[float, str]:
    """The largest mean error of any controlled variable, as a share of its span, and whose."""
    variables = scenario.model.variables
    return max(
        (float(abs(truth(run, n) - run[f"sp.{n}"])[start:stop].mean()) / variables[n].span, n)
        for n in scenario.loop_config.problem.outputs
    )
