"""A reactor's sensors and actuators. Each is modelled only from its first fault on."""

from collections.abc import Callable
from random import Random

from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector
from cstr_core.model.description import ModelDescription
from cstr_core.tags.table import Quality
from plant_emulator.actuator import Actuator
from plant_emulator.sensor import Sensor, within_range


class Sensors(Traceable):
    """A reactor's sensors. `truth` is always the states, the outputs and the parameters."""

    def __init__(
        self, model: ModelDescription, step_seconds: float, stream: Callable[..., Random]
    ) -> None:
        self._variables = model.measured
        self._timing = step_seconds, model.time_unit_seconds
        self._stream = stream
        self._index = {variable.name: i for i, variable in enumerate(model.measured)}
        names = [*model.observable_index, *model.parameter_index]
        self._places = [names.index(variable.name) for variable in model.measured]
        self._channels = [(i, self._places[i], *v.range) for i, v in enumerate(model.measured)]
        self._all_good = [Quality.GOOD] * len(model.measured)
        self._last: tuple[list[float], list[Quality]] | None = None
        self.faulty: dict[int, Sensor] = {}

    def set_fault(self, name: str, fault: str, value: float, truth: Vector) -> None:
        i = self._index[name]
        if value and i not in self.faulty:
            stream, now = self._stream("sensor", name), truth[self._places[i]]
            shown = (self._last[0][i], self._last[1][i]) if self._last else None
            self.faulty[i] = Sensor(self._variables[i], *self._timing, stream, now, shown)
        if i in self.faulty:
            self.faulty[i].set_fault(fault, value)

    def advance(self, truth: Vector, time: float) -> None:
        for i, sensor in self.faulty.items():
            sensor.advance(truth[self._places[i]], time)

    def read(self, truth: Vector) -> tuple[list[float], list[Quality]]:
        """The readings and their qualities, in the order of the model's `measured`."""
        readings = []
        qualities = self._all_good
        for i, place, low, high in self._channels:
            value = truth[place]
            if i in self.faulty or not low <= value <= high:
                sensor = self.faulty.get(i)
                value, quality = sensor.read(value) if sensor else within_range(value, low, high)
                if quality:
                    qualities = [*qualities[:i], quality, *qualities[i + 1 :]]
            readings.append(value)
        self._last = last = readings, qualities
        return last


class Actuators(Traceable):
    """A reactor's actuators. One without a fault stands where it is commanded to."""

    def __init__(self, model: ModelDescription, step_seconds: float) -> None:
        self._index = model.input_index
        self._timing = step_seconds, model.time_unit_seconds
        self.faulty: dict[int, Actuator] = {}

    def set_fault(self, name: str, fault: str, value: float, positions: Vector) -> None:
        i = self._index[name]
        if value and i not in self.faulty:
            self.faulty[i] = Actuator(positions[i], *self._timing)
        if i in self.faulty:
            setattr(self.faulty[i], fault, value)

    def move(self, commands: Vector, forced: bool) -> list[float]:
        """The positions for the next step."""
        positions = list(commands)
        for i, actuator in self.faulty.items():
            positions[i] = actuator.move(commands[i], forced)
        return positions
