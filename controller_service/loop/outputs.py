"""The last stage before the actuators: limits, rate limits and bumpless transfer."""

import math
from collections.abc import Mapping
from operator import sub
from typing import NamedTuple

from controller_service.method import State
from controller_service.settings import OutputLimits
from cstr_core.errors import UserError, require_known
from cstr_core.kernel.arithmetic import clamp, exp, maximum, minimum
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector
from cstr_core.model.model import Model


class Limit(NamedTuple):
    """One output's range, rate limit and safe value."""

    low: float
    high: float
    rate: float  # per model time unit
    safe: float


def resolve_limits(model: Model, stated: Mapping[str, OutputLimits]) -> list[Limit]:
    """Each input's limits, with the model's values where the scenario gives none."""
    require_known("controller.limits", "input", stated, model.input_index)
    limits = []
    for variable in model.inputs:
        given = stated.get(variable.name, OutputLimits())
        where = f"controller.limits.{variable.name}"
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
            raise UserError(f"{where}.safe: {safe:g} is outside {low:g} to {high:g}")
        limits.append(Limit(low, high, given.rate or math.inf, safe))
    return limits


def _clamped(value: float, limit: Limit) -> float:
    return clamp(value, limit.low, limit.high)


def transfer_share(left: float, dt: float, sample_time: float) -> tuple[float, float]:
    """The share of its span that an output may move in this scan, and the transfer's time left.

    The output may move at the pace that would cross its span in the time that is `left`. Over 30
    samples that is 1/30, 1/29 and so on up to the whole span, so nothing jumps when the time is up.
    A late scan counts as one sample, because the actuator would get its move in one step.
    """
    step = minimum(dt, sample_time)
    return step / maximum(left, step), maximum(left - step, 0.0)


class Outputs(Traceable):
    """The commanded inputs. Whatever finite values it is given, `values` stays within limits.

    Unless they `are_known`, there is no command, and `values` only stands in for one.

    In a transfer the law's first step away from `values` fades in, and its later moves are paced.
    """

    traced = (
        *("values", "clipped", "are_known", "_offsets", "_limits", "_transfer_time", "_has_rate"),
        *("_zeros", "_paced_for"),
    )

    def __init__(self, limits: list[Limit], transfer_time: float, initial: Vector) -> None:
        self._limits = limits
        self._transfer_time = transfer_time
        self._offsets: list[float] | None = None
        self._zeros = [0.0] * len(limits)
        self._has_rate = any(limit.rate < math.inf for limit in limits)
        self.jump(initial)
        self.forget()

    def forget(self) -> None:
        self.are_known = False

    @property
    def shown(self) -> list[float]:
        return self.values if self.are_known else [math.nan] * len(self.values)

    def jump(self, values: Vector) -> None:
        """Go to `values` at once, past the rate limits."""
        self.values, self.are_known = self.clamped(values), True
        self.clipped = self._zeros
        self.end_transfer()

    def jump_to_safe(self) -> None:
        self.jump([limit.safe for limit in self._limits])
        self.pace()  # a law that has run on behind a locked Fail-safe comes back with no transfer

    def transfer(self, request: Vector) -> None:
        """Stay where we are although the law asks for `request`, and fade to it from here."""
        bounded = self.clamped(request)
        self.clipped = [inside - asked for inside, asked in zip(bounded, request, strict=True)]
        self._offsets = [now - new for now, new in zip(self.values, bounded, strict=True)]

    def pace(self) -> None:
        """For the transfer time from now on, limit how far the outputs move in a scan."""
        self._paced_for = self._transfer_time

    def follow(self, request: Vector, dt: float, sample_time: float = math.inf) -> None:
        """Move to `request` as far as the limits allow in `dt`. Pacing needs the `sample_time`."""
        bounded = self.clamped(request)
        if self._offsets is None and not (self._has_rate or self._paced_for):
            self.values, self.clipped = bounded, [*map(sub, bounded, request)]
            return
        # The offset goes on the bounded request: on a far larger one its fading would be a jump.
        wanted = bounded if self._offsets is None else self._with_offsets(bounded, dt)
        values = self.clamped(wanted)
        if self._paced_for:
            share, self._paced_for = transfer_share(self._paced_for, dt, sample_time)
            values = [
                clamp(new, old - share * (high - low), old + share * (high - low))
                for new, old, (low, high, _, _) in zip(
                    values, self.values, self._limits, strict=True
                )
            ]
        if self._has_rate:
            values = [
                new if rate == math.inf else clamp(new, old - rate * dt, old + rate * dt)
                for new, old, (_, _, rate, _) in zip(values, self.values, self._limits, strict=True)
            ]
        self.clipped = [
            (inside - asked) + (given - want)
            for asked, inside, want, given in zip(request, bounded, wanted, values, strict=True)
        ]
        self.values = values

    def end_transfer(self) -> None:
        self._offsets = None
        self._paced_for = 0.0

    def clamped(self, values: Vector) -> list[float]:
        return [*map(_clamped, values, self._limits)]

    def _with_offsets(self, values: list[float], dt: float) -> list[float]:
        fade = exp(-dt / self._transfer_time)
        offsets = [offset * fade for offset in self._offsets or ()]
        faded = all(
            abs(offset) < 1e-12 * (limit.high - limit.low)
            for offset, limit in zip(offsets, self._limits, strict=True)
        )
        self._offsets = None if faded else offsets
        return [value + offset for value, offset in zip(values, offsets, strict=True)]

    def save(self) -> State:
        return {
            "values": self.values,
            "known": self.are_known,
            "clipped": self.clipped,
            "offsets": self._offsets,
            "paced_for": self._paced_for,
        }

    def restore(self, saved: State) -> None:
        if len(saved["values"]) != len(self._limits):
            raise ValueError("the number of outputs differs")
        self.values = self.clamped(saved["values"])
        self.are_known = saved["known"]
        self.clipped = saved["clipped"]
        self._offsets = saved["offsets"]
        self._paced_for = saved.get("paced_for", 0.0)
