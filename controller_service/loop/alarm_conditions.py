"""The conditions of the alarms on signals and limits, in the order of their rules."""

from collections.abc import Sequence

from controller_service.loop.alarms import Alarms
from controller_service.loop.blueprint import Blueprint
from controller_service.loop.estimator import Estimator
from controller_service.loop.measurements import Measurements
from cstr_core.tags import Quality

_GOOD, _BAD = Quality.GOOD, Quality.BAD
# A reading that has run off its scale must not stop a high alarm from rising.
_SHOWS_THE_PROCESS = frozenset({Quality.GOOD, Quality.UNCERTAIN, Quality.OUT_OF_RANGE})


class VariableConditions:
    def __init__(
        self, blueprint: Blueprint, alarms: Alarms, measurements: Measurements, estimator: Estimator
    ) -> None:
        self._alarms = alarms
        self._measurements = measurements
        self._estimator = estimator
        self._no_bad_signal = [False] * len(measurements.values)
        outputs = blueprint.problem.outputs
        self._limits = [
            (
                index,
                outputs.index(rule.variable) if rule.kind == "deviation" else None,
                *measurements.source(rule.variable),
            )
            for index, rule in enumerate(blueprint.alarm_rules)
            if rule.side
        ]

    def signals(self, are_excused: bool) -> list[bool]:
        if are_excused:
            return self._no_bad_signal
        return [quality >= _BAD for quality in self._measurements.qualities]

    def limits(self, references: Sequence[float] | None) -> list[bool]:
        """With no `references`, as outside Auto, nothing deviates."""
        measurements, estimator, conditions = self._measurements, self._estimator, []
        for index, output, is_measured, position in self._limits:
            value: float | None = None
            if is_measured:
                if measurements.qualities[position] in _SHOWS_THE_PROCESS:
                    value = measurements.values[position]
            elif estimator.quality is _GOOD:
                value = estimator.estimate.x[position]
            if output is not None:
                value = (
                    0.0 if references is None or value is None else abs(value - references[output])
                )
            conditions.append(self._alarms.is_beyond(index, value))
        return conditions
