"""The first-order sliding observer: the super-twisting observer's baseline.

Eq. 7 of Giraldo Osorio, Botero Castro and Sánchez Torres: dx/dt = f(x, u) + K sign(y - ŷ). It
takes every error of the model for an error of the states, so a wrong parameter biases them.
"""

from typing import NamedTuple

from pydantic import Field

from controller_service.design.conditions import format_root, require_observable
from controller_service.design.defaults import rounded, typical_rate
from controller_service.design.observer_gains import (
    model_error,
    sliding_gains,
    sliding_poles,
    unmeasured_indices,
)
from controller_service.method import Estimate, Measurement, Problem, State, Tuning
from controller_service.observers.model_based import ModelBased, RunningModel, Sensor
from cstr_core.errors import require_known
from cstr_core.kernel.arithmetic import quotient, sign
from cstr_core.kernel.linear import less, plus, scaled
from cstr_core.kernel.system import Vector

_NOTICEABLE_CHATTER = 0.01  # of a state's span
_MARGIN = 2.0
_AVERAGED_SAMPLES = 20


class FirstOrderTuning(Tuning):
    """The keys of `first-order`.

    The paper prints no K. Its measured entry is given, and pole placement gives the rest.
    """

    sensor: str | None = Field(
        None, description="The measured state that corrects the unmeasured ones"
    )
    """Default: the first measured state."""
    switching_gain: float | None = Field(
        None,
        gt=0,
        description="The sensor's entry of K, which must exceed the model error in its equation",
    )
    """Default: from the model."""
    convergence_rate: float | None = Field(
        None, gt=0, description="Decay rate of the errors in the unmeasured states"
    )
    """Default: 2 ω."""


class FirstOrderGains(NamedTuple):
    """The numbers of `first-order`."""

    model: RunningModel
    sensor: Sensor
    gains: Vector  # K, by state
    others: list[tuple[Sensor, float]]  # each further sensor, and its own gain
    averaging_time: float


class FirstOrderState(NamedTuple):
    """The estimate, and the correction that is held over the next sample, and its average."""

    x: Vector
    rates: Vector
    averages: Vector


def step(
    gains: FirstOrderGains, state: FirstOrderState, measurement: Measurement
) -> tuple[FirstOrderState, Estimate]:
    model, y = gains.model, measurement.measured
    x = model.corrected(model.predicted(state.x, measurement), state.rates, measurement.dt)
    rates = scaled(gains.gains, sign(y[gains.sensor.place] - x[gains.sensor.state]))
    for sensor, gain in gains.others:
        rates[sensor.state] = gain * sign(y[sensor.place] - x[sensor.state])
    # A law that cancels the correction wants its average, and would pass on the switching.
    kept = quotient(gains.averaging_time, gains.averaging_time + measurement.dt)
    averages = plus(rates, scaled(less(state.averages, rates), kept))
    return FirstOrderState(x, rates, averages), Estimate(x, rates=averages)


def _robust_gain(problem: Problem, state: str, reach: float) -> float:
    """Enough for a wrong parameter, short of chatter. A gain of 1 moves a state `reach` spans."""
    quiet = 0.4 * _NOTICEABLE_CHATTER / (reach * problem.sample_time)
    return min(_MARGIN * model_error(problem, state), quiet)


class FirstOrder(ModelBased[FirstOrderTuning]):
    """A first-order sliding observer.

    Any further measured state slides on its own measurement, and corrects no other.
    """

    tuning_type = FirstOrderTuning

    def __init__(self, problem: Problem, tuning: FirstOrderTuning) -> None:
        super().__init__(problem, tuning)
        require_observable(problem)
        model, rate = problem.model, typical_rate(problem)
        sensor = tuning.sensor or next(iter(self._sensors))
        require_known("sensor", "measured state", [sensor], self._sensors)
        span = model.variables[sensor].span
        convergence = tuning.convergence_rate or rounded(2 * rate)
        poles = [-convergence] * len(unmeasured_indices(problem))
        ratios = sliding_gains(problem, sensor, 1.0, poles)
        # In one time constant, no state is pushed further than half its span.
        widest = max(abs(r) / state.span for r, state in zip(ratios, model.states, strict=True))
        switching = tuning.switching_gain or rounded(
            max(rate * min(0.05 * span, 0.5 / widest), _robust_gain(problem, sensor, widest))
        )
        self.tuning = FirstOrderTuning(
            sensor=sensor, switching_gain=switching, convergence_rate=convergence
        )
        self._sensor = sensor
        self._gains = [switching * ratio for ratio in ratios]
        others = [
            (
                Sensor(place, i),
                max(
                    switching * model.states[i].span / span,
                    _robust_gain(problem, name, 1 / model.states[i].span),
                ),
            )
            for name, (place, i) in self._sensors.items()
            if name != sensor
        ]
        own = Sensor(*self._sensors[sensor])
        averaging = 0.0 if problem.has_first_defaults else _AVERAGED_SAMPLES * problem.sample_time
        self._define(step, FirstOrderGains(self._model, own, self._gains, others, averaging))

    def _first_state(self, x: Vector, measurement: Measurement) -> FirstOrderState:
        return FirstOrderState(list(x), [0.0] * len(x), [0.0] * len(x))

    def completed(self, state: State) -> State:
        return {"averages": [0.0] * len(state["x"])} | state

    def warnings(self) -> list[str]:
        return [
            f"the estimate of {state.name} will chatter by {jump:.3g} {state.unit}".rstrip()
            + "; shorten controller.sample_time, or lower switching_gain or convergence_rate"
            for state, gain in zip(self.problem.model.states, self._gains, strict=True)
            if (jump := abs(gain) * self.problem.sample_time) > _NOTICEABLE_CHATTER * state.span
        ]

    def design_figures(self) -> dict[str, object]:
        poles = sliding_poles(self.problem, self._sensor, self._gains)
        return {
            f"gains ({', '.join(self.problem.model.state_index)})": self._gains,
            "sliding poles": [format_root(pole) for pole in poles],
        }
