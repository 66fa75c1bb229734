"""How wrong a model's parameters may plausibly be, and what that does to its rates."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import sympy

from cstr_core.errors import NUMERIC_FAULTS
from cstr_core.kernel.system import Expression, Vector
from cstr_core.model.analysis import Matrix
from cstr_core.model.model import Model

SHARE = 0.15
_SHARE_OF_SPAN = 0.05


@cache
def plausible_errors(model: Model) -> dict[str, float]:
    """By parameter: 15 % of its value, unless that is far more than anybody is wrong by.

    One in an exponent changes the exponential by 15 %. One that a state is subtracted from, such
    as a feed's temperature, moves by 5 % of that state's span. A measured one has no error.
    """
    errors = {v.name: SHARE * abs(v.nominal) for v in model.parameters if v not in model.measured}
    bounds = [(name, bound) for name, bound in _bounds(model) if name in errors]
    for name, bound in bounds:
        try:
            point = model.nominal_states, model.nominal_inputs, model.nominal_parameters
            errors[name] = min(errors[name], abs(model.compile([bound])(*point)[0]))
        except NUMERIC_FAULTS:
            continue
    return {name: error for name, error in errors.items() if error > 0}


def _bounds(model: Model) -> Iterator[tuple[str, Expression]]:
    terms = sympy.Tuple(*model.equations, *(f.residual for f in model.formulas.values()))
    parameters = set(model.p)
    logarithms = {power.args[0] for power in terms.atoms(sympy.exp)}
    logarithms |= {
        power.exp * sympy.log(power.base)
        for power in terms.atoms(sympy.Pow)
        if not power.exp.is_Number
    }
    for logarithm in logarithms:
        for symbol in logarithm.free_symbols & parameters:
            yield symbol.name, SHARE / logarithm.diff(symbol)
    for total in terms.atoms(sympy.Add):
        factors = {s: c for s, c in total.as_coefficients_dict().items() if s.is_Symbol}
        for symbol in factors.keys() & parameters:
            for variable in (*model.observables, *model.inputs):
                if factor := factors.get(model.symbols[variable.name]):
                    yield symbol.name, _SHARE_OF_SPAN * variable.span * factor / factors[symbol]


def with_error(model: Model, name: str, error: float) -> list[float]:
    """The nominal parameters, with one of them off by `error`, as far as its range allows."""
    p, (low, high) = list(model.nominal_parameters), model.variables[name].range
    p[model.parameter_index[name]] = min(max(model.variables[name].nominal + error, low), high)
    return p


def rate_errors(model: Model, x: Vector, u: Vector) -> dict[str, Matrix]:
    """By parameter, what its plausible error adds to each state's rate at a point."""
    nominal, found = np.array(model.rates(x, u, model.nominal_parameters)), {}
    for name, error in plausible_errors(model).items():
        try:
            found[name] = model.rates(x, u, with_error(model, name, error)) - nominal
        except NUMERIC_FAULTS:
            continue
    return found
