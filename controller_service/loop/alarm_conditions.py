"""The conditions of the alarms on the model, on signals and on limits."""

import math
from collections.abc import Sequence

from controller_service.loop.alarms import AlarmRule, Alarms
from controller_service.loop.config import LoopConfig
from controller_service.loop.estimator import Estimator
from controller_service.loop.measurements import Measurements
from cstr_core.kernel.structure import Traceable
from cstr_core.tags.table import Quality

_GOOD, _BAD = Quality.GOOD, Quality.BAD
_DEFAULT_MODEL_ERROR = 0.05  # of the state's span
# A reading that has run off its scale must not stop a high alarm from rising.
_SHOWS_THE_PROCESS = frozenset({Quality.GOOD, Quality.UNCERTAIN, Quality.OUT_OF_RANGE})


class VariableConditions(Traceable):
    """The conditions of one loop's alarms on its model, signals and limits."""

    traced = (
        *("_alarms", "_measurements", "_estimator", "_no_bad_signal", "_residuals", "_limits"),
        *("_bands",),
    )

    def __init__(
        self, config: LoopConfig, alarms: Alarms, measurements: Measurements, estimator: Estimator
    ) -> None:
        self._alarms = alarms
        self._measurements = measurements
        self._estimator = estimator
        self._no_bad_signal = [False] * len(measurements.values)
        self._model = model = config.model
        self._residuals = [
            (name, position, index, _allowed_model_error(config, name))
            for name, (position, index) in model.all_sensors.items()
        ]
        outputs = config.problem.outputs
        self._limits = [
            (
                index,
                outputs.index(rule.variable) if rule.kind == "deviation" else None,
                *measurements.source(rule.variable),
            )
            for index, rule in enumerate(config.alarm_rules)
            if rule.side
        ]
        self._bands = [
            (*measurements.source(name), outputs.index(name) if name in outputs else None, *band)
            for name, band in _quiet_bands(config.alarm_rules).items()
        ]

    def are_quiet(self, references: Sequence[float]) -> bool:
        """No alarm is active or on its way, and no limit is passed, so there is nothing to do."""
        if not self._alarms.at_rest:
            return False
        for is_measured, position, output, low, high, deviation in self._bands:
            values = self._measurements.values if is_measured else self._estimator.observed
            value = values[position]
            if value < low or value > high:
                return False
            if output is not None and abs(value - references[output]) > deviation:
                return False
        measured, x = self._measurements.values, self._estimator.observed
        for _, position, index, allowed in self._residuals:
            if not -allowed <= measured[position] - x[index] <= allowed:
                return False
        return True

    def doubted_states(self) -> list[str]:
        """Each measured state whose estimate is too far from its sensor."""
        measured, x = self._measurements.values, self._estimator.observed
        return [
            name
            for name, position, index, allowed in self._residuals
            if abs(measured[position] - x[index]) > allowed
        ]

    def describe(self, state: str) -> str:
        position, index = self._model.all_sensors[state]
        estimate, reading = self._estimator.observed[index], self._measurements.values[position]
        unit = self._model.variables[state].unit
        words = f"the estimate of {state} is {estimate:.5g}, and its sensor reads {reading:.5g}"
        return f"{words} {unit}".rstrip()

    def signals(self, are_excused: bool) -> list[bool]:
        if are_excused:
            return self._no_bad_signal
        return [quality >= _BAD for quality in self._measurements.qualities]

    def limits(self, references: Sequence[float] | None) -> list[bool | None]:
        """None where there is no value to judge by. With no `references`, nothing deviates."""
        measurements, estimator = self._measurements, self._estimator
        conditions: list[bool | None] = []
        for index, output, is_measured, position in self._limits:
            value = math.nan
            if is_measured:
                if measurements.qualities[position] in _SHOWS_THE_PROCESS:
                    value = measurements.readings[position]
            elif estimator.quality is _GOOD:
                value = estimator.observed[position]
            if output is not None:
                value = 0.0 if references is None else abs(value - references[output])
            conditions.append(self._alarms.is_beyond(index, value) if value == value else None)
        return conditions


def _allowed_model_error(config: LoopConfig, name: str) -> float:
    stated = config.settings.alarms.get(name)
    default = _DEFAULT_MODEL_ERROR * config.model.variables[name].span
    return default if stated is None or stated.model is None else stated.model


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
