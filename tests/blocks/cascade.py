"""A tank in a jacket, under a cascade of two plain PIDs that have no model."""

import math

from controller_service.blocks.control.block import Control
from controller_service.blocks.control.settings import Limit, Shape
from controller_service.blocks.pid import Pid
from controller_service.blocks.signals import Mode, Signal, Tick
from controller_service.blocks.strategy import wired
from cstr_core.kernel.structure import Traceable
from cstr_core.tags.table import Quality

DT, JACKET_LAG, TANK_LAG = 0.05, 10.0, 60.0
OUTER, INNER = Pid(2.0, 60.0, 4.0), Pid(3.0, 10.0)
GIVEN = ("pv.tank", "pv.jacket", "applied.steam")
WIRES = {
    "outer.pv": "pv.tank",
    "inner.pv": "pv.jacket",
    "inner.cascade": "outer.out",
    "inner.position": "applied.steam",
}


def control(pid, mode=Mode.AUTO, high=100.0):
    shapes, limits = [Shape(0.0, 100.0, tracks=True)], [Limit(0.0, high, None, 0.0)]
    return Control(pid, [20.0], shapes, limits, DT, grace=5.0, transfer_time=1.0, mode=mode)


class Cascade(Traceable):
    """It starts at rest, with every temperature and the steam at 20."""

    def __init__(self, most_steam=100.0):
        blocks = {"inner": control(INNER, Mode.CASCADE, most_steam), "outer": control(OUTER)}
        self.strategy = wired(blocks, WIRES, GIVEN)
        self.states = self.strategy.start()
        self.time, self.load, self.bad = 0.0, 0.0, ""
        self.tank = self.jacket = self.steam = 20.0

    def scan(self):
        values = zip(GIVEN, (self.tank, self.jacket, self.steam), strict=True)
        given = {
            tag: Signal([v], Quality.BAD if tag == self.bad else Quality.GOOD) for tag, v in values
        }
        self.states = self.strategy.step(self.states, Tick(self.time, DT, DT), given)
        (self.steam,), _ = self.states["inner"][1].out
        row = [self.tank, self.jacket, self.steam, *self["outer.out"], self["outer.actual_mode"]]
        self.tank += (self.jacket - self.tank) * -math.expm1(-DT / TANK_LAG)
        self.jacket += (self.steam + self.load - self.jacket) * -math.expm1(-DT / JACKET_LAG)
        self.time += DT
        return row

    def run(self, seconds):
        return [self.scan() for _ in range(round(seconds / DT))]

    def __getitem__(self, tag):
        return self.strategy.values(self.states)[tag]

    def operate(self, name, mode=None, setpoint=None, manual=None):
        state, outputs = self.states[name]
        if mode is not None:
            state = state.in_mode(mode)
        if setpoint is not None:
            state = state._replace(references=state.references.set_to([setpoint]))
        if manual is not None:
            state = state._replace(station=state.station.given({0: manual}))
        self.states = self.states | {name: (state, outputs)}
