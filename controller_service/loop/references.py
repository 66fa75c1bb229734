"""Setpoints, their limits, and the shaped references that a law follows."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from controller_service.design.defaults import can_run_away, typical_rate
from controller_service.method import Problem, State
from controller_service.settings import ControllerSettings, ReferenceSettings
from cstr_core.errors import UserError, require_known
from cstr_core.kernel.arithmetic import are_equal, clamp, copysign, exp, maximum, minimum, where
from cstr_core.kernel.linear import transposed
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector
from cstr_core.model.equilibria import reachable_branch
from cstr_core.tags.profile import Profile

_RETURN_PACE = 0.1  # of the span, in one typical time constant


class Shape(NamedTuple):
    """One setpoint's limits, ramp and lag. Rate and time constant are in the model's time unit."""

    low: float
    high: float
    rate: float
    time_constant: float
    start: float | None
    tracks: bool
    return_rate: float = math.inf  # the ramp on entering Auto, if it has no ramp or lag of its own

    @property
    def on_return(self) -> "Shape":
        return self._replace(rate=self.return_rate) if self.return_rate < math.inf else self

    @property
    def is_gradual(self) -> bool:
        return self.rate < math.inf or self.time_constant > 0


def resolve_shapes(problem: Problem, stated: Mapping[str, ReferenceSettings]) -> list[Shape]:
    """Each setpoint's shaping, with its limits cut down to what the reactor can hold."""
    require_known("controller.reference", "controlled state", stated, problem.outputs)
    model, shapes = problem.model, []
    for name, setpoint in problem.setpoints.items():
        given = stated.get(name, ReferenceSettings())
        low, high = model.variables[name].design_range
        if len(model.inputs) == 1 and (branch := reachable_branch(model, name, problem.limits)):
            low, high = (model.value_of(name, point.x) for point in (branch[0], branch[-1]))
        low = low if given.low is None else max(low, given.low)
        high = high if given.high is None else min(high, given.high)
        if not low <= setpoint <= high:
            raise UserError(
                f"controller.setpoint.{name}: {setpoint:g} is outside the limits in "
                f"controller.reference.{name}, {low:g} to {high:g}"
            )
        for _, value in given.profile:
            if not low <= value <= high:
                raise UserError(
                    f"controller.reference.{name}.profile: {value:g} is outside the setpoints "
                    f"that can be held, {low:.5g} to {high:.5g}"
                )
        lag = (given.time_constant or 0.0) / model.time_unit_seconds
        shape = Shape(low, high, given.rate or math.inf, lag, given.start, given.track_in_manual)
        if given.start is not None and not shape.is_gradual:
            raise UserError(f"controller.reference.{name}.start needs a rate or a time_constant")
        # A reactor that has gone cold is full of reactant, and ignites if it is heated at once.
        if not shape.is_gradual and can_run_away(problem):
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


class References(Traceable):
    """The operator's `setpoints`, and the `values` and `rates` that move towards them.

    A setpoint follows its profile, if it has one, until somebody sets it.
    """

    traced = (
        *("setpoints", "values", "rates", "followed", "_shapes", "_is_gradual", "slopes"),
        *("_is_returning",),
    )

    def __init__(self, shapes: list[Shape], settings: ControllerSettings) -> None:
        self._own_shapes, setpoints = shapes, settings.setpoint.values()
        self._profiles = {place: Profile(at) for place, at in profile_points(settings).items()}
        self.rewind()
        self._set_returning(False)
        self.setpoints = list(setpoints)
        self.values = list(setpoints)
        self.rates = self.slopes = [0.0] * len(shapes)

    def _set_returning(self, is_returning: bool) -> None:
        self._shapes = [shape.on_return if is_returning else shape for shape in self._own_shapes]
        self._is_returning = self._shapes != self._own_shapes
        self._is_gradual = any(shape.is_gradual for shape in self._shapes)

    def rewind(self) -> None:
        self.followed = self._profiles

    def follow_profiles(self, time: float, unit_seconds: float) -> None:
        self.setpoints, self.slopes = [*self.setpoints], [0.0] * len(self.slopes)
        for place, profile in self.followed.items():
            self.setpoints[place] = profile.at(time)
            self.slopes[place] = profile.slope * unit_seconds

    def set(self, setpoints: list[float]) -> None:
        if setpoints != self.setpoints:
            kept = (place for place in self.followed if setpoints[place] == self.setpoints[place])
            self.followed = {place: self._profiles[place] for place in kept}
            self.slopes = [s if i in self.followed else 0.0 for i, s in enumerate(self.slopes)]
        self.setpoints = setpoints

    def begin(self, outputs: Vector, from_the_start: bool) -> None:
        """On entering Auto, a ramp or lag sets out from where the process is."""
        self._set_returning(not from_the_start)
        self.values = [
            shape.start if from_the_start and shape.start is not None else output
            for shape, output in zip(self._shapes, outputs, strict=True)
        ]
        self.advance(0.0)

    def idle(self, outputs: Vector | None) -> None:
        """Outside Auto there is no shaping. With `outputs`, tracking setpoints follow them."""
        if outputs is not None:
            self.setpoints = [
                clamp(output, shape.low, shape.high) if shape.tracks else setpoint
                for shape, output, setpoint in zip(
                    self._shapes, outputs, self.setpoints, strict=True
                )
            ]
        self.values = self.setpoints

    def advance(self, dt: float) -> None:
        if not self._is_gradual:
            self.values, self.rates = self.setpoints, self.slopes
            return
        moved = [
            approach(shape, value, setpoint, dt)
            for shape, value, setpoint in zip(
                self._shapes, self.values, self.setpoints, strict=True
            )
        ]
        self.values = [value for value, _ in moved]
        # A reference that has caught up with its profile moves as that does.
        self.rates = [
            where(rate == 0, slope, rate) if place in self.followed else rate
            for place, ((_, rate), slope) in enumerate(zip(moved, self.slopes, strict=True))
        ]
        if self._is_returning and are_equal(self.values, self.setpoints):
            self._set_returning(False)

    def ahead(self, time: float, offsets: Vector, unit_seconds: float) -> list[Vector]:
        """The values at these times from now, if nobody steps in. Empty if they cannot change."""
        if not (self.followed or self._is_gradual):
            return []
        columns = []
        for place, (shape, value) in enumerate(zip(self._shapes, self.values, strict=True)):
            setpoints = [self.setpoints[place]] * len(offsets)
            if place in self.followed:
                setpoints = [self.followed[place].peek(time + at * unit_seconds) for at in offsets]
            column = [value]
            for setpoint, start, end in zip(setpoints, [0.0, *offsets], offsets, strict=False):
                column.append(approach(shape, column[-1], setpoint, end - start)[0])
            columns.append(column[1:])
        return transposed(columns)

    def save(self) -> State:
        saved: State = {"setpoints": self.setpoints, "values": self.values, "rates": self.rates}
        saved["returning"] = self._is_returning
        return saved | {"followed": [*self.followed]} if self._profiles else saved

    def restore(self, saved: State) -> None:
        self.setpoints = saved["setpoints"]
        self.values = saved["values"]
        self.rates = saved["rates"]
        self._set_returning(saved.get("returning", False))
        self.followed = {place: self._profiles[place] for place in saved.get("followed", ())}
        self.slopes = [0.0] * len(self._shapes)


def approach(shape: Shape, value: float, setpoint: float, dt: float) -> tuple[float, float]:
    """The reference after `dt`, and its slope then."""
    if not shape.is_gradual:
        return setpoint, 0.0
    gap = abs(setpoint - value)
    left = gap * exp(-dt / shape.time_constant) if shape.time_constant else 0.0
    if shape.rate < math.inf:
        left = maximum(left, gap - shape.rate * dt)
    slope = left / shape.time_constant if shape.time_constant else where(left > 0, math.inf, 0.0)
    direction = copysign(1.0, setpoint - value)
    return setpoint - direction * left, direction * minimum(slope, shape.rate)
