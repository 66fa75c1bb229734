"""Runs an exported function here, in double or single precision, with IEEE's rules for faults."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from cstr_core.kernel.graph import FUNCTIONS
from cstr_core.kernel.python_form import define
from cstr_hil.export.printing import ARITHMETIC, Printer, representable
from cstr_hil.export.statements import Expr, Function, Var


class Instance:
    """One instance of the block."""

    def __init__(self, function: Function, is_single: bool) -> None:
        printer = _Python(function, is_single)
        self._number, self._places = printer.number, printer.places
        self._values = [printer.value(variable.initial) for variable in function.variables]
        source = "\n".join(["def compiled(v):", *printer.lines(function.body, 1)])
        self._step = define(source, printer.names)

    def call(self, inputs: Mapping[Var, float | bool]) -> None:
        with np.errstate(all="ignore"):
            for variable, value in inputs.items():
                self._values[self._places[variable]] = (
                    value if variable.is_flag else self._number(value)
                )
            self._step(self._values)

    def __getitem__(self, variable: Var) -> float:
        return float(self._values[self._places[variable]])


class _Python(Printer):
    """No name or text of a user's reaches this source."""

    operators: ClassVar = ARITHMETIC | {"eq": "==", "ne": "!=", "and_": "and", "or_": "or"}
    negation = "not "

    def __init__(self, function: Function, is_single: bool) -> None:
        super().__init__(is_single)
        self.number: Any = np.float32 if is_single else np.float64
        self.places = {variable: place for place, variable in enumerate(function.variables)}
        self.names: dict[str, Any] = {op: self._function(op) for op in (*FUNCTIONS, "copysign")}
        self.names["limit"] = lambda low, value, high: min(high, max(low, value))

    def _function(self, op: str) -> Callable[..., Any]:
        plain, number = getattr(math, op), self.number

        def function(*operands: float) -> Any:
            try:
                return number(plain(*operands))
            except (OverflowError, ValueError) as fault:
                return number(math.inf if isinstance(fault, OverflowError) else math.nan)

        return function

    def value(self, value: float | bool) -> Any:
        return (
            value if isinstance(value, bool) else self.number(representable(value, self.is_single))
        )

    def constant(self, value: float | bool) -> str:
        self.names[name := f"c{len(self.names)}"] = self.value(value)
        return name

    def variable(self, variable: Var) -> str:
        return f"v[{self.places[variable]}]"

    def call(self, op: str, operands: Sequence[Expr]) -> str:
        texts = [*map(self.text, operands)]
        return (
            "({1} if {0} else {2})".format(*texts) if op == "where" else f"{op}({', '.join(texts)})"
        )

    def assignment(self, target: str, value: str) -> str:
        return f"{target}=({value})"

    def comment(self, text: str) -> str:
        return "pass"

    def branch(self, condition: str) -> tuple[str, str, str]:
        return f"if({condition}):", "else:", ""

    def loop(self, condition: str, counter: str, most: int) -> tuple[str, str, str]:
        return f"for {counter} in range({most}):", f"if({condition}):break", ""
