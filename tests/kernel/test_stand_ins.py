"""A traced step may use any attribute, and none is listed by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from cstr_core.kernel import fallback
from cstr_core.kernel.hot_loop import HotLoop
from cstr_core.kernel.structure import Traceable


class Tank(Traceable):
    leak = 0.0  # until an instance has its own

    def __init__(self, source):
        self.source, self.level, self.last, self.is_open = source, 0.0, 0.0, False
        self.unused = object()

    def step(self):
        self.last = self.level  # it is written, and never read
        self.level += self.source.flow - self.leak
        if self.is_open:
            self.level -= self.source.drain
        return [self.level]


class Source(Traceable):
    def __init__(self):
        self.flow, self.drain = 2.0, 0.25


def run(tank, count=100):
    hot_loop, rows, done = HotLoop(Tank.step, tank), np.empty((count, 1)), 0
    while done < count:
        done += hot_loop.run(rows[done:], count - done)
        for _ in range(min(hot_loop.wait, count - done)):
            rows[done], done = tank.step(), done + 1


def test_machine_code_sees_every_change_between_runs(compiled_steps):
    tank = Tank(Source())
    for owner, name, value, rise in [
        (tank, "leak", 0.0, 2.0),
        (tank.source, "flow", 3.0, 3.0),
        (tank, "leak", 1.0, 2.0),
        (tank, "is_open", True, 1.75),
        (tank.source, "drain", 0.5, 1.5),
    ]:
        setattr(owner, name, value)
        before = tank.level
        compiled_steps.clear()
        run(tank)
        assert (tank.level, tank.last) == (before + 100 * rise, before + 99 * rise)
        assert sum(compiled_steps) > 80


def test_a_default_of_the_class_is_not_compiled_in(compiled_steps):
    tight, leaky = Tank(Source()), Tank(Source())
    leaky.leak = 0.5
    run(tight)
    run(leaky)
    assert (tight.level, leaky.level) == (200, 150)
    assert sum(compiled_steps) > 180


class Logged(Source):
    def __init__(self):
        self.log = []

    @property
    def flow(self):
        self.log.append(1.0)
        return 2.0


@pytest.mark.parametrize(
    ("source", "where", "why"),
    [
        (SimpleNamespace(flow=2.0), "test_stand_ins.py", "Tank.source holds a SimpleNamespace"),
        (Logged(), "Tank.step", "more than numbers change in Logged.log"),
    ],
)
def test_a_step_that_stays_in_python_says_where_and_why(
    source, where, why, compiled_steps, monkeypatch
):
    reports = []
    monkeypatch.setattr(fallback, "report", lambda *report: reports.append(report))
    run(tank := Tank(source), 200)
    assert (tank.level, sum(compiled_steps)) == (400, 0)
    assert where in reports[0][0]
    assert why in reports[0][1]
