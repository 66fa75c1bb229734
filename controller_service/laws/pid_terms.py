"""The step that the paired and the multivariable PID share."""

from collections.abc import Sequence

from controller_service.design.linear_loop import Gains, loop_figures, loop_warnings
from controller_service.method import Command, Law, Signals, State, TuningT
from cstr_core.variables import Variable

# Over a longer gap the loop was open, and the error at its end says little about it.
_LONGEST_INTEGRATION = 10  # samples


class PidTerms(Law[TuningT]):
    """u = Kp (b r - y) + Ki ∫(r - y) dt - Kd dy/dt, with dy/dt through a first-order filter.

    Each input keeps its integral in its own units, and stops it from growing into a limit.
    """

    needs_full_state = False

    def _use(self, gains: Gains, setpoint_weight: float) -> None:
        self._gains = gains
        self._weight = setpoint_weight
        self._lags: list[float] = gains.lag.tolist()
        self._rows = [
            [(k, *terms) for k, terms in enumerate(zip(*row, strict=True)) if any(terms)]
            for row in zip(*(matrix.tolist() for matrix in gains[:3]), strict=True)
        ]
        self._longest_step = _LONGEST_INTEGRATION * self.problem.sample_time
        self.diagnostics = [
            Variable(f"integral_{v.name}", v.unit, f"Integral term of {v.name}, with its bias")
            for v in self.problem.model.inputs
        ]

    def start(self, signals: Signals, bumpless: bool) -> State:
        if bumpless:
            u, setpoints, outputs = signals.applied, signals.setpoints, signals.outputs
        else:
            u = self.problem.operating_point.u
            setpoints = outputs = list(self.problem.setpoints.values())
        integrals = [
            value - sum(kp * (self._weight * setpoints[k] - outputs[k]) for k, kp, _, _ in row)
            for value, row in zip(u, self._rows, strict=True)
        ]
        return {
            "integrals": integrals,
            "outputs": list(signals.outputs),
            "slopes": [0.0] * len(integrals),
        }

    def step(self, state: State, signals: Signals) -> tuple[State, Command]:
        dt, outputs, setpoints = signals.dt, signals.outputs, signals.setpoints
        slopes: Sequence[float] = state["slopes"]
        if dt > 0:
            slopes = [
                (lag * slope + now - before) / (lag + dt)
                for lag, slope, now, before in zip(
                    self._lags, slopes, outputs, state["outputs"], strict=True
                )
            ]
        dt = min(dt, self._longest_step)
        integrals, u = [], []
        for row, integral, clipped in zip(
            self._rows, state["integrals"], signals.clipped, strict=True
        ):
            direct = growth = 0.0
            for k, kp, ki, kd in row:
                direct += kp * (self._weight * setpoints[k] - outputs[k]) - kd * slopes[k]
                growth += ki * (setpoints[k] - outputs[k])
            if growth * clipped >= 0:
                integral += growth * dt
            integrals.append(integral)
            u.append(integral + direct)
        new = {"integrals": integrals, "outputs": list(outputs), "slopes": slopes}
        return new, Command(u, integrals)

    def warnings(self) -> list[str]:
        return loop_warnings(self.problem, self._gains)

    def design_figures(self) -> dict[str, object]:
        return loop_figures(self.problem, self._gains)
