"""The Dormand-Prince 5(4) step, written out in plain floats for one model."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from cstr_core.compiling import define, source_lines
from cstr_core.model import Model, Vector

# Takes x, u, p and a step; gives the new state and the sum of its squared relative errors.
TrialStep = Callable[[Vector, Vector, Vector, float], tuple[list[float], float]]

# The last row is the fifth-order solution, so the last stage is evaluated at the new state.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_NEGLIGIBLE_SHARE_OF_SPAN = 1e-6


def negligible_sizes(model: Model) -> list[float]:
    """For each state, the size below which its error is absolute instead of relative."""
    return [_NEGLIGIBLE_SHARE_OF_SPAN * min(state.span, 1e3) for state in model.states]


@lru_cache(maxsize=64)
def trial_step(model: Model) -> TrialStep:
    """One step of the model with its error estimate. It may raise one of NUMERIC_FAULTS."""
    states = range(len(model.x))
    vectors = {"y": model.x, "u": model.u, "p": model.p}
    names = {s: f"{prefix}{i}" for prefix, v in vectors.items() for i, s in enumerate(v)}
    shared, rates = source_lines(model.equations, names)

    def evaluate(stage: int) -> list[str]:
        return [*shared, *(f"k{stage}_{i} = {rates[i]}" for i in states)]

    body = [
        f"{_listed('x', len(model.x))} = {_listed('y', len(model.x))} = x",
        f"{_listed('u', len(model.u))} = u",
        f"{_listed('p', len(model.p))} = p",
        *evaluate(0),
    ]
    for stage, weights in enumerate(_STAGES, start=1):
        body += [f"y{i} = x{i} + h*({_weighted(weights, i)})" for i in states]
        body += evaluate(stage)
    for i, floor in enumerate(negligible_sizes(model)):
        body.append(f"e{i} = h*({_weighted(_ERROR, i)})/(abs(y{i}) + {floor!r})")
    body.append(f"return {_listed('y', len(model.x))}, {' + '.join(f'e{i}*e{i}' for i in states)}")
    return define(["x", "u", "p", "h"], body)


def _listed(prefix: str, count: int) -> str:
    return f"[{', '.join(f'{prefix}{i}' for i in range(count))}]"


def _weighted(weights: Sequence[float], state: int) -> str:
    return " + ".join(f"{w!r}*k{stage}_{state}" for stage, w in enumerate(weights) if w)
