"""Chen and Peng's law as printed: the output map fades into the plain output."""

import math
from typing import NamedTuple

from pydantic import Field

from controller_service.design.conditions import NO_INTEGRAL, plant_zeros
from controller_service.laws.seom import MapSlidingMode, MapTuning, OutputMap
from controller_service.laws.sliding_mode import ReachingLaw
from controller_service.method import Command, Problem, Signals
from cstr_core.formats.durations import format_duration
from cstr_core.kernel.arithmetic import exp
from cstr_core.model.variables import Variable

_FADE_SHARE = 0.027  # of the slowest zero: the paper's 0.3 against 11.17


class SeomSmcPaperTuning(MapTuning):
    """The keys of `seom-smc-paper`."""

    fade_rate: float | None = Field(
        None, ge=0, description="How fast the map fades into the plain output, per time unit"
    )
    """λ_s. Default: 0.027 times the slowest zero."""


class FadingGains(NamedTuple):
    """The numbers of `seom-smc-paper`."""

    output_map: OutputMap
    reaching: ReachingLaw
    fade_rate: float


class FadingState(NamedTuple):
    """The state of `seom-smc-paper`. `share` is exp(-λ_s t), with t counted from entering Auto."""

    share: float
    gained: float


def step(gains: FadingGains, state: FadingState, signals: Signals) -> tuple[FadingState, Command]:
    """s = y + (y_eq - y) exp(-λ_s t) - setpoint, eq. 12."""
    x, y = signals.estimate.x, signals.outputs[0]
    mapped = gains.output_map.at(signals, None, earlier=x)
    share = state.share * exp(-gains.fade_rate * signals.dt)
    excess = mapped.output + mapped.correction - y
    s = y + share * excess - signals.setpoints[0]

    excess_rate = mapped.rate - mapped.output_rate - gains.fade_rate * excess
    drift = mapped.output_rate + share * excess_rate - signals.setpoint_rates[0]
    input_gain = mapped.output_input_gain + share * (mapped.input_gain - mapped.output_input_gain)
    k, gained = gains.reaching.adapted(state.gained, s, signals)
    u = gains.reaching.command(k, s, drift, input_gain, signals.applied[0])
    return FadingState(share, gained), Command([u], (s, k, share))


class SeomSmcPaper(MapSlidingMode[SeomSmcPaperTuning]):
    """Chen and Peng's law as printed.

    On a non-minimum-phase output the fade brings the unstable zero back, and control is lost.
    """

    tuning_type = SeomSmcPaperTuning

    def __init__(self, problem: Problem, tuning: SeomSmcPaperTuning) -> None:
        super().__init__(problem, tuning)
        slowest = min((abs(zero) for zero in self._zeros), default=self._layer_rate)
        self._fade_rate = self._fill("fade_rate", _FADE_SHARE * slowest)
        share = Variable("map_share", "", "What is left of the output map", 0.0, 1.0)
        self.diagnostics = (*self.diagnostics, share)
        self._define(step, FadingGains(self._map, self._reaching, self._fade_rate))

    def _first_state(self, signals: Signals, bumpless: bool) -> FadingState:
        return FadingState(share=1.0, gained=0.0)

    def time_to_loss(self) -> float:
        """When the blend stops being minimum phase, in the model's time unit; may be infinite."""
        zeros = plant_zeros(self.problem)
        if not self._fade_rate or (
            len(zeros) == len(self._zeros) and all(zero.real < 0 for zero in zeros)
        ):
            return math.inf
        # A zero that runs off to the left is as bad as one on the right, once the input gain is
        # too small for the sampled law to use.
        least = 0.0 if len(zeros) == len(self._zeros) else self._reaching.least_input_gain
        lost, kept = 0.0, 1.0
        for _ in range(30):
            share = (lost + kept) / 2
            blend = [share * weight for weight in self._weights]
            gain = self._placement.input_gain(blend) * self._reaching.direction
            if gain > least and self._placement.is_minimum_phase(blend):
                kept = share
            else:
                lost = share
        return -math.log(kept) / self._fade_rate

    def warnings(self) -> list[str]:
        found = super().warnings()
        if math.isfinite(time := self.time_to_loss()):
            found.append(
                "control may be lost about "
                f"{format_duration(time * self.problem.model.time_unit_seconds)} after entering "
                "Auto. The paper's output map fades, and by then it is no longer minimum phase "
                "with relative order 1; for longer runs use seom-smc, which does not fade"
            )
        return [*found, NO_INTEGRAL]
