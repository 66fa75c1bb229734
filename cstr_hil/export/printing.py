"""What the printers of C and of Structured Text share."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np

from cstr_hil.export.statements import LARGEST, Assign, Comment, Expr, If, Loop, Op, Statement, Var

WIDTH = 100
# How tightly each operator binds. Comparisons and logic get brackets wherever they are mixed.
_RANKS = {"or_": 1, "and_": 1, "lt": 2, "le": 2, "eq": 2, "ne": 2}
_RANKS |= {"add": 3, "sub": 3, "mul": 4, "truediv": 4}
_MIRRORED = {"lt": ">", "le": ">="}
ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "lt": "<", "le": "<="}


def representable(value: float, is_single: bool) -> float:
    """A constant as the exported code has it."""
    if math.isinf(value) or (is_single and abs(value) > LARGEST):
        value = math.copysign(LARGEST, value)
    if is_single:
        return float(str(np.float32(value))) if abs(value) > 1.2e-38 else 0.0
    return value


class Printer(ABC):
    """Statements as lines. The order of operations is kept, so that the bits are."""

    operators: ClassVar[Mapping[str, str]]
    negation: ClassVar[str]

    def __init__(self, is_single: bool) -> None:
        self.is_single = is_single

    @abstractmethod
    def constant(self, value: float | bool) -> str: ...

    @abstractmethod
    def call(self, op: str, operands: Sequence[Expr]) -> str:
        """Text that binds as tightly as a name."""

    @abstractmethod
    def assignment(self, target: str, value: str) -> str: ...

    @abstractmethod
    def comment(self, text: str) -> str: ...

    @abstractmethod
    def branch(self, condition: str) -> tuple[str, str, str]:
        """The lines before, between and after the two parts."""

    @abstractmethod
    def loop(self, condition: str, counter: str, most: int) -> tuple[str, str, str]:
        """The first line, the line that leaves it, and the last."""

    def variable(self, variable: Var) -> str:
        return variable.name

    def text(self, expr: Expr) -> str:
        if isinstance(expr, Var):
            return self.variable(expr)
        if not isinstance(expr, Op):
            return self.constant(expr)
        if expr.op in ("neg", "not_"):
            return ("-" if expr.op == "neg" else self.negation) + self._operand(expr.operands[0], 9)
        if expr.op not in _RANKS:
            return self.call(expr.op, expr.operands)
        (left, right), rank, sign = expr.operands, _RANKS[expr.op], self.operators[expr.op]
        if expr.op in _MIRRORED and isinstance(left, float):
            left, right, sign = right, left, _MIRRORED[expr.op]
        if rank < 3:
            is_chain = rank == 1 and isinstance(left, Op) and left.op == expr.op
            first = self.text(left) if is_chain else self._operand(left, 3)
            return f"{first} {sign} {self._operand(right, 3)}"
        return f"{self._operand(left, rank)} {sign} {self._operand(right, rank + 1)}"

    def _operand(self, expr: Expr, least_rank: int) -> str:
        text = self.text(expr)
        is_loose = isinstance(expr, Op) and _RANKS.get(expr.op, 9) < least_rank
        return f"({text})" if is_loose or text.startswith("-") else text

    def lines(self, body: Sequence[Statement], depth: int) -> Iterator[str]:
        for statement in body:
            match statement:
                case Assign(target, value):
                    yield from wrapped(
                        self.assignment(self.variable(target), self.text(value)), depth
                    )
                case Comment(text):
                    yield "    " * depth + self.comment(text)
                case If(condition, then, otherwise):
                    first, middle, last = self.branch(self.text(condition))
                    yield from wrapped(first, depth)
                    yield from self.lines(then, depth + 1)
                    yield from wrapped(middle, depth) if otherwise else ()
                    yield from self.lines(otherwise, depth + 1)
                    yield from wrapped(last, depth)
                case Loop(condition, inside, counter, most):
                    stops = self.text(Op("not_", (condition,)))
                    first, leave, last = self.loop(stops, counter.name, most)
                    yield from wrapped(first, depth) + wrapped(leave, depth + 1)
                    yield from self.lines(inside, depth + 1)
                    yield from wrapped(last, depth)

    def heading(self, about: Sequence[str]) -> list[str]:
        wrapped = (textwrap.wrap(text, WIDTH - 6, subsequent_indent="  ") for text in about)
        return [self.comment(line) if line else "" for lines in wrapped for line in lines or [""]]


def wrapped(line: str, depth: int) -> list[str]:
    margin = "    " * depth
    return textwrap.wrap(
        line,
        WIDTH,
        initial_indent=margin,
        subsequent_indent=margin + "    ",
        break_long_words=False,
        break_on_hyphens=False,
    )
