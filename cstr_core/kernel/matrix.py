"""Small matrices that can be traced: numpy arrays whose entries are floats or a graph's nodes.

numpy then does the bookkeeping of `@`, `.T` and slices, and leaves the arithmetic to the entries.
It adds the terms of a product from left to right, so every form gives the same bits. Write `A * dt`
and not `dt * A`, since a node takes whatever is on its right for a number.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cstr_core.kernel.arithmetic import where_each

Matrix = NDArray[Any]  # or a vector, if it has one dimension

# A decorator. A float overflows in silence and the caller checks the result, but numpy would warn.
without_warnings = np.errstate(all="ignore")


def vector(values: Iterable[float]) -> Matrix:
    return np.fromiter(values, object)


def matrix(values: Iterable[float], width: int) -> Matrix:
    """The matrix that has these values row by row. `entries` gives them back."""
    return vector(values).reshape(-1, width)


def entries(*matrices: Matrix) -> list[float]:
    return [entry for each in matrices for entry in each.flat]


def diagonal(values: Iterable[float]) -> Matrix:
    given = vector(values)
    return np.where(np.eye(len(given)), given, 0.0)


def symmetric(A: Matrix) -> Matrix:
    """The upper triangle and its mirror image, so that rounding cannot part the two."""
    return np.where(np.tri(len(A)), A.T, A)


def symmetric_product(A: Matrix, B: Matrix) -> Matrix:
    """`symmetric(A @ B)` for half the work. Two vectors count as a column and a row."""
    A, B = A.reshape(len(A), -1), B.reshape(-1, len(A))
    product = np.empty((len(A), len(A)), object)
    for i, row in enumerate(A):
        product[i, i:] = product[i:, i] = row @ B[:, i:]
    return product


def solve(A: Matrix, B: Matrix, is_definite: bool = False) -> Matrix:
    """X of A X = B, by Gauss's elimination. A definite matrix needs no pivoting."""
    size, rows = len(A), np.column_stack([A, B])
    for i in range(size):
        pivot, *others = rows[i:, i:]
        for row in () if is_definite else others:
            is_larger, upper, lower = abs(row[0]) > abs(pivot[0]), [*pivot], [*row]
            pivot[:] = where_each(is_larger, lower, upper)
            row[:] = where_each(is_larger, upper, lower)
        for row in others:
            row[1:] -= pivot[1:] * (row[0] / pivot[0])
    X = rows[:, size:]
    for i in reversed(range(size)):
        for j in range(i + 1, size):
            X[i] -= X[j] * rows[i, j]
        X[i] /= rows[i, i]
    return X.reshape(B.shape)
