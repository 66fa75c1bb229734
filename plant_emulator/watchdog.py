"""The output watchdog: how long a controller has been silent."""

_SHORTEST_DEFAULT = 5.0
_PERIODS_IN_DEFAULT = 3


class Watchdog:
    """Counts the wall seconds that it is given, from the first `feed` on.

    With no `timeout` it follows the controller's period, until one is chosen. 0 is off.
    """

    def __init__(self, timeout: float | None, period: float) -> None:
        self._follows_period = timeout is None
        self._silence: float | None = None
        self.timeout = timeout or 0.0
        self.follow(period)

    def feed(self) -> None:
        self._silence = 0.0

    def disarm(self) -> None:
        self._silence = None

    def restart(self) -> None:
        """Give an armed watchdog its whole time again."""
        if self._silence is not None:
            self._silence = min(self._silence, 0.0)

    def choose(self, timeout: float) -> None:
        self._follows_period = False
        self.timeout = timeout
        if self._silence is not None:
            self._silence = 0.0

    def follow(self, period: float) -> None:
        if self._follows_period:
            old, self.timeout = self.timeout, max(_SHORTEST_DEFAULT, _PERIODS_IN_DEFAULT * period)
            if self._silence is not None and self.timeout < old:
                # The controller learns of a higher speed only at its next scan on the old period.
                self._silence -= old - self.timeout

    def expired_after(self, seconds: float) -> bool:
        """Whether to fire now. It fires once, and is armed again by the next `feed`."""
        if self._silence is None or not self.timeout:
            return False
        # Judging before counting gives a write that queued up behind a stall its turn.
        if self._silence >= self.timeout:
            self.disarm()
            return True
        self._silence += seconds
        return False
