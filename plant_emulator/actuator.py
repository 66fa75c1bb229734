"""An actuator and its faults."""

from cstr_core.kernel.arithmetic import clamp, exp, maximum, minimum, where
from cstr_core.kernel.structure import Traceable


class Actuator(Traceable):
    """A valve or a drive with faults.

    Stiction, lag and the rate limit, in that order. The names are those of ActuatorSettings.
    """

    lag = rate_limit = stiction = stuck = 0.0

    def __init__(self, position: float, step_seconds: float, unit_seconds: float) -> None:
        self._step = step_seconds
        self._step_in_model_time = step_seconds / unit_seconds
        self._position = self._target = position

    def move(self, command: float, forced: bool) -> float:
        """The position for the next step. An interlock's `forced` move overcomes stiction."""
        if self.stuck:
            self._target = self._position
            return self._position
        overcomes = forced or abs(command - self._target) > self.stiction
        wanted = self._target = where(overcomes, command, self._target)
        if self.lag:
            wanted += (self._position - wanted) * exp(-self._step / self.lag)
        # Rounding must not carry the position past either end of the move.
        low, high = minimum(self._position, self._target), maximum(self._position, self._target)
        if self.rate_limit:
            reach = self.rate_limit * self._step_in_model_time
            low, high = maximum(low, self._position - reach), minimum(high, self._position + reach)
        self._position = clamp(wanted, low, high)
        return self._position
