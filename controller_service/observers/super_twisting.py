"""The super-twisting observer of Giraldo Osorio, Botero Castro and Sánchez Torres (eqs. 13-17).

A differentiator follows each measured state. The other states run on the model, driven by the
measured ones. Each parameter to estimate is solved from a measured state's balance.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from pydantic import Field

from controller_service.design.conditions import format_root
from controller_service.design.defaults import (
    Positive,
    fastest_rate,
    filled,
    rounded,
    typical_rate,
)
from controller_service.method import Estimate, Measurement, Problem, Tuning
from controller_service.observers.differentiator import explicit_step, implicit_step
from controller_service.observers.model_based import (
    ModelBased,
    RunningModel,
    Sensor,
    estimated_parameters,
    replaced,
)
from controller_service.observers.unknown_inputs import UnknownInput, hidden_poles, unknown_inputs
from cstr_core.kernel.arithmetic import are_equal, clamp, clamp_each, where, where_each
from cstr_core.kernel.compiling import traceable
from cstr_core.kernel.linear import less, plus, scaled
from cstr_core.kernel.system import ModelFunction, Vector

_LOST = 0.005  # of a span: a differentiator this far from its signal has no slope to trust


class SuperTwistingTuning(Tuning):
    """The keys of `super-twisting`: λ0 of eq. 14 and λ1 of eq. 15, by measured state."""

    parameters: list[str] = Field(default_factory=list, description="Parameters to estimate")
    value_gains: dict[str, Positive] | None = Field(
        None, description="Gain that pulls the estimate towards the measurement"
    )
    """λ0. Default: 1.5 √λ1."""
    slope_gains: dict[str, Positive] | None = Field(
        None, description="Largest second derivative of the measurement that can be followed"
    )
    """λ1. Default: 4 × span × (the fastest pole, at most 0.1 / T)²."""
    discretisation: Literal["implicit", "explicit"] = Field(
        "implicit", description="Backward Euler, or the paper's forward Euler, which chatters"
    )
    filter_time: float | None = Field(
        None,
        ge=0,
        description="Time constant of the filter on the estimated parameters; 0 turns it off",
    )
    """Default: 0.05 / ω, at least 10 T."""
    least_effect: float = Field(
        0.02,
        gt=0,
        lt=1,
        description="A parameter is held while its effect is below this share of its usual size",
    )


class Balance(NamedTuple):
    """The equation of a measured state that one parameter is solved from (eq. 17)."""

    parameter: int
    range: tuple[float, float]
    sensor: Sensor
    rate_and_effect: ModelFunction
    least_effect: float
    largest_miss: float


class SuperTwistingGains(NamedTuple):
    """The numbers of `super-twisting`."""

    model: RunningModel
    rates: ModelFunction
    is_implicit: bool
    value_gains: Vector  # λ0, by sensor
    slope_gains: Vector  # λ1, by sensor
    places: Sequence[int]  # of the estimated parameters
    balances: list[Balance]
    filter_time: float
    sample_time: float


class SuperTwistingState(NamedTuple):
    """z0 with the unmeasured states, z1, the last sample, the parameters, and 1 if one was held."""

    x: Vector
    slopes: Vector
    measured: Vector
    applied: Vector
    parameters: Vector
    uncertain: float


def step(
    gains: SuperTwistingGains, state: SuperTwistingState, measurement: Measurement
) -> tuple[SuperTwistingState, Estimate]:
    # With no time passed there is no slope to find, and the state is kept.
    moves = measurement.dt > 0
    p = replaced(measurement.parameters, gains.places, state.parameters)
    dt = where(moves, measurement.dt, gains.sample_time)
    new = _advanced(gains, state, measurement._replace(dt=dt, parameters=p))
    x, slopes, measured, applied, parameters = (
        where_each(moves, now, before) for now, before in zip(new[:5], state[:5], strict=True)
    )
    uncertain = where(moves, new.uncertain, state.uncertain)
    after = SuperTwistingState(x, slopes, measured, applied, parameters, uncertain)
    return after, Estimate(x, parameters, uncertain=uncertain > 0)


def _advanced(
    gains: SuperTwistingGains, state: SuperTwistingState, measurement: Measurement
) -> SuperTwistingState:
    x, slopes = gains.model.predicted(state.x, measurement), _slopes(gains, state, measurement)
    differentiate = implicit_step if gains.is_implicit else explicit_step
    y = measurement.measured if gains.is_implicit else state.measured
    for (place, i), value_gain, slope_gain in zip(
        gains.model.sensors, gains.value_gains, gains.slope_gains, strict=True
    ):
        x[i], slopes[i] = differentiate(
            state.x[i], slopes[i], y[place], value_gain, slope_gain, measurement.dt
        )
    x = clamp_each(x, gains.model.ranges)
    p, uncertain = _solved(gains, state.x, x, slopes, measurement)
    estimates = [p[place] for place in gains.places]
    return SuperTwistingState(
        x, slopes, measurement.measured, measurement.applied, estimates, uncertain
    )


def _slopes(
    gains: SuperTwistingGains, state: SuperTwistingState, measurement: Measurement
) -> list[float]:
    """The last slopes, plus the jump that the model expects from a change of the inputs.

    Otherwise the parameters' estimates would be wrong until the differentiator caught up.
    """
    new, old = (
        gains.rates(state.x, u, measurement.parameters)
        for u in (measurement.applied, state.applied)
    )
    return where_each(
        are_equal(measurement.applied, state.applied),
        state.slopes,
        less(plus(state.slopes, new), old),
    )


def _solved(
    gains: SuperTwistingGains, before: Vector, x: Vector, slopes: Vector, measurement: Measurement
) -> tuple[Vector, float]:
    """The parameters, moved towards what the slopes say; and 1 if one had to be held."""
    p, uncertain = [*measurement.parameters], 0.0
    share = measurement.dt / (gains.filter_time + measurement.dt)
    # A slope is the mean over the last sample, so it belongs to that sample's middle.
    middle = scaled(plus(before, x), 0.5)
    for balance in gains.balances:
        (place, i), j = balance.sensor, balance.parameter
        rate, effect = balance.rate_and_effect(middle, measurement.applied, p)
        is_lost = abs(x[i] - measurement.measured[place]) > balance.largest_miss
        is_held = is_lost | (abs(effect) < balance.least_effect)
        moved = p[j] + share * (slopes[i] - rate) / where(is_held, 1.0, effect)
        p[j] = where(is_held, p[j], clamp(moved, *balance.range))
        uncertain = where(is_held, 1.0, uncertain)
    return p, uncertain


class SuperTwisting(ModelBased[SuperTwistingTuning]):
    """A super-twisting observer of states and parameters (Giraldo Osorio et al., eqs. 13-17)."""

    tuning_type = SuperTwistingTuning

    def __init__(self, problem: Problem, tuning: SuperTwistingTuning) -> None:
        super().__init__(problem, tuning)
        model, names = problem.model, tuning.parameters
        self.extras = estimated_parameters(model, names)
        self._places = [model.parameter_index[name] for name in names]
        self._unknowns = unknown_inputs(problem, names)
        self._hidden_poles = hidden_poles(problem, self._unknowns)

        fastest = min(fastest_rate(problem), 0.1 / problem.sample_time)
        slope_gains = filled(
            "slope_gains",
            tuning.slope_gains,
            {name: rounded(4 * model.variables[name].span * fastest**2) for name in self._sensors},
        )
        value_gains = filled(
            "value_gains",
            tuning.value_gains,
            {name: rounded(1.5 * math.sqrt(gain)) for name, gain in slope_gains.items()},
        )
        usual_filter = rounded(max(0.05 / typical_rate(problem), 10 * problem.sample_time))
        filter_time = usual_filter if tuning.filter_time is None else tuning.filter_time
        derived = {"value_gains": value_gains, "slope_gains": slope_gains}
        self.tuning = tuning.model_copy(update=derived | {"filter_time": filter_time})
        self._gains = SuperTwistingGains(
            self._model,
            traceable(model.rates),
            tuning.discretisation == "implicit",
            [value_gains[name] for name in self._sensors],
            [slope_gains[name] for name in self._sensors],
            self._places,
            [self._balance(unknown) for unknown in self._unknowns],
            filter_time,
            problem.sample_time,
        )
        self._define(step, self._gains)

    def _balance(self, unknown: UnknownInput) -> Balance:
        model = self.problem.model
        return Balance(
            model.parameter_index[unknown.parameter],
            model.variables[unknown.parameter].range,
            Sensor(*self._sensors[unknown.state]),
            unknown.rate_and_effect,
            self.tuning.least_effect * unknown.usual_effect,
            _LOST * model.variables[unknown.state].span,
        )

    def _first_state(self, x: Vector, measurement: Measurement) -> SuperTwistingState:
        return SuperTwistingState(
            list(x),
            traceable(self.problem.model.rates)(x, measurement.applied, measurement.parameters),
            list(measurement.measured),
            list(measurement.applied),
            [measurement.parameters[place] for place in self._places],
            uncertain=float(bool(self._unknowns)),
        )

    def _by_sensor(self) -> Iterator[tuple[str, float, float]]:
        return zip(self._sensors, self._gains.value_gains, self._gains.slope_gains, strict=True)

    def warnings(self) -> list[str]:
        variables, sample_time = self.problem.model.variables, self.problem.sample_time
        return [
            "the sample time is too long for these gains with the explicit step, so the estimate "
            f"of {name} will chatter; leave out discretisation to use the implicit step, shorten "
            "controller.sample_time, or lower value_gains and slope_gains"
            for name, value_gain, slope_gain in self._by_sensor()
            if not self._gains.is_implicit
            and max(slope_gain, value_gain**2 / 4) * sample_time**2
            > 0.2 * _LOST * variables[name].span
        ]

    def design_figures(self) -> dict[str, object]:
        gains = {f"{name}: value gain, slope gain": pair for name, *pair in self._by_sensor()}
        sources = {f"{u.parameter} is read from": u.state for u in self._unknowns}
        poles = [format_root(pole) for pole in self._hidden_poles]
        return {**gains, **sources, "poles of the unmeasured states' errors": poles}
