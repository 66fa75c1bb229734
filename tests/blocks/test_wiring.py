"""Wires between blocks, and a new kind of block that is written as CONTRIBUTING.md says."""

import math
from typing import Annotated, NamedTuple

import pytest

from controller_service.blocks.records import Shown
from controller_service.blocks.signals import Signal, Tick
from controller_service.blocks.strategy import wired
from cstr_core.errors import UserError
from cstr_core.kernel.arithmetic import exp
from cstr_core.tags.table import Quality
from tests.blocks.cascade import GIVEN, INNER, OUTER, WIRES, control


class LagState(NamedTuple):
    value: Annotated[float, Shown("out")] = 0.0


class LagInputs(NamedTuple):
    tick: Tick
    source: Signal


class LagOutputs(NamedTuple):
    out: Signal


class Lag(NamedTuple):
    seconds: float

    def start(self):
        return LagState(), LagOutputs(Signal([0.0], Quality.BAD))

    def step(self, state: LagState, inputs: LagInputs):
        (target,), quality = inputs.source
        value = target + (state.value - target) * exp(-inputs.tick.dt / self.seconds)
        return LagState(value), LagOutputs(Signal([value], quality))


def test_a_new_block_is_wired_shown_and_stored_with_no_further_code():
    wires = {"second.source": "first.out", "first.source": "pv.flow"}
    strategy = wired({"second": Lag(1e-9), "first": Lag(2.0)}, wires, ["pv.flow"])
    given = {"pv.flow": Signal([1.0], Quality.UNCERTAIN)}
    states = strategy.step(strategy.start(), Tick(2.0, 2.0, 2.0), given)
    # The second has this scan's value, although it was listed first.
    step = pytest.approx(1 - 1 / math.e)
    assert strategy.values(states) == {"first.out": step, "second.out": step}
    assert states["second"][1].out.quality is Quality.UNCERTAIN
    assert strategy.restore(strategy.save(states)) == states


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outer.cascade": "inner.out"}, "algebraic loop: .*inner -> outer"),
        ({"inner.cascde": "outer.out"}, "inner.cascde.*inner.cascade"),
        ({"inner.tick": "pv.tank"}, "inner.tick cannot take pv.tank"),
        ({"outer.pv": "pv.tonk"}, "pv.tonk.*pv.tank"),
        ({"outer.pv": None}, "nothing is wired to outer.pv"),
        ({"spare.cascade": "outer.out"}, "outer.out feeds two blocks"),
    ],
)
def test_wiring_that_cannot_work_is_refused(changes, message):
    blocks = {"outer": control(OUTER), "inner": control(INNER), "spare": control(INNER)}
    wires = WIRES | {"spare.pv": "pv.jacket"} | changes
    with pytest.raises(UserError, match=message):
        wired(blocks, {port: source for port, source in wires.items() if source}, GIVEN)
