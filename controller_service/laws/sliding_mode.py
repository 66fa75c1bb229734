"""What Chen and Peng's sliding-mode laws share: the gain-adaptive reaching law, eqs. 25-30."""

import math
from typing import NamedTuple, TypeVar

from pydantic import Field

from controller_service.design.defaults import fastest_rate, rounded
from controller_service.method import Signals, Tuning
from controller_service.traced import TracedLaw
from cstr_core.errors import UserError
from cstr_core.formats.durations import format_duration
from cstr_core.kernel.arithmetic import maximum, minimum, where
from cstr_core.model.variables import Variable

_LAYER_SHARE = 0.025  # of the output's span
_LEAST_INPUT_GAIN = 0.05  # of the design's


class ReachingTuning(Tuning):
    """The keys of the reaching law."""

    boundary_layer: float | None = Field(
        None, gt=0, description="Size of the sliding variable at which the switching term saturates"
    )
    """β. Default: 2.5 % of the output's span."""
    uncertainty_bound: float | None = Field(
        None, ge=0, description="Bound on the model error in the sliding variable's rate of change"
    )
    """f_max. Default: R β b_min."""
    uncertainty_growth: float | None = Field(
        None,
        ge=0,
        description="Growth of the model error's bound with the sliding variable, per time unit",
    )
    """c. Default: 0.01 R b_min."""
    least_gain_ratio: float = Field(
        0.3,
        gt=0,
        le=1,
        description="Smallest expected ratio of the plant's input gain to the model's",
    )
    """b_min."""
    initial_gain: float | None = Field(
        None, ge=0, description="Initial value of the adaptive gain, per time unit"
    )
    """k(0). Default: 0.01 R."""
    adaptation_rate: float | None = Field(
        None, ge=0, description="How fast the adaptive gain grows"
    )
    """γ. Default: (0.01 R / β)²."""
    dead_zone: float | None = Field(
        None,
        ge=0,
        description="The adaptive gain grows only while the sliding variable exceeds this",
    )
    """Default: β."""
    max_gain: float | None = Field(
        None, ge=0, description="Upper limit of the adaptive gain, per time unit"
    )
    """Default: R."""


ReachingT = TypeVar("ReachingT", bound=ReachingTuning)


class ReachingLaw(NamedTuple):
    """The law that makes a sliding variable s obey eqs. 25-30:

        ds/dt = -k s - sat(s / β) (f_max + c |s|) / b_min,    dk/dt = γ s².

    The paper fixes c at 1 per time unit.
    """

    boundary_layer: float  # β
    uncertainty_bound: float  # f_max
    uncertainty_growth: float  # c
    least_gain_ratio: float  # b_min
    initial_gain: float  # k(0)
    adaptation_rate: float  # γ
    dead_zone: float
    max_gain: float
    direction: float  # the sign of the input's gain on s, at the setpoint
    least_input_gain: float

    def adapted(self, gained: float, s: float, signals: Signals) -> tuple[float, float]:
        """k, and what it has gained by now. A state holds that, so a new k(0) counts at once.

        k does not grow in the dead zone, at its ceiling, and while the input is limited.
        """
        grows = (abs(s) > self.dead_zone) & (signals.clipped[0] == 0)
        gained = where(grows, gained + self.adaptation_rate * abs(s) * abs(s) * signals.dt, gained)
        k = self.initial_gain + gained
        at_ceiling = self.max_gain - self.initial_gain
        return minimum(k, self.max_gain), where(k > self.max_gain, at_ceiling, gained)

    def command(self, k: float, s: float, drift: float, input_gain: float, applied: float) -> float:
        """The input. `drift` is ds/dt under the input that is `applied`."""
        saturated = s / maximum(self.boundary_layer, abs(s))
        bound = self.uncertainty_bound + self.uncertainty_growth * abs(s)
        wanted = -k * s - saturated * bound / self.least_gain_ratio
        return applied + (wanted - drift) / self._usable(input_gain)

    def _usable(self, input_gain: float) -> float:
        """Where the input's gain fades or turns round, push on in the design's direction."""
        return maximum(input_gain * self.direction, self.least_input_gain) * self.direction


class SlidingMode(TracedLaw[ReachingT]):
    """A gain-adaptive sliding-mode law (Chen and Peng), with the design of its reaching law."""

    def _prepare(self, input_gain: float, zeros: list[complex]) -> None:
        """Fill in the tuning, given the sliding variable's input gain and zeros at the setpoint."""
        problem, given = self.problem, self.tuning
        if not input_gain:
            raise UserError(
                f"{problem.model.inputs[0].name} has no effect on {problem.outputs[0]} at the "
                "setpoint; choose another setpoint"
            )
        self._fastest = max([fastest_rate(problem), *map(abs, zeros)])
        rate = min(5 * self._fastest, 0.2 / problem.sample_time)
        output, ratio = problem.model.variables[problem.outputs[0]], given.least_gain_ratio
        layer = self._fill("boundary_layer", _LAYER_SHARE * output.span)
        initial_gain = self._fill("initial_gain", 0.01 * rate)
        self._reaching = law = ReachingLaw(
            boundary_layer=layer,
            uncertainty_bound=self._fill("uncertainty_bound", rate * layer * ratio),
            uncertainty_growth=self._fill("uncertainty_growth", 0.01 * rate * ratio),
            least_gain_ratio=ratio,
            initial_gain=initial_gain,
            adaptation_rate=self._fill("adaptation_rate", (0.01 * rate / layer) ** 2),
            dead_zone=self._fill("dead_zone", layer),
            max_gain=self._fill("max_gain", max(rate, 2 * initial_gain)),
            direction=math.copysign(1.0, input_gain),
            least_input_gain=_LEAST_INPUT_GAIN * abs(input_gain),
        )
        if law.max_gain < initial_gain:
            raise UserError(
                f"max_gain ({law.max_gain:g}) must not be below initial_gain ({initial_gain:g})"
            )
        self._layer_rate = initial_gain + law.uncertainty_bound / (ratio * layer)
        self.diagnostics = (
            Variable("sliding_variable", output.unit, "Distance from the sliding surface"),
            Variable("adaptive_gain", "", "Adaptive gain, per time unit"),
        )

    def _fill(self, key: str, default: float) -> float:
        """The tuning's value for `key`, which becomes `default` if there is none."""
        if getattr(self.tuning, key) is None:
            self.tuning = self.tuning.model_copy(update={key: rounded(default)})
        value: float = getattr(self.tuning, key)
        return value

    def warnings(self) -> list[str]:
        problem, law, found = self.problem, self._reaching, []
        far_rate = law.max_gain + law.uncertainty_growth / law.least_gain_ratio
        unit = problem.model.time_unit_seconds
        # Beyond 1 each correction overshoots, and with one sample of delay the loop is unstable.
        if self._layer_rate * problem.sample_time > 1:
            found.append(
                f"the boundary layer ({law.boundary_layer:g}) is too thin for this sample time, so "
                "the input may chatter; widen boundary_layer, lower uncertainty_bound or sample "
                f"every {format_duration(unit / self._layer_rate)} or faster"
            )
        elif far_rate * problem.sample_time > 1:
            found.append(
                "the sample time is too long for max_gain and uncertainty_growth, so a large error "
                "may set off an oscillation; lower them, or shorten controller.sample_time"
            )
        if self._fastest * problem.sample_time > 1:
            found.append(
                "the sample time is longer than the fastest time constant that the law has to "
                "cancel, so the loop may oscillate; sample every "
                f"{format_duration(unit / self._fastest)} or faster"
            )
        return found

    def design_figures(self) -> dict[str, object]:
        return {"rate inside the boundary layer": self._layer_rate}
