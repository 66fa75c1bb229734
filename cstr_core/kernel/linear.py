"""Vectors as plain lists, in arithmetic that can be traced. `matrix.py` has the matrices."""

from collections.abc import Sequence

from cstr_core.kernel.system import Vector

Rows = Sequence[Vector]


def dot(left: Vector, right: Vector) -> float:
    first, *others = (a * b for a, b in zip(left, right, strict=True))
    for term in others:
        first += term
    return first


def less(left: Vector, right: Vector) -> list[float]:
    return [a - b for a, b in zip(left, right, strict=True)]


def plus(left: Vector, right: Vector) -> list[float]:
    return [a + b for a, b in zip(left, right, strict=True)]


def times(left: Vector, right: Vector) -> list[float]:
    return [a * b for a, b in zip(left, right, strict=True)]


def scaled(values: Vector, factor: float) -> list[float]:
    return [value * factor for value in values]


def in_rows(values: Vector, width: int) -> list[Vector]:
    return [values[start : start + width] for start in range(0, len(values), width)]


def flat(rows: Rows) -> list[float]:
    return [entry for row in rows for entry in row]


def transposed(matrix: Rows) -> list[Vector]:
    return [*zip(*matrix, strict=True)]
