"""The finite-time observer of Zhao, Zhu and Dubbeldam (eqs. 7 and 8).

Each measured state slides on its measurement. The average of its injection is then the model's
error in that state's rate, which gives away the error of the unmeasured state in its equation.
That state slides on this error in turn.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from pydantic import Field

from controller_service.design.conditions import measured_states
from controller_service.design.defaults import NotNegative, Positive, filled, rounded, typical_rate
from controller_service.design.observer_gains import model_error
from controller_service.design.switching import smooth_sign
from controller_service.method import Estimate, Measurement, Problem, Tuning
from controller_service.observers.model_based import ModelBased, RunningModel
from cstr_core.errors import UserError
from cstr_core.kernel.compiling import traceable
from cstr_core.kernel.system import ModelFunction, Vector
from cstr_core.model.model import Model

_FAINT = 0.02  # of the coupling at the operating point: below it the correction fades out


class FiniteTimeTuning(Tuning):
    """The keys of `finite-time`: α1 and α2 of eq. 7, and δ of the smoothed sign, by state."""

    injection_gains: dict[str, Positive] | None = Field(
        None, description="Largest correction of each state's rate of change"
    )
    """α. Default: from the model."""
    boundary_layers: dict[str, NotNegative] | None = Field(
        None, description="Width of each state's smoothed sign; 0 gives the plain sign"
    )
    """δ. Default: from α and T."""
    filter_time: float | None = Field(
        None, gt=0, description="Time constant of the filter that averages the correction"
    )
    """Default: 0.0075 / ω, at least T."""


@cache
def _couplings(model: Model, pairs: tuple[tuple[int, int], ...]) -> ModelFunction:
    slopes = [model.nominal_equations[seen].diff(model.x[i]) for i, seen in pairs]
    return traceable(model.compile(slopes))


def _pairs(problem: Problem) -> tuple[tuple[int, int], ...]:
    """Each unmeasured state, with a measured one whose equation holds no other such state."""
    model, a = problem.model, problem.linearisation.a
    measured = [model.state_index[name] for name in measured_states(problem)]
    hidden = [i for i in range(len(model.states)) if i not in measured]
    pairs = []
    for i in hidden:
        others = [model.x[other] for other in hidden if other != i]
        seen = [m for m in measured if a[m, i] and not model.nominal_equations[m].has(*others)]
        if not seen:
            raise UserError(
                f"{model.states[i].name} cannot be estimated: this observer needs a measured state "
                f"in whose equation {model.states[i].name} is the only unmeasured state; add a "
                "sensor to plant.measured"
            )
        pairs.append((i, max(seen, key=lambda m: abs(a[m, i]) / model.states[m].span)))
    return tuple(pairs)


class FiniteTimeGains(NamedTuple):
    """The numbers of `finite-time`."""

    model: RunningModel
    gains: Vector  # α, by state
    boundary_layers: Vector  # δ, by state
    filter_time: float
    pairs: Sequence[tuple[int, int]]  # each unmeasured state, and the measured one that shows it
    couplings: ModelFunction  # for each pair, the derivative of the second's rate by the first
    floors: Vector  # the squared coupling below which a pair's correction fades out

    def injection(self, state: int, error: float) -> float:
        return self.gains[state] * smooth_sign(error, self.boundary_layers[state])


class FiniteTimeState(NamedTuple):
    """The estimate, the injections that are held over the next sample, and each pair's average."""

    x: Vector
    rates: Vector
    averages: Vector


def step(
    gains: FiniteTimeGains, state: FiniteTimeState, measurement: Measurement
) -> tuple[FiniteTimeState, Estimate]:
    model, dt = gains.model, measurement.dt
    x = model.corrected(model.predicted(state.x, measurement), state.rates, dt)
    rates = [0.0] * len(x)
    for place, i in model.sensors:
        rates[i] = gains.injection(i, measurement.measured[place] - x[i])
    couplings = gains.couplings(x, measurement.applied, measurement.parameters)
    averages = []
    for (i, seen), average, coupling, floor in zip(
        gains.pairs, state.averages, couplings, gains.floors, strict=True
    ):
        average += dt / (gains.filter_time + dt) * (state.rates[seen] - average)
        averages.append(average)
        rates[i] = gains.injection(i, average * coupling / (coupling * coupling + floor))
    return FiniteTimeState(x, rates, averages), Estimate(x, rates=rates)


class FiniteTime(ModelBased[FiniteTimeTuning]):
    """A finite-time sliding observer (Zhao, Zhu and Dubbeldam, 2015, eqs. 7 and 8)."""

    tuning_type = FiniteTimeTuning

    def __init__(self, problem: Problem, tuning: FiniteTimeTuning) -> None:
        super().__init__(problem, tuning)
        states, a, rate = problem.model.states, problem.linearisation.a, typical_rate(problem)
        self._pairs = _pairs(problem)

        defaults = [0.1 * state.span * rate for state in states]
        for name, (_, i) in self._sensors.items():
            defaults[i] = max(defaults[i], 2 * model_error(problem, name))
        bandwidths = [min(40 * rate, 0.3 / problem.sample_time)] * len(states)
        filter_time = tuning.filter_time or rounded(0.3 / bandwidths[0])
        for i, seen in self._pairs:
            # Sliding needs an injection above what a quarter span of error does to the rate.
            defaults[seen] = max(defaults[seen], 0.25 * states[i].span * abs(float(a[seen, i])))
            defaults[i] *= 2.5
            bandwidths[i] /= 5  # it waits on the measured state and on the filter
        gains = filled(
            "injection_gains",
            tuning.injection_gains,
            {state.name: rounded(gain) for state, gain in zip(states, defaults, strict=True)},
        )
        layers = filled(
            "boundary_layers",
            tuning.boundary_layers,
            {name: rounded(gains[name] / b) for name, b in zip(gains, bandwidths, strict=True)},
        )
        self.tuning = FiniteTimeTuning(
            injection_gains=gains, boundary_layers=layers, filter_time=filter_time
        )
        self._gains, self._layers = list(gains.values()), list(layers.values())
        self._filter_time = filter_time
        self._define(
            step,
            FiniteTimeGains(
                self._model,
                self._gains,
                self._layers,
                filter_time,
                self._pairs,
                _couplings(problem.model, self._pairs),
                floors=[float(_FAINT * a[seen, i]) ** 2 for i, seen in self._pairs],
            ),
        )

    def _first_state(self, x: Vector, measurement: Measurement) -> FiniteTimeState:
        return FiniteTimeState(list(x), [0.0] * len(x), [0.0] * len(self._pairs))

    def warnings(self) -> list[str]:
        sample_time = self.problem.sample_time
        return [
            f"the sample time is {gain * sample_time / layer:.3g} times too long for the gain on "
            f"{state.name}, so its estimate will chatter; shorten controller.sample_time, or widen "
            f"boundary_layers.{state.name}"
            for state, gain, layer in zip(
                self.problem.model.states, self._gains, self._layers, strict=True
            )
            if 0 < layer <= gain * sample_time
        ]

    def design_figures(self) -> dict[str, object]:
        names = list(self.problem.model.state_index)
        return {
            f"injection_gains ({', '.join(names)})": self._gains,
            "boundary_layers": self._layers,
            "filter_time": self._filter_time,
        } | {f"{names[i]} is read from": names[seen] for i, seen in self._pairs}
