"""A PID in the ISA standard form, as the algorithm of a control block. It needs no model."""

import math
from typing import NamedTuple

from controller_service.blocks.control.settings import Action
from controller_service.method import Signals, State
from cstr_core.kernel.arithmetic import quotient, where

_DERIVATIVE_GAIN = 10.0  # the derivative's filter is this many times faster than its time


class Pid(NamedTuple):
    """The derivative acts on the measurement, so that a step of the setpoint gives no kick.

    A positive gain raises the output while the measurement is below the setpoint.
    """

    gain: float
    integral_time: float = math.inf
    derivative_time: float = 0.0

    def act(self, state: State | None, signals: Signals, starting: bool, bumpless: bool) -> Action:
        (pv,), (sp,), (clipped,) = signals.outputs, signals.setpoints, signals.clipped
        proportional = self.gain * (sp - pv)
        if state is None or starting:
            integral = signals.applied[0] - where(bumpless, proportional, 0.0)
            state = {"integral": integral, "pv": pv, "withheld": where(bumpless, 1.0, 0.0)}
        gained = proportional * signals.dt / self.integral_time
        integral = state["integral"] + where(gained * clipped < 0, 0.0, gained)
        lag = self.derivative_time / _DERIVATIVE_GAIN
        lead = (pv - state["pv"]) * quotient(lag, lag + signals.dt)
        # The derivative fades in, or it would kick on taking over a process that is moving.
        time = self.derivative_time
        withheld = state["withheld"] * quotient(time, time + signals.dt)
        out = proportional + integral - (1.0 - withheld) * self.gain * _DERIVATIVE_GAIN * lead
        return {"integral": integral, "pv": pv - lead, "withheld": withheld}, [out], ()
