"""Runs an observer through skipped samples, gaps and bad measurements."""

from collections.abc import Mapping
from typing import Any

from controller_service.method import Estimate, Measurement, Observer, State
from controller_service.observers.model_based import with_estimates
from controller_service.traced import completed
from cstr_core.errors import NUMERIC_FAULTS
from cstr_core.kernel.arithmetic import clamp_each, is_finite
from cstr_core.kernel.integrator import Integrator
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector, earlier
from cstr_core.tags.table import Quality

# A gap of up to this many samples is walked through; over a longer one the model coasts.
MAX_SUBSTEPS = 50
_LONGEST_COAST = 10_000  # samples; bounds one scan's work
_GOOD = Quality.GOOD


class Estimator(Traceable):
    """An observer with its state. Times are in the model's unit throughout.

    `observed` is the estimate of the model's states and then of its outputs.
    """

    traced = (
        *("estimate", "parameters", "quality", "_observer", "_state", "_last_measured"),
        *("_measured_parameters", "_sample_time", "_sizes", "observed", "has_clock"),
        *("_output_values", "_estimated_parameters"),
    )

    def __init__(self, observer: Observer[Any], initial: Mapping[str, float]) -> None:
        self._observer = observer
        self._model = model = observer.problem.model
        self._sample_time = observer.problem.sample_time
        self._initial = initial
        self._sizes = len(model.states), len(observer.extras)
        self._integrator = Integrator(model)
        self.has_clock = model.has_clock
        self._output_values = model.output_values if model.outputs else None
        self._estimated_parameters = [model.parameter_index.get(v.name) for v in observer.extras]
        self._measured_parameters = [
            (position, model.parameter_index[variable.name])
            for position, variable in enumerate(model.measured)
            if variable.name in model.parameter_index
        ]
        self.reset()

    def reset(self) -> None:
        """Forget everything, and start from the initial estimate at the next measurement."""
        x = [self._initial.get(state.name, state.nominal) for state in self._model.states]
        self.estimate = Estimate(x, [extra.nominal for extra in self._observer.extras])
        self.observed: Vector = [*x, *(output.nominal for output in self._model.outputs)]
        self.parameters: Vector = self._model.nominal_parameters
        self.quality = Quality.BAD
        self.failure = ""
        self._state: State | None = None
        self._last_measured: Vector = ()

    def set_time(self, time: float) -> None:
        """For a model that `has_clock`, before each update."""
        self.parameters = [*self.parameters[:-1], time]

    def _observed(self, estimate: Estimate) -> Vector:
        if self._output_values is None:
            return estimate.x
        p = with_estimates(self.parameters, self._estimated_parameters, estimate.extras)
        return [*estimate.x, *self._output_values(estimate.x, p)]

    def update(self, dt: float, measured: Vector, applied: Vector, first: bool = False) -> bool:
        """Take a good measurement. False if the observer failed, with the cause in `failure`.

        At the `first` sample of a run, a stated initial estimate outranks the measurement.
        """
        if dt > MAX_SUBSTEPS * self._sample_time:
            self.coast(dt, applied)
        try:
            if self._state is None:
                state = self._start(measured, applied, first)
                dt = 0.0
            elif dt > 1.5 * self._sample_time:
                state, dt = self._walk(self._state, dt, measured, applied)
            else:
                state = self._state
            state, estimate = self._observer.step(state, self._measurement(dt, measured, applied))
            if (len(estimate.x), len(estimate.extras)) != self._sizes:
                raise ValueError("there is not one value for each state and each of its extras")
            observed = self._observed(estimate)
            if not is_finite(sum(observed, sum(estimate.extras, 0.0))):
                raise FloatingPointError("the estimate is not finite")
        except Exception as error:  # a user's observer may raise anything; the loop must go on
            self.reset()
            self.failure = f"the observer failed: {error!r}"
            return False
        self._state, self.estimate, self._last_measured = state, estimate, measured
        self.observed, self.quality = observed, _GOOD
        return True

    def coast(self, dt: float, applied: Vector) -> None:
        """With no measurement, follow the model. The observer starts again from there."""
        self._state = None
        if self.quality is Quality.BAD:
            return
        self.quality = Quality.UNCERTAIN
        span = min(dt, _LONGEST_COAST * self._sample_time)
        try:
            x = self._integrator.advance(self.estimate.x, applied, self.parameters, span)
            inside = clamp_each(x, [state.range for state in self._model.states])
            estimate = Estimate(inside, self.estimate.extras, uncertain=True)
            self.estimate, self.observed = estimate, self._observed(estimate)
        except NUMERIC_FAULTS:
            self.quality = Quality.BAD  # and not tried again, since finding that out is slow

    def _start(self, measured: Vector, applied: Vector, first: bool) -> State:
        x = list(self.estimate.x)
        for name, (position, index) in self._model.sensors.items():
            if not (first and name in self._initial):
                x[index] = measured[position]
        return self._observer.start(x, self._measurement(0.0, measured, applied))

    def _walk(
        self, state: State, dt: float, measured: Vector, applied: Vector
    ) -> tuple[State, float]:
        """Step through all but the last part of a gap, on interpolated measurements."""
        parts = round(dt / self._sample_time)
        for part in range(1, parts):
            between = [
                old + (new - old) * part / parts
                for old, new in zip(self._last_measured, measured, strict=True)
            ]
            given = self._measurement(dt / parts, between, applied)
            then = earlier(self._model, given.parameters, dt - dt * part / parts)
            state, _ = self._observer.step(state, given._replace(parameters=then))
        return state, dt / parts

    def _measurement(self, dt: float, measured: Vector, applied: Vector) -> Measurement:
        if self._measured_parameters:
            parameters = list(self.parameters)
            for position, index in self._measured_parameters:
                parameters[index] = measured[position]
            self.parameters = parameters
        return Measurement(dt, measured, applied, self.parameters)

    def take_over(self, other: "Estimator") -> None:
        """Carry on from where another estimator of the same observer is, with its parameters."""
        self.restore(other.save())
        self.parameters = other.parameters

    def save(self) -> State:
        x, extras, rates, uncertain = self.estimate
        return {
            "observer": self._state,
            "x": list(x),
            "extras": list(extras),
            "rates": None if rates is None else list(rates),
            "uncertain": bool(uncertain),
            "quality": int(self.quality),
            "parameters": list(self.parameters),
            "last_measured": list(self._last_measured),
        }

    def restore(self, saved: State) -> None:
        self._state = completed(self._observer, saved["observer"])
        self.estimate = Estimate(saved["x"], saved["extras"], saved["rates"], saved["uncertain"])
        self.quality = Quality(saved["quality"])
        # Only the measured ones: the model file's values may have been edited since.
        self.parameters = parameters = list(self._model.nominal_parameters)
        for _, index in self._measured_parameters:
            parameters[index] = saved["parameters"][index]
        if self.has_clock:
            self.set_time(saved["parameters"][-1])
        self.observed = self._observed(self.estimate)
        self._last_measured = saved["last_measured"]
