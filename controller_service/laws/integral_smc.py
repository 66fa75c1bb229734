"""Integral sliding mode, terminal or not (Zhao, Zhu and Dubbeldam, eqs. 19-24 and 35-42).

With dy/dt = f + g u and e = y - r, the sliding variable is s = e + λ ∫φ(e) dt, and

    u = (dr/dt - f - the observer's correction - λ φ(e)) / g - K sign(g) sw(s).

The three laws differ in φ alone. A disturbance of dy/dt above K |g| drives s away from the
surface, and the paper's law then keeps an offset or pushes the wrong way. To prevent that, we also
feed back the part of s that lies beyond ten boundary layers.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Literal, NamedTuple, TypeVar

from pydantic import Field

from controller_service.design.conditions import (
    format_root,
    plant_zeros,
    require_minimum_phase,
    require_relative_order,
    require_single_loop,
)
from controller_service.design.defaults import rounded, typical_rate
from controller_service.design.switching import smooth_sign
from controller_service.method import Command, Problem, Signals, Tuning
from controller_service.traced import TracedLaw
from cstr_core.errors import UserError
from cstr_core.kernel.arithmetic import clamp, copysign, minimum, power, quotient, where
from cstr_core.kernel.compiling import traceable
from cstr_core.kernel.linear import dot
from cstr_core.kernel.system import ModelFunction
from cstr_core.model.analysis import gradients_function, output_derivatives, values_function
from cstr_core.model.model import Model
from cstr_core.model.variables import Variable

_TYPICAL_ERROR = 0.05  # of the output's span: default gains close it in one time constant
_QUIET_STEP = 0.2  # the default loop gain of one sample, inside the boundary layer
_LONGEST_INTEGRATION = 10  # samples
_FURTHEST = 10  # boundary layers from the surface
_SLACK = 0.05  # of K


class IntegralSmcTuning(Tuning):
    """The keys of `sitsmc` and `ismc`: λ of eq. 19, K of eq. 23, and δ of z / (|z| + δ)."""

    convergence_gain: float | None = Field(
        None, gt=0, description="How fast the error falls on the sliding surface"
    )
    """λ. Default: 2 ω E / φ(E), or less if T is long."""
    switching_gain: float | None = Field(
        None, gt=0, description="Size of the switching term, in the input's unit"
    )
    """K. Default: 4 ω E / |g|, at most a quarter of the input's range."""
    boundary_layer: float | None = Field(
        None,
        ge=0,
        description="Width of the smoothed sign, in the output's unit; with 0 the input chatters",
    )
    """δ. Default: 0.1 E, or 5 K |g| T if that is more."""
    feedback: Literal["measurement", "estimate"] = Field(
        "measurement", description="The signal that is controlled; the paper controls the estimate"
    )


class FitsmcTuning(IntegralSmcTuning):
    """The keys of `fitsmc`. The exponent is q/p of eq. 35."""

    exponent: float = Field(7 / 11, gt=0, le=1, description="Exponent of the error in the integral")
    """q/p. Default: 7/11."""


IntegralTuningT = TypeVar("IntegralTuningT", bound=IntegralSmcTuning)


@cache
def _drift_and_gain(model: Model, output: str) -> ModelFunction:
    equation, u = output_derivatives(model, output)[1], model.u[0]
    if equation.diff(u).has(u):
        raise UserError(
            f"the equation of {output} is not affine in {model.inputs[0].name}: this law needs the "
            "form f(x) + g(x) u"
        )
    return traceable(model.compile([equation.xreplace({u: 0}), equation.diff(u)]))


class Surface(NamedTuple):
    """φ(e), which is `form` with the width δ of its smoothed sign and the power q/p."""

    form: Callable[["Surface", float], float]
    boundary_layer: float
    exponent: float

    def shape(self, error: float) -> float:
        return self.form(self, error)


def _sign_form(surface: Surface, error: float) -> float:
    return smooth_sign(error, surface.boundary_layer)


def _fraction_form(surface: Surface, error: float) -> float:
    return power(abs(error), surface.exponent) * smooth_sign(error, surface.boundary_layer)


def _linear_form(surface: Surface, error: float) -> float:
    return error


class IntegralSmcGains(NamedTuple):
    """The numbers of the three laws."""

    drift_and_gain: ModelFunction  # f and g
    output: ModelFunction  # y
    gradient: ModelFunction  # of y
    follows_estimate: bool
    surface: Surface
    convergence_gain: float  # λ
    switching_gain: float  # K
    furthest: float  # that s gets from the surface on K alone
    rescue_rate: float  # on what is beyond that; with 0, s stops there
    longest_step: float

    def error(self, signals: Signals) -> float:
        given = signals.estimate.x, signals.applied, signals.parameters
        (y,) = self.output(*given) if self.follows_estimate else signals.outputs
        return y - signals.setpoints[0]


class IntegralSmcState(NamedTuple):
    """s, and the error and the reference at the last sample."""

    sliding: float
    error: float
    setpoint: float
    rate: float


def step(
    gains: IntegralSmcGains, state: IntegralSmcState, signals: Signals
) -> tuple[IntegralSmcState, Command]:
    estimate, e, reference_rate = signals.estimate, gains.error(signals), signals.setpoint_rates[0]
    given = estimate.x, signals.applied, signals.parameters
    f, g = gains.drift_and_gain(*given)
    dt = minimum(signals.dt, gains.longest_step)
    change = e - state.error + gains.convergence_gain * gains.surface.shape(state.error) * dt
    s = _without_windup(gains, state.sliding, change + _setpoint_step(state, signals), g, signals)

    correction = dot(gains.gradient(*given), estimate.rates) if estimate.rates else 0.0
    wanted = reference_rate - gains.convergence_gain * gains.surface.shape(e)
    wanted -= gains.rescue_rate * (s - clamp(s, -gains.furthest, gains.furthest))
    switching = copysign(gains.switching_gain, g) * smooth_sign(s, gains.surface.boundary_layer)
    u = quotient(wanted - f - correction, g) - switching
    u = where(g != 0, u, signals.applied[0])  # no input would make a difference
    return IntegralSmcState(s, e, signals.setpoints[0], reference_rate), Command([u], [s])


def _setpoint_step(state: IntegralSmcState, signals: Signals) -> float:
    """A step of the setpoint is a new start, so the surface steps with it."""
    glide = 0.5 * (state.rate + signals.setpoint_rates[0]) * signals.dt
    return signals.setpoints[0] - state.setpoint - glide


def _without_windup(
    gains: IntegralSmcGains, s: float, change: float, g: float, signals: Signals
) -> float:
    """Against a limit the surface moves with the error, so nothing is left to unwind."""
    moved = where(
        gains.rescue_rate > 0, s + change, clamp(s + change, -gains.furthest, gains.furthest)
    )
    # Far from it, s goes a little into the limit, or the input would flutter there.
    slack = where(abs(s) > gains.furthest, _SLACK * gains.switching_gain, 0.0)
    clipped = signals.clipped[0] - clamp(signals.clipped[0], -slack, slack)
    return where(change * g * clipped <= 0, moved, s)


class _IntegralSmc(TracedLaw[IntegralTuningT]):
    """An integral sliding-mode law (Zhao, Zhu and Dubbeldam, 2015)."""

    def __init__(self, problem: Problem, tuning: IntegralTuningT) -> None:
        super().__init__(problem, tuning)
        require_single_loop(problem)
        require_relative_order(problem, 1)
        require_minimum_phase(problem)
        model, sample_time = problem.model, problem.sample_time
        output = model.variables[problem.outputs[0]]
        drift_and_gain = _drift_and_gain(model, output.name)
        way = [problem] if problem.has_first_defaults else problem.along_the_way
        input_gains = [abs(float(at.output_matrix[0] @ at.linearisation.b[:, 0])) for at in way]
        self._input_gain = max(input_gains)
        if not input_gains[0]:
            raise UserError(
                f"{model.inputs[0].name} has no direct effect on {output.name} at the setpoint; "
                "choose another setpoint"
            )

        (low, high), rate = problem.limits[0], typical_rate(problem)
        error = _TYPICAL_ERROR * output.span
        self._switching = tuning.switching_gain or rounded(
            min(0.25 * (high - low), 4 * rate * error / self._input_gain)
        )
        quiet = rounded(max(0.1 * error, self._reaching_step() / _QUIET_STEP))
        self._layer = quiet if tuning.boundary_layer is None else tuning.boundary_layer
        surface = self._surface(self._layer)
        self._shape = surface.shape
        self._convergence = tuning.convergence_gain or rounded(
            min(2 * rate * error / self._shape(error), self._quiet_convergence(quiet) / sample_time)
        )
        derived = {
            "convergence_gain": self._convergence,
            "switching_gain": self._switching,
            "boundary_layer": self._layer,
        }
        self.tuning = tuning.model_copy(update=derived)
        self.diagnostics = [Variable("sliding_variable", output.unit, "Sliding variable")]
        self._gains = IntegralSmcGains(
            drift_and_gain,
            values_function(model, problem.outputs),
            traceable(gradients_function(model, (output.name,))),
            tuning.feedback == "estimate",
            surface,
            self._convergence,
            self._switching,
            # Further out the switching term has no more to give.
            furthest=_FURTHEST * max(self._layer, quiet),
            rescue_rate=0.0 if problem.has_first_defaults else min(4 * rate, 0.05 / sample_time),
            longest_step=_LONGEST_INTEGRATION * sample_time,
        )
        self._define(step, self._gains)

    @abstractmethod
    def _surface(self, boundary_layer: float) -> Surface: ...

    def _reaching_step(self) -> float:
        """How far the switching term moves s in one sample."""
        return self._switching * self._input_gain * self.problem.sample_time

    def _quiet_convergence(self, layer: float) -> float:
        return 0.5 * _QUIET_STEP * layer / self._shape(layer)

    def _first_state(self, signals: Signals, bumpless: bool) -> IntegralSmcState:
        # Every start is on the surface: the integral begins at -e / λ.
        error = self._gains.error(signals)
        return IntegralSmcState(0.0, error, signals.setpoints[0], signals.setpoint_rates[0])

    def warnings(self) -> list[str]:
        if not self._layer:
            return [
                "boundary_layer is 0, so the input chatters at every sample; give it a positive "
                "value, or leave it out for the default"
            ]
        near = 0.01 * self._layer
        excess = max(
            self._reaching_step() / self._layer,
            self._convergence * self._shape(near) / near * self.problem.sample_time,
        )
        if excess < 1:
            return []
        return [
            f"the sample time is {excess:.3g} times too long for these gains, so the input will "
            "chatter; shorten controller.sample_time, lower switching_gain and convergence_gain, "
            "or widen boundary_layer"
        ]

    def design_figures(self) -> dict[str, object]:
        return {
            "convergence_gain": self._convergence,
            "switching_gain": self._switching,
            "boundary_layer": self._layer,
            "largest disturbance of the output's rate": self._switching * self._input_gain,
            "poles of the zero dynamics": [format_root(z) for z in plant_zeros(self.problem)],
        }


class Sitsmc(_IntegralSmc[IntegralSmcTuning]):
    """The sign integral terminal law: the error falls at a constant rate, to zero in |e| / λ."""

    tuning_type = IntegralSmcTuning

    def _surface(self, boundary_layer: float) -> Surface:
        return Surface(_sign_form, boundary_layer, 0.0)


class Fitsmc(_IntegralSmc[FitsmcTuning]):
    """The fraction integral terminal law.

    The error reaches zero in |e|^(1 - q/p) / (λ (1 - q/p)).
    """

    tuning_type = FitsmcTuning

    def _surface(self, boundary_layer: float) -> Surface:
        return Surface(_fraction_form, boundary_layer, self.tuning.exponent)


class Ismc(_IntegralSmc[IntegralSmcTuning]):
    """The linear integral law: the error decays with the time constant 1 / λ."""

    tuning_type = IntegralSmcTuning

    def _surface(self, boundary_layer: float) -> Surface:
        return Surface(_linear_form, boundary_layer, 1.0)
