"""Small dense linear algebra, as arithmetic that can be traced."""

from collections.abc import Callable, Sequence

from cstr_core.kernel.arithmetic import where_each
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


def product(left: Rows, right: Rows) -> list[list[float]]:
    columns = transposed(right)
    return [[dot(row, column) for column in columns] for row in left]


def symmetric(entry: Callable[[int, int], float], size: int) -> list[list[float]]:
    upper = {(i, j): entry(i, j) for i in range(size) for j in range(i, size)}
    return [[upper[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]


def transposed(matrix: Rows) -> list[Vector]:
    return [*zip(*matrix, strict=True)]


def solve(matrix: Rows, right: Rows, is_definite: bool = False) -> list[Vector]:
    """X of matrix · X = right, by Gauss's elimination. A definite matrix needs no pivoting."""
    size = len(matrix)
    rest: list[Vector] = [[*row, *more] for row, more in zip(matrix, right, strict=True)]
    upper: list[Vector] = []
    while rest:
        pivot, *rest = rest
        for i, row in enumerate(() if is_definite else rest):
            is_larger = abs(row[0]) > abs(pivot[0])
            pivot, rest[i] = where_each(is_larger, row, pivot), where_each(is_larger, pivot, row)
        upper.append(pivot)
        rest = [less(row[1:], scaled(pivot[1:], row[0] / pivot[0])) for row in rest]
    solved: list[Vector] = []
    for i in reversed(range(size)):
        diagonal, *row = upper[i]
        left: Vector = row[len(solved) :]
        for factor, known in zip(row, solved, strict=False):
            left = less(left, scaled(known, factor))
        solved.insert(0, [value / diagonal for value in left])
    return solved
