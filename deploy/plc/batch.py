"""A PLC program for the reactor in deploy/scenarios/batch, as a Modbus TCP client.

    python deploy/plc/batch.py [--host 127.0.0.1] [--port 5020] [--unit 1]

It needs only pymodbus. It runs until the plant closes the connection.
"""

import argparse
import struct
import sys
import time
from enum import Enum
from typing import NamedTuple

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

Step = Enum("Step", "FILL HEAT HOLD COOL DRAIN DONE HELD TRIPPED")


class Inputs(NamedTuple):
    """The plant's process time, and its `pv.*` tags."""

    time: float
    level: float
    temperature: float
    jacket: float
    pump_runs: bool
    agitator_runs: bool
    not_too_hot: bool


class Outputs(NamedTuple):
    """The plant's `mv.*` tags."""

    steam: float
    water: float
    drain: float
    pump: bool
    agitator: bool


class PI:
    """A PI controller, whose integral stops while it would push the output past a limit."""

    def __init__(self, gain: float, integral_time: float, low: float, high: float) -> None:
        self.gain, self.integral_time, self.low, self.high = gain, integral_time, low, high
        self.integral = 0.0

    def output(self, error: float, dt: float) -> float:
        wanted = self.gain * error + self.integral
        if (wanted <= self.high or error <= 0) and (wanted >= self.low or error >= 0):
            self.integral += self.gain * error * dt / self.integral_time
        return min(max(self.gain * error + self.integral, self.low), self.high)


class Program:
    """The sequence, its interlocks and its three loops. All timers count process time."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.step, self.entered_at, self.now = Step.FILL, 0.0, 0.0
        self.setpoint, self.agitator = 0.0, False
        self.no_feedback_since: float | None = None
        self.batch_loop, self.jacket_loop = PI(6, 600, 16, 110), PI(5, 60, -100, 100)
        self.level_loop = PI(10, 120, 0, 100)

    def scan(self, pv: Inputs) -> Outputs:
        if pv.time < self.now:  # the next scenario has begun
            self.restart()
        dt, self.now = pv.time - self.now, pv.time
        if (step := self.next_step(pv)) is not self.step:
            self.step, self.entered_at = step, pv.time
            if step is Step.HEAT:  # a bumpless start
                self.setpoint, self.batch_loop.integral = pv.temperature, pv.jacket

        is_dosing = step is Step.HOLD and 600 <= pv.time - self.entered_at < 1200
        pump = is_dosing or (step is Step.FILL and pv.level < 70)
        if pv.pump_runs or not pump:
            self.no_feedback_since = None
        elif self.no_feedback_since is None:
            self.no_feedback_since = pv.time
        self.agitator = pv.level > 15 if self.agitator else pv.level >= 20
        drain = self.level_loop.output(pv.level - 70, dt) if is_dosing else 0.0
        drain = 100.0 if step is Step.DRAIN else drain
        heat = -100.0 if step is Step.TRIPPED else self.heating(pv, dt)
        return Outputs(max(0.0, heat), max(0.0, -heat), drain, pump, self.agitator)

    def next_step(self, pv: Inputs) -> Enum:
        if self.step is Step.TRIPPED or not pv.not_too_hot:
            return Step.TRIPPED
        since = self.no_feedback_since
        if since is not None and not pv.pump_runs and pv.time - since >= 5:
            return Step.HELD
        following, is_ready = {
            Step.FILL: (Step.HEAT, pv.level >= 70 and pv.agitator_runs),
            Step.HEAT: (Step.HOLD, pv.temperature >= 69),
            Step.HOLD: (Step.COOL, pv.time - self.entered_at >= 1800),
            Step.COOL: (Step.DRAIN, pv.temperature <= 37),
            Step.DRAIN: (Step.DONE, pv.level <= 5),
        }.get(self.step, (self.step, False))
        return following if is_ready else self.step

    def heating(self, pv: Inputs, dt: float) -> float:
        """The cascade's output in %. Above 0 it opens the steam, and below 0 the water."""
        if self.step not in (Step.HEAT, Step.HOLD, Step.COOL):
            return 0.0
        target, ramp = 30 if self.step is Step.COOL else 70, 2 / 60 * dt
        self.setpoint = min(max(target, self.setpoint - ramp), self.setpoint + ramp)
        jacket_setpoint = self.batch_loop.output(self.setpoint - pv.temperature, dt)
        return self.jacket_loop.output(jacket_setpoint - pv.jacket, dt)


def cycle(client: ModbusTcpClient, program: Program, unit: int = 1) -> Inputs:
    """Read, scan, and write every output. `cstr-hil tags` lists these addresses."""
    numbers = client.read_input_registers(8, count=18, device_id=unit)
    switches = client.read_discrete_inputs(20, count=3, device_id=unit)
    if numbers.isError() or switches.isError():
        sys.exit(f"unit {unit} is not the batch reactor; check the scenario and --unit")
    # time_exact is at input 8, and the three analog measurements begin at input 20.
    analog = struct.unpack(">d16x3f", struct.pack(">18H", *numbers.registers))
    pv = Inputs(*analog, *switches.bits[:3])
    mv = program.scan(pv)
    client.write_registers(0, [*struct.unpack(">6H", struct.pack(">3f", *mv[:3]))], device_id=unit)
    client.write_coils(10, [mv.pump, mv.agitator], device_id=unit)
    return pv


def main() -> None:
    parser = argparse.ArgumentParser(description="A PLC program for the batch reactor.")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=5020)
    parser.add_argument("--unit", type=int, default=1, help="the number of the plant's loop")
    given = parser.parse_args()
    client, program = ModbusTcpClient(given.host, port=given.port, timeout=30, retries=0), Program()
    if not client.connect():
        sys.exit(f"no plant answers at {given.host}:{given.port}; start it first")
    try:
        while True:
            before = program.now
            if cycle(client, program, given.unit).time == before:
                time.sleep(0.002)  # a plant in real time has nothing new yet
    except (ModbusException, OSError):
        print("The plant has closed the connection.")


if __name__ == "__main__":
    main()
