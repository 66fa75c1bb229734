"""Error-feedback input/output linearisation, after Kanter, Soroush and Seider."""

from typing import NamedTuple

from controller_service.laws.linearising import Linearising, LinearisingTuning, Tracker
from controller_service.method import Command, Problem, Signals
from cstr_core.kernel.linear import less, plus
from cstr_core.kernel.system import Vector


class KanterState(NamedTuple):
    """The states of the internal model."""

    x: Vector


def step(tracker: Tracker, state: KanterState, signals: Signals) -> tuple[KanterState, Command]:
    """The model's outputs are taken to v = setpoint - y + ŷ, and the plant gets the same inputs."""
    x, u = tracker.followed(state.x, [0.0] * len(signals.applied), signals)
    targets = plus(
        less(signals.setpoints, signals.outputs), tracker.outputs(x, u, signals.parameters)
    )
    return KanterState(x), Command(tracker.inputs(x, u, targets, signals.parameters))


class Kanter(Linearising[LinearisingTuning]):
    """An error-feedback linearising law: Sukkarnkha and Panjapornpon's eq. 8 with K = 0."""

    tuning_type = LinearisingTuning

    def __init__(self, problem: Problem, tuning: LinearisingTuning) -> None:
        super().__init__(problem, tuning)
        self._define(step, self._tracker)

    def _first_state(self, signals: Signals, bumpless: bool) -> KanterState:
        return KanterState(list(self._model_start(signals, bumpless, by_output=False).x))
