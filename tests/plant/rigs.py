"""Small models with closed-form answers, and a clock that the test moves."""

import asyncio
from functools import cache

from cstr_core.formats.settings import validate
from cstr_core.model.file import ModelFile
from cstr_core.model.model import Model
from plant_emulator.equations import Equations
from plant_emulator.reactor import Reactor
from plant_emulator.settings import PlantSettings


@cache
def scalar_model(equation):
    """dx/dt = equation, in seconds, with the input u and the parameter k."""
    table = {
        "name": "scalar",
        "time_unit": "s",
        "measured": ["x"],
        "states": {"x": {"low": 0, "high": 100, "initial": 1}},
        "inputs": {"u": {"low": 0, "high": 10, "initial": 0, "safe": 0}},
        "parameters": {"k": 1},
        "equations": {"x": equation},
    }
    return Model(validate(ModelFile, table))


# The level is the integral of the flows, so it shows exactly what reached the plant and when.
TANK = Model(
    validate(
        ModelFile,
        {
            "name": "tank",
            "time_unit": "s",
            "measured": ["level", "age", "leak"],
            "trip": {"level": 900},
            "states": {
                "level": {"unit": "m", "low": 0, "high": 1000, "initial": 10},
                "age": {"unit": "s", "low": 0, "high": 1e6, "initial": 0},
            },
            "inputs": {
                "inflow": {"unit": "m/s", "low": 0, "high": 10, "initial": 0, "safe": 0},
                "drain": {"unit": "m/s", "low": 0, "high": 10, "initial": 0, "safe": 2},
            },
            "parameters": {"leak": {"value": 0, "low": -5, "high": 5}},
            "equations": {"level": "inflow - drain - leak", "age": "1"},
        },
    )
)


def make_reactor(model=TANK, step=1.0, changes=(), seed=0, loop=1, **table):
    settings = validate(PlantSettings, {"model": model.name, **table}, "plant")
    return Reactor(Equations(model), settings, step, changes, seed, loop)


def shown(reactor, tag):
    return reactor.values()[reactor.tags.index[tag]]


def trace(reactor, tag, steps):
    """The tag now and after each of so many steps."""
    values = [shown(reactor, tag)]
    for _ in range(steps):
        reactor.advance()
        values.append(shown(reactor, tag))
    return values


class ManualClock:
    """Stands still until the test moves it. Each wake-up comes `lateness` after its deadline."""

    def __init__(self, start=1000.0):
        self.time = start
        self.lateness = 0.0
        self._deadline = None
        self._sleeper = None

    def now(self):
        return self.time

    async def sleep_until(self, deadline):
        self._deadline = deadline
        if deadline <= self.time:
            await asyncio.sleep(0)
        else:
            self._sleeper = asyncio.get_running_loop().create_future()
            await self._sleeper

    def wake(self):
        if self._asleep():
            self._sleeper.set_result(None)

    def close(self):
        pass

    async def run_for(self, seconds):
        """Let time pass, waking the sleeper at each of its deadlines."""
        end = self.time + seconds
        await self.settle()
        while self._deadline + self.lateness <= end:
            self.time = self._deadline + self.lateness
            self.wake()
            await self.settle()
        self.time = end

    def stall(self, seconds):
        """Let time pass as for a stopped process."""
        self.time += seconds
        self.wake()

    async def settle(self):
        for _ in range(100_000):
            if self._asleep():
                return
            await asyncio.sleep(0)
        raise AssertionError("the service never went to sleep")

    def _asleep(self):
        return self._sleeper is not None and not self._sleeper.done()
