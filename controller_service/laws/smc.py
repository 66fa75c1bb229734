"""Gain-adaptive sliding mode on the plain output: Chen and Peng's baseline."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import sympy
from pydantic import Field

from controller_service.design.conditions import (
    NO_INTEGRAL,
    format_root,
    plant_zeros,
    require_minimum_phase,
    require_single_loop,
)
from controller_service.design.defaults import fastest_rate
from controller_service.laws.sliding_mode import ReachingLaw, ReachingTuning, SlidingMode
from controller_service.method import Command, Problem, Signals
from cstr_core.errors import UserError
from cstr_core.kernel.compiling import compile_function, traceable
from cstr_core.model.analysis import affine_parts, output_derivatives, relative_order
from cstr_core.model.model import Model


class SmcTuning(ReachingTuning):
    """The keys of `smc`."""

    surface_rate: float | None = Field(
        None,
        gt=0,
        description="Decay rate of the error on the sliding surface, for relative order 2 or more",
    )
    """Default: twice the fastest pole, at most 0.05 / T."""
    allow_unstable_zeros: bool = Field(
        False, description="Run on a non-minimum-phase output, to show that it fails"
    )


@cache
def _compiled_surface(model: Model, output: str) -> Callable[..., list[float]]:
    """A function of (x, u, p, [time]): the surface less y, its rate, and its input gain."""
    affine_parts(model)  # refuses a model that is not affine
    chain, time = output_derivatives(model, output), sympy.Dummy(real=True)
    order = len(chain) - 1
    factors = [math.comb(order - 1, k) * time**k for k in range(order)]
    lead = sympy.Add(*(c * term for c, term in zip(factors[1:], chain[1:-1], strict=True)))
    rate = sympy.Add(*(c * term for c, term in zip(factors, chain[1:], strict=True)))
    results = [lead, rate, rate.diff(model.u[0])]
    return traceable(compile_function(results, model.x, model.u, model.p, [time]))


class SmcGains(NamedTuple):
    """The numbers of `smc`."""

    surface: Callable[..., list[float]]
    reaching: ReachingLaw
    time: float  # 1 / surface_rate
    lead_time: float  # that, r - 1 times


class SmcState(NamedTuple):
    """The state of `smc`."""

    gained: float


def step(gains: SmcGains, state: SmcState, signals: Signals) -> tuple[SmcState, Command]:
    """s = (1 + D / surface_rate)^(r - 1) (y - setpoint), for the relative order r.

    That is eq. 26 with all roots at -surface_rate, scaled to the output's unit.
    """
    given = signals.estimate.x, signals.applied, signals.parameters, [gains.time]
    lead, drift, input_gain = gains.surface(*given)
    slope = signals.setpoint_rates[0]
    s = signals.outputs[0] - signals.setpoints[0] + lead - gains.lead_time * slope
    k, gained = gains.reaching.adapted(state.gained, s, signals)
    u = gains.reaching.command(k, s, drift - slope, input_gain, signals.applied[0])
    return SmcState(gained), Command([u], (s, k))


class Smc(SlidingMode[SmcTuning]):
    """A sliding-mode law on the plain output.

    With no integral, a model error leaves an offset inside the boundary layer.
    """

    tuning_type = SmcTuning

    def __init__(self, problem: Problem, tuning: SmcTuning) -> None:
        super().__init__(problem, tuning)
        require_single_loop(problem)
        model, output = problem.model, problem.outputs[0]
        surface = _compiled_surface(model, output)
        if not tuning.allow_unstable_zeros:
            try:
                require_minimum_phase(problem)
            except UserError as error:
                raise UserError(f"{error} (allow_unstable_zeros = true runs it anyway)") from None
        time = 1.0
        if (order := relative_order(model, output)) > 1:
            rate = min(2 * fastest_rate(problem), 0.05 / problem.sample_time)
            time = 1 / self._fill("surface_rate", rate)
        gain = surface(*problem.operating_point, model.nominal_parameters, [time])[2]
        self._zeros = plant_zeros(problem)
        self._prepare(gain, [*self._zeros, *[complex(-1 / time)] * (order - 1)])
        self._define(step, SmcGains(surface, self._reaching, time, (order - 1) * time))

    def _first_state(self, signals: Signals, bumpless: bool) -> SmcState:
        return SmcState(gained=0.0)

    def warnings(self) -> list[str]:
        found = super().warnings()
        if any(zero.real >= 0 for zero in self._zeros):
            found.append(
                "the zero dynamics are unstable, so control will be lost; use seom-smc for an "
                "output with an inverse response"
            )
        return [*found, NO_INTEGRAL]

    def design_figures(self) -> dict[str, object]:
        zeros = [format_root(zero) for zero in self._zeros]
        return {"zeros of the output": zeros, **super().design_figures()}
