"""Runs the law on the outputs, so that no change into or within Auto gives a bump."""

import math
from enum import Enum, auto

from controller_service.loop.config import LoopConfig
from controller_service.loop.estimator import MAX_SUBSTEPS, Estimator
from controller_service.loop.law_bank import LawBank
from controller_service.loop.outputs import Outputs
from controller_service.loop.references import References
from controller_service.method import Signals, State
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector

# Retunes closer together than this are a gain schedule, for which the outputs must not stand.
_SCHEDULE_SAMPLES = 30


class Outcome(Enum):
    """What came of running the law once."""

    ACTED = auto()
    TOOK_OVER = auto()  # it left the outputs where they were
    FAILED = auto()


ACTED, TOOK_OVER, FAILED = Outcome


class LawDriver(Traceable):
    """The driver of the running law, which makes its transfers bumpless.

    `lag` is the process time, in seconds, that the law has not yet been stepped over.
    """

    traced = (
        *("lag", "_laws", "_estimator", "_references", "_outputs", "_unit", "_sample_time"),
        *("_must_take_over",),
    )

    def __init__(
        self,
        config: LoopConfig,
        laws: LawBank,
        estimator: Estimator,
        references: References,
        outputs: Outputs,
    ) -> None:
        self._laws, self._estimator = laws, estimator
        self._references, self._outputs = references, outputs
        self._unit = config.model.time_unit_seconds
        self._sample_time = config.problem.sample_time
        self._schedule_time = _SCHEDULE_SAMPLES * config.settings.sample_time
        self.lag = 0.0
        self._must_take_over = False
        self._retuned_at: float | None = None

    def pause(self) -> None:
        """The law keeps its state, and its next command must not move the outputs."""
        self._must_take_over = True

    def stop(self) -> None:
        """The law starts anew when it next runs."""
        self._laws.state = None

    def run(self, time: float, controlled: Vector, measured: Vector, applied: Vector) -> Outcome:
        laws, references, outputs = self._laws, self._references, self._outputs
        starting = laws.state is None
        if not (starting or self.lag):
            return ACTED  # time stands still
        # At the very start of a run there is nothing to bump, and the law acts in full.
        bumpless = time > 0
        dt, longest = self.lag / self._unit, MAX_SUBSTEPS * self._sample_time
        if starting:
            dt = 0.0
            references.begin(controlled, from_the_start=not bumpless)
        else:
            dt = dt if dt < longest else longest
            references.advance(dt)
        signals = Signals(
            dt,
            self._estimator.estimate,
            controlled,
            references.values,
            references.rates,
            self._estimator.parameters,
            applied,
            outputs.clipped,
            measured,
        )
        if laws.look_ahead:
            signals.references_ahead = references.ahead(time, laws.look_ahead, self._unit)
        takes_over = starting or self._must_take_over
        before_retune = None
        if laws.superseded:
            if not takes_over and self._is_scheduled(time):
                before_retune = laws.run_superseded(signals)
            takes_over, self._retuned_at = True, time
        request = laws.run(signals, bumpless)
        if request is None:
            return FAILED
        self.lag, self._must_take_over = 0.0, False
        if not (bumpless and takes_over):
            outputs.follow(request, dt or self._sample_time, self._sample_time)
            return ACTED
        if before_retune is None:
            outputs.pace()
        else:
            # A gain schedule would otherwise slow the outputs for as long as it runs.
            outputs.follow(before_retune, dt, self._sample_time)
        outputs.transfer(request)
        return TOOK_OVER if before_retune is None else ACTED

    def _is_scheduled(self, time: float) -> bool:
        last = -math.inf if self._retuned_at is None else self._retuned_at
        return 0 <= time - last <= self._schedule_time

    def save(self) -> State:
        return {
            "law_lag": self.lag,
            "transfer": self._must_take_over,
            "retuned_at": self._retuned_at,
        }

    def restore(self, saved: State) -> None:
        self.lag, self._must_take_over = saved["law_lag"], saved["transfer"]
        self._retuned_at = saved["retuned_at"]
