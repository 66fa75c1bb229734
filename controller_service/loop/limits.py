"""The limits of a loop's outputs and setpoints, from what the scenario and the model say."""

import math
from collections.abc import Mapping

from controller_service.blocks.control.settings import Limit, Shape
from controller_service.design.defaults import can_run_away, typical_rate
from controller_service.method import Problem
from controller_service.settings import ControllerSettings, OutputLimits, ReferenceSettings
from cstr_core.errors import UserError, require_known
from cstr_core.model.equilibria import reachable_branch
from cstr_core.model.model import Model
from cstr_core.tags.field import require_its_kind
from cstr_core.tags.ranges import stated_limit

_RETURN_PACE = 0.1  # of the span, in one typical time constant


def resolve_limits(model: Model, stated: Mapping[str, OutputLimits]) -> list[Limit]:
    """Each input's limits, with the model's values where the scenario gives none."""
    require_known("controller.limits", "input", stated, model.input_index)
    limits = []
    for variable in model.inputs:
        given = stated.get(variable.name, OutputLimits())
        where = f"controller.limits.{variable.name}"
        if variable.is_flag and (keys := sorted(given.model_fields_set - {"safe"})):
            raise UserError(
                f"{where}.{keys[0]}: {variable.name} is either on or off, so it has no range "
                "and no rate limit; remove this key"
            )
        if given.safe is not None:
            require_its_kind(f"{where}.safe", variable, given.safe)
        lowest, highest = variable.range
        low = lowest if given.low is None else given.low
        high = highest if given.high is None else given.high
        if not lowest <= low < high <= highest:
            raise UserError(
                f"{where}: low ({low:g}) must be below high ({high:g}), and both within the "
                f"model's range of {lowest:g} to {highest:g}"
            )
        safe = min(max(variable.safe or 0.0, low), high) if given.safe is None else given.safe
        if not low <= safe <= high:
            raise UserError(
                f"{where}.safe: {safe:g} is outside {low:g} to {high:g}, this output's limits"
            )
        limits.append(Limit(low, high, given.rate or None, float(safe), variable.is_flag))
    return limits


def resolve_shapes(
    problem: Problem, stated: Mapping[str, ReferenceSettings], is_passive: bool = False
) -> list[Shape]:
    """Each setpoint's shaping, with its limits cut down to what the reactor can hold."""
    require_known("controller.reference", "controlled state", stated, problem.outputs)
    model, shapes = problem.model, []
    for name, setpoint in problem.setpoints.items():
        given = stated.get(name, ReferenceSettings())
        low, high = model.variables[name].design_range
        is_single = len(model.inputs) == 1 and not is_passive
        if is_single and (branch := reachable_branch(model, name, problem.limits)):
            low, high = (model.value_of(name, at.x, u=at.u) for at in (branch[0], branch[-1]))
        low = low if given.low is None else max(low, given.low)
        high = high if given.high is None else min(high, given.high)
        stated_range = f"{stated_limit(low, is_low=True)} to {stated_limit(high, is_low=False)}"
        if not low <= setpoint <= high:
            raise UserError(
                f"controller.setpoint.{name}: {setpoint:g} is outside the limits of "
                f"{stated_range}; change it, or low and high in controller.reference.{name}"
            )
        for _, value in given.profile:
            if not low <= value <= high:
                raise UserError(
                    f"controller.reference.{name}.profile: {value:g} is outside the setpoints "
                    f"that can be held, {stated_range}"
                )
        lag = (given.time_constant or 0.0) / model.time_unit_seconds
        shape = Shape(low, high, given.rate or math.inf, lag, given.start, given.track_in_manual)
        if given.start is not None and not shape.is_gradual:
            raise UserError(
                f"controller.reference.{name}.start says where a ramp or lag begins, "
                "so it needs a rate or a time_constant beside it"
            )
        # A reactor that has gone cold is full of reactant, and ignites if it is heated at once.
        if not (shape.is_gradual or is_passive) and can_run_away(problem):
            rate = _RETURN_PACE * model.variables[name].span * typical_rate(problem)
            shape = shape._replace(return_rate=rate)
        shapes.append(shape)
    return shapes


def profile_points(settings: ControllerSettings) -> dict[int, list[tuple[float, float]]]:
    """By the place of each setpoint that has a profile."""
    return {
        place: [(0.0, setpoint), *settings.reference[name].profile]
        for place, (name, setpoint) in enumerate(settings.setpoint.items())
        if name in settings.reference and settings.reference[name].profile
    }
