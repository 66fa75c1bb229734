"""An operator's changes to a loop, checked as a whole before any of them is applied."""

from collections.abc import Mapping
from typing import NamedTuple

from controller_service.loop.config import LoopConfig
from controller_service.loop.sample import Mode
from controller_service.method import Problem
from cstr_core.errors import UserError
from cstr_core.kernel.system import Vector
from cstr_core.model.operating_point import operating_point
from cstr_core.tags.table import Refusal, WriteRefusedError


class Targets(NamedTuple):
    """What an operator has asked the loop for."""

    mode: Mode
    setpoints: list[float]


def changed_targets(
    config: LoopConfig, now: Targets, changes: Mapping[str, float], can_write: bool
) -> Targets:
    """The targets after `changes`. Raises WriteRefusedError if any of those cannot be taken."""
    problem = config.problem
    mode = Mode(int(changes.get("mode", now.mode)))
    setpoints = [
        float(changes.get(f"sp.{name}", value))
        for name, value in zip(problem.outputs, now.setpoints, strict=True)
    ]
    if mode is Mode.AUTO and not config.laws:
        raise WriteRefusedError(Refusal.WRONG_STATE, "this loop has no law, so no Auto mode")
    if sets_an_output(changes):
        if mode is not Mode.MANUAL:
            raise WriteRefusedError(Refusal.WRONG_STATE, "set the mode to Manual first")
        if not can_write:
            raise WriteRefusedError(Refusal.WRONG_STATE, "the plant is not taking our writes")
    # With one input, the tag's own range is what the reactor can hold.
    if setpoints != now.setpoints and len(problem.model.inputs) > 1:
        _require_reachable(problem, setpoints)
    return Targets(mode, setpoints)


def sets_an_output(changes: Mapping[str, float]) -> bool:
    return any(name.startswith("manual.") for name in changes)


def _require_reachable(problem: Problem, setpoints: Vector) -> None:
    wanted = dict(zip(problem.outputs, setpoints, strict=True))
    try:
        operating_point(problem.model, wanted, problem.limits)
    except UserError as error:
        raise WriteRefusedError(Refusal.BAD_VALUE, str(error)) from None
