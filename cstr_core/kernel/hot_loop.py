"""Takes a step of ordinary Python code over and over, as machine code.

The step is traced on stand-ins for its objects, with their present numbers as the example. Each
branch that it takes becomes a guard. If it leaves all but the numbers as they were, the trace holds
for the following steps too, until a guard fails. Python then takes that step, whatever it holds: an
event, a fault, an alarm or a stiff stretch. So no logic is written twice.
"""

from array import array
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cstr_core.kernel import machine_code
from cstr_core.kernel.graph import Target, TraceError
from cstr_core.kernel.structure import (
    Attribute,
    Shape,
    Structure,
    Traceable,
    assemble,
    attributes_in,
)
from cstr_core.kernel.system import Vector
from cstr_core.kernel.trace import trace as graph_of

Subject = TypeVar("Subject", bound=Traceable)

# All in steps of Python.
COST_OF_COMPILING = 1500
FIRST_PATIENCE = 60  # a shape that lasts less long is a passing one
_WORTH_ENTERING = 20
_LONGEST_WAIT = 256

_MAX_SHAPES = 64
_MAX_TRACES = 8  # of one shape


class _Trace(NamedTuple):
    """The code for one way through the step, and the attributes that it changes."""

    code: machine_code.MachineCode
    changed: list[Attribute]


@dataclass
class _Known:
    """What this process knows of one shape. `missed` counts the steps that no trace has taken."""

    traces: list[_Trace] = field(default_factory=list)
    missed: int = 0
    attempts: int = 0


_known: OrderedDict[tuple[Any, Shape], _Known] = OrderedDict()


class HotLoop(Generic[Subject]):
    """The machine code for `step(subject)`, which gives a row of numbers.

    Code is made only once it should repay its cost, and later runs of the same shape share it.
    """

    def __init__(self, step: Callable[[Subject], Vector], subject: Subject) -> None:
        self._step, self._subject = step, subject
        self.wait = 2  # how many steps Python should take before the next `run`
        # Steps of Python earn more, so a run takes about twice Python's time at the very worst.
        self._credit = 3 * COST_OF_COMPILING
        self._passed = 0

    def pass_one(self) -> None:
        """In place of `run`, while the steps are known to do more than arithmetic.

        Trying them would only lengthen the wait, and with it Python's share once they are over.
        """
        self._passed += 1

    def run(self, rows: NDArray[np.float64], steps_left: int) -> int:
        """Fill as many of `rows` as machine code can. Gives how many, which may be 0."""
        if not machine_code.is_enabled():
            self.wait = _LONGEST_WAIT
            return 0
        structure = Structure(self._subject)
        key = self._step, structure.shape
        known = _known[key] = _known.pop(key) if key in _known else _Known()
        if len(_known) > _MAX_SHAPES:
            _known.popitem(last=False)
        done = self._enter(known.traces, structure, rows)
        known.missed += 0 if done else self._passed
        self._credit, self._passed = self._credit + self._passed, 0
        if not done and self._is_worth_compiling(known, steps_left):
            known.attempts, known.missed = known.attempts + 1, 0
            if trace := self._trace(structure):
                self._credit -= COST_OF_COMPILING
                known.traces = [trace, *known.traces[: _MAX_TRACES - 1]]
                done = self._enter([trace], structure, rows)
        self.wait = 1 if done >= _WORTH_ENTERING else min(2 * self.wait, _LONGEST_WAIT)
        self._credit += self.wait
        known.missed += 0 if done else self.wait
        return done

    def _is_worth_compiling(self, known: _Known, steps_left: int) -> bool:
        return (
            known.missed >= FIRST_PATIENCE * 4 ** min(known.attempts, 4)
            and known.missed + steps_left >= COST_OF_COMPILING <= self._credit
            and machine_code.is_available()
        )

    @staticmethod
    def _enter(traces: list[_Trace], structure: Structure, rows: NDArray[np.float64]) -> int:
        numbers, done = array("d", structure.numbers), 0
        changed: dict[int, Attribute] = {}
        untried = list(traces)
        while untried and done < len(rows):
            trace, rest = untried.pop(0), rows[done:]
            if steps := trace.code.run(numbers, rest.ctypes.data, len(rest), structure.buffers):
                done += steps
                changed |= {attribute.start: attribute for attribute in trace.changed}
                untried = [other for other in traces if other is not trace]
        for owner, name, shape, start, stop in changed.values():
            value = assemble(shape, iter(numbers[start:stop]).__next__)
            setattr(structure.objects[owner], name, value)
        return done

    def _trace(self, structure: Structure) -> _Trace | None:
        def step(stand_in: Subject) -> tuple[Vector, Structure]:
            return self._step(stand_in), Structure(stand_in)

        try:
            graph = graph_of(step, [structure.shape], Target.MACHINE, structure)
        except (TraceError, AttributeError, TypeError, LookupError, ArithmeticError):
            return None  # this step does more than arithmetic
        row, after = graph.results
        if after.shape != structure.shape:
            return None
        pairs = enumerate(zip(graph.inputs, after.numbers, strict=True))
        updates = {place: new for place, (old, new) in pairs if new is not old}
        changed = [
            attribute
            for attribute in attributes_in(structure.shape)
            if any(place in updates for place in range(attribute.start, attribute.stop))
        ]
        return _Trace(machine_code.MachineCode(graph, row, updates), changed)
