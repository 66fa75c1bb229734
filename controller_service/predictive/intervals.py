"""The model over one interval of a plan, as an affine map.

The equations are linearised at the interval's middle, and then solved exactly. That holds a steady
state exactly, and takes a stiff or an unstable model in one stride. All maps here work on the
vector [states; inputs; 1], each entry as a change from the present in shares of its span.
"""

from functools import cache

from cstr_core.kernel.arithmetic import repeated
from cstr_core.kernel.compiling import traceable
from cstr_core.kernel.linear import flat
from cstr_core.kernel.matrix import Matrix, entries, matrix
from cstr_core.kernel.system import ModelFunction, Vector
from cstr_core.model.model import Model

_SMALL = 0.25  # a norm at which the series below is good to 1e-7
_TERMS = 6.0
_MOST_HALVINGS = 50
# A real runaway burns out, and a linear one does not. Past this growth its interval is cut short.
_RUNAWAY = 5.0


@cache
def scaled_rates(model: Model) -> ModelFunction:
    """For each state a row of its rate's slopes, and then its rate."""
    variables = [*zip((*model.x, *model.u), (*model.states, *model.inputs), strict=True)]
    rows = (
        [*(rate.diff(symbol) * (v.span / state.span) for symbol, v in variables), rate / state.span]
        for rate, state in zip(model.equations, model.states, strict=True)
    )
    return traceable(model.compile(flat([*rows])))


@cache
def scaled_outputs(model: Model, names: tuple[str, ...]) -> ModelFunction:
    """For each of these states or outputs a row of its slopes by the states, and then its value."""
    terms = [model.expression(name) / model.variables[name].span for name in names]
    states = [*zip(model.x, model.states, strict=True)]
    rows = ([*(y.diff(x) * state.span for x, state in states), y] for y in terms)
    return traceable(model.compile(flat([*rows])))


def affine(rows: Matrix, point: Matrix, offsets: Vector) -> Matrix:
    """Rows of slopes and a value at `point`, as rows of slopes and a constant."""
    result = rows.copy()
    result[:, -1] = rows[:, -1] + offsets - rows[:, :-1] @ point
    return result


def flow(size: int, rates: Vector) -> list[float]:
    """The states after the interval. `rates` is their affine rate, times the interval's length.

    This is the matrix exponential, by scaling and squaring.
    """
    width = len(rates) // size
    M = matrix(rates, width)
    norm = M[:, :size].ravel() @ M[:, :size].ravel()

    def halve(values: Vector) -> tuple[bool, Vector]:
        count, share = values[0] + 1.0, values[1] * 0.5
        return (norm * share * share > _SMALL**2) & (count < _MOST_HALVINGS), [count, share]

    halvings, share = repeated(norm > _SMALL**2, [0.0, 1.0], halve, _MOST_HALVINGS)
    A = M * share

    # E is exp(A) - I. With the identity in it, a slow state's change would drown in rounding.
    def add_term(values: Vector) -> tuple[bool, Vector]:
        order, E = values[0], matrix(values[1:], width)
        return order > 2.0, [order - 1.0, *entries(A + A[:, :size] @ E * (1.0 / order))]

    def square(values: Vector) -> tuple[bool, Vector]:
        left, E = values[0], matrix(values[1:], width)
        E = E * 2.0 + E[:, :size] @ E
        return (left > 1.0) & (E.trace() < _RUNAWAY), [left - 1.0, *entries(E)]

    _, *change = repeated(True, [_TERMS, *entries(A)], add_term, int(_TERMS))
    _, *change = repeated(halvings > 0.0, [halvings, *change], square, _MOST_HALVINGS)
    return [entry + 1.0 if i % (width + 1) == 0 else entry for i, entry in enumerate(change)]
