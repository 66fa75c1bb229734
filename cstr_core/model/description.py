"""What a model shows to the outside, whether or not it is made of equations."""

from collections.abc import Mapping, Sequence

from cstr_core.formats.durations import SECONDS_PER_UNIT, parse_duration
from cstr_core.model.variables import Variable


class ModelDescription:
    """A model's variables, its unit of time and its trip limits.

    `observables` are the states and then the `outputs`, of which the switches come last. `measured`
    holds those, and the parameters, that have an instrument. `trip` has the high limits. It never
    changes, so what is derived from it can be cached by its identity.
    """

    def __init__(
        self,
        states: Sequence[Variable],
        inputs: Sequence[Variable],
        measured: Sequence[str],
        outputs: Sequence[Variable] = (),
        parameters: Sequence[Variable] = (),
        time_unit: str = "s",
        trip: Mapping[str, float] | None = None,
        low_trip: Mapping[str, float] | None = None,
    ) -> None:
        self.states, self.inputs = tuple(states), tuple(inputs)
        self.outputs, self.parameters = tuple(outputs), tuple(parameters)
        self.observables = (*states, *outputs)
        self.state_index, self.input_index = _index(states), _index(inputs)
        self.observable_index, self.parameter_index = _index(self.observables), _index(parameters)
        self.variables = {v.name: v for v in (*self.observables, *inputs, *parameters)}
        self.measured = tuple(self.variables[name] for name in dict.fromkeys(measured))
        self.time_unit, self.trip, self.low_trip = time_unit, dict(trip or {}), dict(low_trip or {})
        self.time_unit_seconds = SECONDS_PER_UNIT.get(time_unit) or parse_duration(time_unit)


def _index(variables: Sequence[Variable]) -> dict[str, int]:
    return {variable.name: i for i, variable in enumerate(variables)}
