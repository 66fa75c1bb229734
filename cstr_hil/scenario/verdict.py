"""Whether a loop held in one offline run, judged on the plant's truth."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.blocks.signals import Mode
from controller_service.traced import Predictive
from cstr_core.formats.durations import format_duration
from cstr_core.model.variables import Variable
from cstr_core.tags.schedule import as_played
from cstr_hil.scenario.loop_setup import LoopSetup
from cstr_hil.scenario.simulation import Run
from cstr_hil.scenario.trials import Trial, moments

# All are shares of a span.
TOLERANCE = 0.005
LOOSE_TOLERANCE = 0.02  # where the reference or a disturbance keeps moving
_LOST_ESTIMATE = 0.3
_NOISE_PEAKS = 5  # standard deviations
_BUFFETING = 8  # tolerances

_SHORTEST_STRETCH = 0.15  # of the run: a shorter one gives no time to settle
_JUDGED_SHARE = 0.25  # of a stretch


class Failure(NamedTuple):
    """What went wrong, as a clause."""

    text: str
    is_the_observers: bool = False
    is_saturated: bool = False


def judge(scenario: LoopSetup, trial: Trial, run: Run, least: float = TOLERANCE) -> Failure | None:
    """Over the end of each long stretch between two events, with `least` as the least tolerance."""
    if mishaps := [text for text in _mishaps(trial, run) if text]:
        return Failure(mishaps[0])
    windows, tolerance = list(_windows(scenario, trial, run)), tolerance_for(scenario, trial, least)
    variables, is_buffeted = scenario.model.variables, bool(trial.plant.disturbances)
    for window in windows:
        if (run["mode"][window] == Mode.AUTO).all():
            for name in scenario.loop_config.problem.outputs:
                check = partial(_off_setpoint, run, variables[name], window, tolerance, is_buffeted)
                if text := check(truth(run, name)):
                    if variables[name] in scenario.model.measured or check(run[f"estimate.{name}"]):
                        at_limit = _saturation(scenario, run, window)
                        return Failure(text + at_limit, is_saturated=bool(at_limit))
                    text += ", although its estimate is at the setpoint"
                    return Failure(text, is_the_observers=True)
    if text := next(broken_limits(scenario, run, tolerance), None):
        return Failure(text)
    return _lost_estimate(scenario, trial, run, windows, tolerance)


def method_error(run: Run, role: str) -> str | None:
    """What the "law" or the "observer" first failed with, as a clause."""
    return next((note for note in run.notes if note.startswith(f"the {role} failed")), None)


def _saturation(scenario: LoopSetup, run: Run, window: slice) -> str:
    for variable, limit in zip(scenario.model.inputs, scenario.loop_config.limits, strict=True):
        for side, value in (("lower", limit.low), ("upper", limit.high)):
            if (run[f"mv.{variable.name}"][window] == value).all():
                return f", while {variable.name} stays at its {side} limit"
    return ""


def truth(run: Run, name: str) -> NDArray[np.float64]:
    """A variable of the design model. Where the plant has none such, its estimate stands in."""
    return run.get(f"state.{name}", run[f"estimate.{name}"])


def broken_limits(scenario: LoopSetup, run: Run, tolerance: float) -> Iterator[str]:
    """The law's soft limits count in Auto, from when they were first kept."""
    for law in _predictive(scenario):
        for name, (low, high) in law.soft_limits.items():
            variable, values = scenario.model.variables[name], truth(run, name)
            excess = np.maximum(low - values, values - high)
            excess *= np.logical_or.accumulate(excess <= 0) & (run["mode"] == Mode.AUTO)
            if (worst := excess.max()) > tolerance * variable.span:
                moment = format_duration(run["time"][excess.argmax()])
                yield f"{name} is {amount(worst, variable)} beyond its soft limit at {moment}"


def _predictive(scenario: LoopSetup) -> list[Predictive]:
    return [law for law in scenario.loop_config.laws[:1] if isinstance(law, Predictive)]


def _lost_estimate(
    scenario: LoopSetup, trial: Trial, run: Run, windows: list[slice], tolerance: float
) -> Failure | None:
    for window in windows:
        is_exact = _is_exact(scenario, trial, run, until=run["time"][window][-1])
        for variable in (v for v in scenario.model.observables if not v.is_flag):
            error = (run[f"estimate.{variable.name}"] - truth(run, variable.name))[window]
            size = float(np.sqrt(np.mean(error**2)))
            if size > (2 * tolerance if is_exact else _LOST_ESTIMATE) * variable.span:
                text = (
                    f"the estimate of {variable.name} has an RMS error of {amount(size, variable)}"
                )
                return Failure(f"{text} {_during(run, window)}", is_the_observers=True)
    return None


def input_movement(scenario: LoopSetup, run: Run) -> float:
    """The largest mean move of an input in a sample, as a share of its span, near the run's end."""
    last = -max(len(run["time"]) // 5, 2)
    moves = (
        np.abs(np.diff(run[f"mv.{v.name}"][last:])).mean() / v.span for v in scenario.model.inputs
    )
    return float(max(moves))


def _mishaps(trial: Trial, run: Run) -> Iterator[str]:
    loses_a_sensor = any(change.tag.endswith(".dropout") for change in trial.changes)
    loses_a_sensor |= any(sensor.dropout for sensor in trial.plant.sensors.values())
    if run.tripped_at is not None:
        yield f"the plant trips at {format_duration(run.tripped_at)} ({run.trip_cause})"
    for what, moment in (
        ("the model diverges", run["time"][-1] if run.diverged else None),
        ("the loop falls to its safe outputs", None if loses_a_sensor else run.failed_at),
    ):
        yield "" if moment is None else f"{what} at {format_duration(moment)}"


def _windows(scenario: LoopSetup, trial: Trial, run: Run) -> Iterator[slice]:
    time = run["time"]
    inner = [at for at in moments(scenario, trial.changes, run.fired) if 0 < at < time[-1]]
    stretches = list(
        pairwise([0, *np.searchsorted(time, np.array(inner) - 1e-6).tolist(), len(time)])
    )
    config = scenario.loop_config
    horizon = max((at for law in _predictive(scenario) for at in law.look_ahead), default=0.0)
    ahead = int(horizon / config.problem.sample_time)
    points = [at for shape in config.settings.reference.values() for at, _ in shape.profile]
    corners = set(np.searchsorted(time, np.array(points) - 1e-6).tolist())
    long = [(a, b) for a, b in stretches if b - a >= _SHORTEST_STRETCH * len(time)]
    for first, end in long or [max(reversed(stretches), key=lambda ends: ends[1] - ends[0])]:
        # A law that looks ahead leaves its setpoint before the profile does, and rightly.
        last = end - min(ahead, (end - first) // 2) if end in corners else end
        yield slice(last - max(int(_JUDGED_SHARE * (end - first)), 1), last)


def tolerance_for(scenario: LoopSetup, trial: Trial, least: float) -> float:
    spans = {variable.name: variable.span for variable in scenario.model.measured}
    noises = [
        (_NOISE_PEAKS * sensor.noise + sensor.resolution) / spans[name]
        for name, sensor in trial.plant.sensors.items()
    ]
    return max(least, LOOSE_TOLERANCE * bool(trial.plant.disturbances), *noises)


def _off_setpoint(
    run: Run,
    variable: Variable,
    window: slice,
    tolerance: float,
    is_buffeted: bool,
    values: NDArray[np.float64],
) -> str | None:
    reference = run[f"reference.{variable.name}"][window]
    error = values[window] - reference
    if np.ptp(reference) > 0.1 * TOLERANCE * variable.span:
        tolerance = max(tolerance, LOOSE_TOLERANCE)
    worst = float(np.abs(error).max())
    # No law takes out all of a disturbance that never rests, so then it is the mean that counts.
    judged = max(abs(error.mean()), worst / _BUFFETING) if is_buffeted else worst
    if judged <= tolerance * variable.span:
        return None
    turns = np.count_nonzero(np.diff(np.sign(error - error.mean())))
    distance, when = f"is up to {amount(worst, variable)}", _during(run, window)
    if turns > 2 and np.ptp(error) > 0.7 * worst:
        return f"{variable.name} oscillates, and {distance} away from its setpoint {when}"
    side = "above" if error.max() == worst else "below"
    return f"{variable.name} {distance} {side} its setpoint {when}"


def _is_exact(scenario: LoopSetup, trial: Trial, run: Run, until: float) -> bool:
    """Whether the plant is the controller's model. If not, an estimate may fairly be biased."""
    plant = trial.plant
    is_skewed = any(s.bias or s.drift or s.freeze or s.dropout for s in plant.sensors.values())
    has_changed = any(change.at <= until for change in as_played(trial.changes, run.fired))
    is_upset = plant.input_offset or plant.disturbances or has_changed
    has_its_values = plant.parameters == scenario.file.controller.parameters
    return scenario.plant is scenario.model and has_its_values and not (is_upset or is_skewed)


def amount(value: float, variable: Variable) -> str:
    return f"{value:.3g} {variable.unit}".rstrip()


def _during(run: Run, window: slice) -> str:
    time = run["time"]
    start, end = time[window.start], time[min(window.stop, len(time) - 1)]
    return f"between {format_duration(start)} and {format_duration(end)}"
