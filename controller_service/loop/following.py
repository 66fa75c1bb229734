"""Notices an actuator that does not follow its command, such as a valve that is stuck."""

from typing import NamedTuple

from controller_service.loop.config import LoopConfig
from controller_service.method import State
from controller_service.settings import AlarmLimits
from cstr_core.kernel.arithmetic import are_equal, is_surely, sign, where
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector

_DEFAULT_DEVIATION = 0.05  # of the input's span
_DEFAULT_DELAY_SAMPLES = 30
# An actuator that gains this share of the deviation within the delay is slow, and not stuck.
_PROGRESS = 0.1


class _Stand(NamedTuple):
    """Where one actuator has stood, away from its command, and for how long."""

    side: float = 0.0  # 1 below its command, -1 above it, and 0 near enough
    position: float = 0.0
    seconds: float = 0.0


class FollowingCheck(Traceable):
    """A check of each actuator's position against its command."""

    traced = ("is_failing", "_stands", "_allowed", "_at_rest")

    def __init__(self, config: LoopConfig) -> None:
        self._inputs, settings = config.model.inputs, config.settings
        self._allowed = []
        for variable in self._inputs:
            given = settings.alarms.get(variable.name, AlarmLimits())
            default = _DEFAULT_DELAY_SAMPLES * settings.sample_time
            delay = default if given.delay is None else given.delay
            self._allowed.append((given.deviation or _DEFAULT_DEVIATION * variable.span, delay))
        self._stands = self._at_rest = [_Stand()] * len(self._inputs)
        self.is_failing = False

    def take(self, dt: float, positions: Vector, commands: Vector) -> None:
        """`commands` are those that the actuators have had for the last `dt` seconds."""
        if is_surely(are_equal(positions, commands)):
            self._stands, self.is_failing = self._at_rest, False
            return
        stands, is_failing = [], False
        for before, position, command, (deviation, delay) in zip(
            self._stands, positions, commands, self._allowed, strict=True
        ):
            is_off = abs(command - position) > deviation
            side = where(is_off, sign(command - position), 0.0)
            gained = side * (position - before.position)
            stays = is_off & (side == before.side) & (gained < _PROGRESS * deviation)
            start = where(stays, before.position, where(is_off, position, 0.0))
            stands.append(_Stand(side, start, where(stays, before.seconds + dt, 0.0)))
            is_failing |= stands[-1].seconds > delay
        self._stands, self.is_failing = stands, bool(is_failing)

    def describe(self) -> str:
        """Each actuator that does not follow, and where it stands."""
        return ", ".join(
            f"{variable.name} stays at {stand.position:.4g} {variable.unit}".rstrip()
            for variable, stand, (_, delay) in zip(
                self._inputs, self._stands, self._allowed, strict=True
            )
            if stand.seconds > delay
        )

    def save(self) -> State:
        return {"following": [[*map(list, self._stands)], self.is_failing]}

    def restore(self, saved: State) -> None:
        stands, self.is_failing = saved.get("following", (self._at_rest, False))
        self._stands = [_Stand(*stand) for stand in stands]
