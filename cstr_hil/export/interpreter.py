"""Runs an exported function here, in double or single precision, with IEEE's rules for faults."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from cstr_core.kernel.operations import FUNCTIONS, Operation, Term
from cstr_core.kernel.python_form import define
from cstr_hil.export.printing import Printer, representable
from cstr_hil.export.statements import Function, Var


class Instance(Printer):
    """One instance of the block, printed as Python. No name or text of a user's reaches that."""

    assignment = "{}=({})"
    comment_marks = "pass"
    branch = "if({}):", "else:", ""
    loop = "for _ in range({1}):", "if({}):break", ""

    def __init__(self, function: Function, is_single: bool) -> None:
        super().__init__(is_single)
        self._number: Any = np.float32 if is_single else np.float64
        self._places = {variable: place for place, variable in enumerate(function.variables)}
        self._values = [self._value(variable.initial) for variable in function.variables]
        self._names = {name: partial(self._as_in_c, op) for name, op in FUNCTIONS.items()}
        source = "\n".join(["def compiled(v):", *self.lines(function.body, 1)])
        self._step = define(source, self._names)

    def call(self, inputs: Mapping[Var, float | bool]) -> None:
        with np.errstate(all="ignore"):
            for variable, value in inputs.items():
                given = value if variable.is_flag else self._number(value)
                self._values[self._places[variable]] = given
            self._step(self._values)

    def __getitem__(self, variable: Var) -> float:
        return float(self._values[self._places[variable]])

    def constant(self, value: float | bool) -> str:
        self._names[name := f"c{len(self._names)}"] = self._value(value)
        return name

    def variable(self, variable: Var) -> str:
        return f"v[{self._places[variable]}]"

    def operation(self, term: Term, operands: list[str]) -> str:
        return f"({term.op.python.format(*operands)})"

    def _value(self, value: float | bool) -> Any:
        is_flag = isinstance(value, bool)
        return value if is_flag else self._number(representable(value, self.is_single))

    def _as_in_c(self, function: Operation, *operands: float) -> Any:
        try:
            return self._number(function.evaluate(*operands))
        except (OverflowError, ValueError) as fault:
            return self._number(math.inf if isinstance(fault, OverflowError) else math.nan)
