"""The traceable matrix in every form, against numpy's and scipy's arithmetic on doubles."""

import math
import warnings

import numpy as np
import pytest
from scipy.linalg import expm

from cstr_core.kernel import formula
from cstr_core.kernel.covariance import propagated
from cstr_core.kernel.formula import Formula
from cstr_core.kernel.matrix import (
    diagonal,
    entries,
    matrix,
    solve,
    symmetric,
    symmetric_product,
    vector,
    without_warnings,
)


def upper_mirrored(A):
    return np.triu(A) + np.triu(A, 1).T


# Ours and the reference. A is square, B has as many rows, v is a vector, and s is a number.
OPERATIONS = {
    "book": (lambda A, B, v, s: (A @ B @ B.T * s - A.T) @ v,) * 2,
    "diagonal": (lambda A, B, v, s: A + diagonal(v), lambda A, B, v, s: A + np.diag(v)),
    "symmetric": (lambda A, B, v, s: symmetric(A), lambda A, B, v, s: upper_mirrored(A)),
    "symmetric product": (
        lambda A, B, v, s: symmetric_product(A @ B, B.T),
        lambda A, B, v, s: upper_mirrored(A @ B @ B.T),
    ),
    "column times row": (
        lambda A, B, v, s: symmetric_product(v * s, v),
        lambda A, B, v, s: s * np.outer(v, v),
    ),
    "solve": (lambda A, B, v, s: solve(A, B), lambda A, B, v, s: np.linalg.solve(A, B)),
    "solve for a vector": (
        lambda A, B, v, s: solve(A @ A.T, v, is_definite=True),
        lambda A, B, v, s: np.linalg.solve(A @ A.T, v),
    ),
}


def on_lists(operation, a, b, v, s):
    result = operation(matrix(a, len(v)), matrix(b, len(b) // len(v)), vector(v), s)
    return result.shape, entries(result)


@pytest.mark.parametrize("is_machine_code", [False, True])
@pytest.mark.parametrize("name", OPERATIONS)
def test_every_form_gives_the_same_bits_and_agrees_with_numpy(name, is_machine_code, monkeypatch):
    monkeypatch.setattr(formula, "_NODES_FOR_MACHINE_CODE", 0 if is_machine_code else math.inf)
    (ours, reference), random = OPERATIONS[name], np.random.default_rng(1)

    def definition(_, *given):  # a new function, so that no earlier form is reused
        return on_lists(ours, *given)

    for size, width in random.integers(1, 6, size=(40, 2)).tolist():
        # The large entries keep it well conditioned. They are shuffled, so that it must pivot.
        A = random.uniform(-1, 1, (size, size)) * (1 - np.eye(size))
        A += 6 * random.permutation(np.eye(size))
        B, v, s = random.normal(size=(size, width)), random.normal(size=size), random.normal()
        given = A.ravel().tolist(), B.ravel().tolist(), v.tolist(), s
        shape, values = on_lists(ours, *given)
        assert Formula(definition, (), *given).run(*given) == (shape, values)
        assert {*map(type, values)} == {float}  # numpy's own would not raise on a division by zero
        assert np.reshape(values, shape) == pytest.approx(reference(A, B, v, s), rel=0, abs=1e-11)


def test_a_singular_matrix_is_a_fault():
    with pytest.raises(ZeroDivisionError):
        solve(matrix([1.0, 2.0, 2.0, 4.0], 2), vector([1.0, 1.0]))


def test_an_overflow_is_left_for_the_caller_to_find():
    with warnings.catch_warnings(action="error"):
        assert without_warnings(lambda: entries(vector([1e308]) * 10.0))() == [math.inf]


def test_the_covariance_follows_the_matrix_exponential():
    random, dt, noise = np.random.default_rng(1), 1e-3, [1.0, 2.0, 3.0]
    A, root = random.uniform(-1, 1, (2, 3, 3))
    P, F = root @ root.T, expm(A * dt)
    after = propagated(P.astype(object), A.astype(object), noise, dt)
    # The trapezoidal rule is off by (A dt)³ / 12, and the norms of A and P are below 3 and 9.
    assert after.astype(float) == pytest.approx(F @ P @ F.T + np.diag(noise) * dt, abs=5e-8)
    assert (after == after.T).all()
