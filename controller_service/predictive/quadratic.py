"""Minimises x'Hx with bounds on Ax: by DAQP, or more slowly by scipy where DAQP is missing."""

from importlib import import_module

import numpy as np
import scipy

from cstr_core.model.analysis import Matrix

try:
    import daqp
except ImportError:
    daqp = None
    import_module("scipy.optimize")  # now, since the first scan at a limit has no time for it

_MOST_ITERATIONS = 1000
_NO_BOUND = 1e30  # to DAQP
_TOLERANCE = 1e-6  # by which scipy's solution may pass a bound


def solve(hessian: Matrix, rows: Matrix, top: Matrix, bottom: Matrix) -> tuple[Matrix, Matrix]:
    """The solution, and each row's multiplier, which is 0 off its bounds.

    Raises ArithmeticError if none is found.
    """
    if daqp is None:
        return _by_least_squares(hessian, rows, top, bottom)
    solution, _, status, details = daqp.solve(
        hessian,
        np.zeros(len(hessian)),
        rows,
        *(end.clip(-_NO_BOUND, _NO_BOUND) for end in (top, bottom)),
        iter_limit=_MOST_ITERATIONS,
        primal_tol=1e-9,
    )
    if status < 1:
        raise ArithmeticError(f"no plan within the limits was found (DAQP's status is {status})")
    return solution, details["lam"]


def _by_least_squares(
    hessian: Matrix, rows: Matrix, top: Matrix, bottom: Matrix
) -> tuple[Matrix, Matrix]:
    """Lawson and Hanson's way: with H = LL', the shortest z = L'x follows from one NNLS problem."""
    bounds = np.concatenate([bottom, -top])
    kept = np.flatnonzero(np.isfinite(bounds))
    sided, bounds = np.concatenate([rows, -rows])[kept], bounds[kept]  # sided @ x >= bounds
    try:
        to_x = np.linalg.inv(np.linalg.cholesky(hessian)).T
        system, target = np.vstack([(sided @ to_x).T, bounds]), np.eye(len(hessian) + 1)[-1]
        weights, _ = scipy.optimize.nnls(system, target, maxiter=_MOST_ITERATIONS)
    except (np.linalg.LinAlgError, RuntimeError, ValueError) as error:
        raise ArithmeticError(f"no plan within the limits was found ({error})") from None
    residual = system @ weights - target
    solution = to_x @ residual[:-1] / max(-residual[-1], 1e-300)
    if not (sided @ solution >= bounds - _TOLERANCE).all():
        raise ArithmeticError("no plan within the limits was found (they contradict each other)")
    return solution, np.bincount(kept % len(rows), weights, len(rows)).astype(float)
