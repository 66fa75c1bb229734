"""Searches a law's gains for the least error over the scenario's plant and plausible others."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from controller_service.loop.law_bank import Gain, gains_of
from cstr_core.errors import UserError
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.scenario.trials import Trial, noisy_trial, own_trial, parameter_trials, sample_count
from cstr_hil.scenario.verdict import LOOSE_TOLERANCE, input_movement, judge
from cstr_hil.studies.design import tuning_tables

_FIRST_STEP = math.log(1.6)
_FARTHEST = math.log(300)  # from where a gain began
_REFUSED = 1e6
_NO_ERROR = 1e-12


class Outcome(NamedTuple):
    """One run. Its mean error, and an input's mean move in a sample, are shares of a span."""

    error: float
    movement: float
    failure: str


class Candidate(NamedTuple):
    """A tuning, and how it did in each trial."""

    scenario: Scenario
    outcomes: list[Outcome]

    @property
    def error(self) -> float:
        return float(np.mean([outcome.error for outcome in self.outcomes]))

    @property
    def movement(self) -> float:
        return max(outcome.movement for outcome in self.outcomes)

    @property
    def failures(self) -> int:
        return sum(bool(outcome.failure) for outcome in self.outcomes)


class Result(NamedTuple):
    """What a search found. `tried` counts the tunings, the first included."""

    trials: list[Trial]
    before: Candidate
    after: Candidate
    max_move: float
    tried: int


class _SpentError(Exception):
    """The search has had its effort."""


def tune(
    scenario: Scenario, effort: int, max_move: float, progress: Callable[[float], None]
) -> Result:
    """Nelder and Mead's search, on the gains' logarithms. Signs and zeros stay as they are."""
    search = _Search(scenario, effort, max_move, progress)
    with suppress(_SpentError):
        search.run()
    return Result(search.trials, search.first, search.best, max_move, search.tried)


def tuning_trials(scenario: Scenario) -> list[Trial]:
    """The errors come together with noise and dead time, as they do on a real plant."""
    noisy = noisy_trial(scenario)
    wrong = [
        trial._replace(label=f"with noise, dead time and {trial.label.removeprefix('with ')}")
        for trial in parameter_trials(scenario, noisy)
    ]
    return [own_trial(scenario), noisy, *wrong]


class _Search:
    def __init__(
        self, scenario: Scenario, effort: int, max_move: float, progress: Callable[[float], None]
    ) -> None:
        config = scenario.loop_config
        if not config.laws:
            raise UserError(f"{scenario.name} has no law to tune; name one with --law")
        self._effort, self._max_move, self._progress = effort, max_move, progress
        # With all gains written out, nothing is designed again for each candidate.
        tables = tuning_tables(scenario)
        others = [
            {"kind": kind, **law.tuning.model_dump(exclude_none=True)}
            for kind, law in zip(config.law_kinds[1:], config.laws[1:], strict=True)
        ]
        self._scenario = scenario.with_controller(**tables, alternatives=others)
        self._table = tables["law"]
        gains = gains_of(config.law_kinds[:1], config.laws[:1])
        kept = config.laws[0].tuning.not_searched
        self._gains = [gain for gain in gains if gain.value and gain.path[0] not in kept]
        self._warnings = len(config.laws[0].warnings())
        self.trials = [trial for trial in tuning_trials(scenario) if _is_valid(scenario, trial)]
        self.first = self.best = self._candidate(self._scenario)
        self._best_at, self.tried = np.zeros(len(self._gains)), 1
        self._costs = {repr(self._table): self._cost_of(self.first)}

    def run(self) -> None:
        """Again and again from the best so far, since a simplex that has shrunk stays small."""
        if not (steps := self._first_steps()):
            return
        directions, size = np.array(steps), 1.0
        while size > 0.01:
            centre, best = self._best_at, self.best
            simplex = np.vstack([np.zeros(len(steps)), size * np.eye(len(steps))])
            options = {"initial_simplex": simplex, "xatol": 0.1 * size, "fatol": 1e-2}
            minimize(
                lambda shares, centre=centre: self._cost(centre + shares @ directions),
                simplex[0],
                method="Nelder-Mead",
                options=options | {"adaptive": len(steps) > 2},
            )
            size /= 1 if self.best is not best else 2

    def _first_steps(self) -> list[Any]:
        """One for each gain that has any effect, in the direction in which it looks better."""
        usual, steps = self._cost(np.zeros(len(self._gains))), []
        for step in _FIRST_STEP * np.eye(len(self._gains)):
            if (cost := self._cost(step)) != usual:
                steps.append(step if cost < usual else -step)
        return steps

    def _cost(self, logarithms: Any) -> float:
        table = _scaled(self._table, self._gains, np.clip(logarithms, -_FARTHEST, _FARTHEST))
        if (key := repr(table)) not in self._costs:
            if self.tried >= self._effort:
                raise _SpentError
            self.tried += 1
            self._costs[key] = self._try(table, logarithms)
            self._progress(self.tried / self._effort)
        return self._costs[key]

    def _try(self, table: dict[str, Any], logarithms: Any) -> float:
        scenario = self._scenario.with_controller(law=table)
        try:
            if len(scenario.loop_config.laws[0].warnings()) > self._warnings:
                return _REFUSED
            candidate = self._candidate(scenario)
        except UserError:
            return _REFUSED
        if self._rank(candidate) < self._rank(self.best):
            self.best, self._best_at = candidate, logarithms
        return self._cost_of(candidate)

    def _candidate(self, scenario: Scenario) -> Candidate:
        return Candidate(scenario, [_outcome(scenario, trial) for trial in self.trials])

    def _excess(self, candidate: Candidate) -> float:
        return math.log(max(candidate.movement / self._max_move, 1.0))

    def _rank(self, candidate: Candidate) -> tuple[float, ...]:
        return self._excess(candidate), candidate.failures, candidate.error

    def _cost_of(self, candidate: Candidate) -> float:
        """`_rank` as one number, with slopes that lead back to within the bound."""
        penalty = 5 * self._excess(candidate) + 0.5 * candidate.failures
        return math.log(candidate.error + _NO_ERROR) + penalty


def _scaled(
    table: dict[str, Any], gains: Sequence[Gain], logarithms: Sequence[float]
) -> dict[str, Any]:
    """Rounded before it is tried, so that what is printed is what was measured."""
    scaled = copy.deepcopy(table)
    for gain, logarithm in zip(gains, logarithms, strict=True):
        if logarithm:
            gain.put(scaled, float(f"{gain.value * math.exp(logarithm):.3g}"))
    return scaled


def _is_valid(scenario: Scenario, trial: Trial) -> bool:
    try:
        trial.reactor(scenario)
    except UserError:
        return False
    return True


def _outcome(scenario: Scenario, trial: Trial) -> Outcome:
    run, variables = trial.run(scenario), scenario.model.variables
    failure = judge(scenario, trial, run, LOOSE_TOLERANCE)
    errors = [
        np.fmin(np.abs(run[f"state.{name}"] - run[f"reference.{name}"]) / variables[name].span, 1)
        for name in scenario.loop_config.problem.outputs
    ]
    # What is left of a run that diverged counts as a whole span off.
    count, done = sample_count(scenario), len(run["time"])
    error = (float(np.mean(errors)) * done + count - done) / count
    # No gain of the law mends an estimate.
    text = failure.text if failure and not failure.is_the_observers else ""
    return Outcome(error, input_movement(scenario, run), text)
