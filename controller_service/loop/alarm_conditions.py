"""The conditions of the alarms on signals and limits, in the order of their rules."""

import math
from collections.abc import Sequence

from controller_service.loop.alarms import AlarmRule, Alarms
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
        self._bands = [
            (*measurements.source(name), outputs.index(name) if name in outputs else None, *band)
            for name, band in _quiet_bands(blueprint.alarm_rules).items()
        ]

    def are_quiet(self, references: Sequence[float]) -> bool:
        """No alarm is active or on its way, and no limit is passed, so there is nothing to do."""
        if not self._alarms.at_rest:
            return False
        for is_measured, position, output, low, high, deviation in self._bands:
            values = self._measurements.values if is_measured else self._estimator.estimate.x
            value = values[position]
            if value < low or value > high:
                return False
            if output is not None and abs(value - references[output]) > deviation:
                return False
        return True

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


def _quiet_bands(rules: Sequence[AlarmRule]) -> dict[str, tuple[float, float, float]]:
    """For each variable with limits: its innermost low and high, and its largest deviation."""
    bands: dict[str, tuple[float, float, float]] = {}
    for rule in (rule for rule in rules if rule.side):
        low, high, deviation = bands.get(rule.variable, (-math.inf, math.inf, math.inf))
        if rule.kind == "deviation":
            deviation = rule.limit
        elif rule.side > 0:
            high = min(high, rule.limit)
        else:
            low = max(low, rule.limit)
        bands[rule.variable] = low, high, deviation
    return bands
