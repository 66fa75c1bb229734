"""A seeded signal that disturbs a parameter or an input."""

import math
from random import Random

from cstr_core.schedule import TIME_TOLERANCE
from plant_emulator.settings import DisturbanceSettings


class Disturbance:
    """`position` is the target's place among the model's parameters, or among its inputs."""

    def __init__(self, settings: DisturbanceSettings, position: int, stream: Random) -> None:
        self.position = position
        self._settings = settings
        self._stream = stream
        self._interval = -1.0
        self._draw = 0.0

    def at(self, time: float, undisturbed: float) -> float:
        """What is added over the step that starts at process second `time`."""
        settings = self._settings
        now = time + TIME_TOLERANCE
        if now < settings.start or (settings.stop is not None and now >= settings.stop):
            return 0.0
        if settings.period is not None:
            self._draw = math.sin(math.tau * (time - settings.start) / settings.period)
        else:
            interval = time if settings.hold is None else (now - settings.start) // settings.hold
            if interval != self._interval:
                self._interval = interval
                uniform = settings.kind == "uniform"
                self._draw = self._stream.uniform(-1, 1) if uniform else self._stream.gauss(0, 1)
        return settings.amplitude * self._draw * (undisturbed if settings.relative else 1.0)
