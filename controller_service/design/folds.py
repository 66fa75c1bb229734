"""Where a single loop's steady output turns back, so that more input gives less of it."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from cstr_core.model.equilibria import Equilibrium, Limits, equilibrium_curve, reachable_branch
from cstr_core.model.model import Model


class Fold(NamedTuple):
    """A peak or trough of the steady output at one end of the reachable branch."""

    input: float
    output: float
    input_side: float  # +1 if the branch ends at its highest input, -1 at its lowest
    output_side: float  # +1 at a peak, -1 at a trough
    stop: float  # the input's limit on the far side
    height: float  # the whole branch's range of output


@cache
def folds(model: Model, output: str, limits: Limits) -> tuple[Fold, ...]:
    """The folds that the input's limits leave within reach."""
    if len(model.inputs) != 1 or not (branch := reachable_branch(model, output, limits)):
        return ()
    curve = equilibrium_curve(model, (output,))
    inputs = [point.u[0] for point in branch]
    height = model.value_of(output, branch[-1].x) - model.value_of(output, branch[0].x)
    low, high = limits[0]
    found = []
    for end, output_side in ((branch[0], -1.0), (branch[-1], 1.0)):
        u = end.u[0]
        turns = end in curve[1:-1] and low < u < high and height > 0
        turns = turns and _turns_at(model, output, curve, curve.index(end))
        # Where the input turns back as well, no bound on it marks the end of the branch.
        if turns and u in (min(inputs), max(inputs)):
            side, stop = (1.0, high) if u == max(inputs) else (-1.0, low)
            found.append(Fold(u, model.value_of(output, end.x), side, output_side, stop, height))
    return tuple(found)


def _turns_at(model: Model, output: str, curve: Sequence[Equilibrium], place: int) -> bool:
    """A branch also ends where an output leaves its range."""
    before, here, after = (model.value_of(output, p.x) for p in curve[place - 1 : place + 2])
    return (here - before) * (after - here) <= 0
