"""An operator's changes to a loop, checked as a whole before any of them is applied."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from controller_service.loop.blueprint import Blueprint
from controller_service.loop.sample import Mode
from controller_service.loop.tags import block_tags
from controller_service.method import Problem
from cstr_core.equilibria import operating_point
from cstr_core.errors import UserError
from cstr_core.model import Vector
from cstr_core.tags import Refusal, WriteRefusedError


class Targets(NamedTuple):
    """What an operator has asked the loop for."""

    mode: Mode
    setpoints: list[float]
    manual: list[float]


def changed_targets(blueprint: Blueprint, now: Targets, changes: Mapping[str, float]) -> Targets:
    """The targets after `changes`. Raises WriteRefusedError if any of those cannot be taken."""
    tags, problem = block_tags(blueprint), blueprint.problem
    for name, value in changes.items():
        tags.check_write(name, value)
    mode = Mode(int(changes.get("mode", now.mode)))
    setpoints = merged("sp", problem.outputs, now.setpoints, changes)
    manual = merged("manual", list(problem.model.input_index), now.manual, changes)
    if mode is Mode.AUTO and not blueprint.laws:
        raise WriteRefusedError(Refusal.WRONG_STATE, "this loop has no law, so no Auto mode")
    if manual != now.manual and mode is not Mode.MANUAL:
        raise WriteRefusedError(Refusal.WRONG_STATE, "set the mode to Manual first")
    # With one input, the tag's own range is what the reactor can hold.
    if setpoints != now.setpoints and len(problem.model.inputs) > 1:
        _require_reachable(problem, setpoints)
    return Targets(mode, setpoints, manual)


def merged(
    prefix: str, names: Sequence[str], values: Vector, changes: Mapping[str, float]
) -> list[float]:
    """`values`, but for those whose tag, `prefix.name`, is among the changes."""
    return [
        float(changes.get(f"{prefix}.{name}", value))
        for name, value in zip(names, values, strict=True)
    ]


def _require_reachable(problem: Problem, setpoints: Vector) -> None:
    wanted = dict(zip(problem.outputs, setpoints, strict=True))
    try:
        operating_point(problem.model, wanted, problem.limits)
    except UserError as error:
        raise WriteRefusedError(Refusal.BAD_VALUE, str(error)) from None
