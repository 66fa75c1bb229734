"""The search for an output map that stays minimum phase on uncertain plants.

Chen and Peng, section 2.2.2: start from the mirrored zeros, and shift them to the left until every
plant of a Monte Carlo sample passes.
"""

import random
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from controller_service.design.zero_placement import ZeroPlacement
from controller_service.method import Problem
from cstr_core.errors import UserError, require_known
from cstr_core.kernel.system import Vector
from cstr_core.model.analysis import Linearisation, linearise
from cstr_core.model.equilibria import steady_state

MAX_SAMPLES = 10_000
_MAX_SHIFTS = 200
_DEFAULT_SHIFT = 0.02  # of each zero's size; the paper's steps are 1.8 % and 1.6 %

Ranges = Mapping[str, tuple[float, float]]


class ShiftedMap(NamedTuple):
    """The output map that the search ended on."""

    pivot: str
    weights: list[float]
    zeros: list[complex]
    shifts: int  # 0 if the mirrored zeros passed


def search_zeros(
    problem: Problem,
    uncertainty: Ranges,
    samples: int = 200,
    seed: int = 0,
    steps: Sequence[float] | None = None,
    pivot: str | None = None,
) -> ShiftedMap:
    """The first map that is minimum phase on every sampled plant, or a UserError.

    `uncertainty` holds the low and high value of each uncertain parameter. Each plant is judged at
    its own steady state for the design's input. `steps` is each zero's shift, slowest zero first.
    The result's `pivot` and `weights` are keys of seom-smc's tuning.
    """
    placement = ZeroPlacement(problem, pivot)
    start = placement.mirrored_zeros()
    if steps is None:
        steps = [_DEFAULT_SHIFT * abs(zero) for zero in start]
    if len(steps) != len(start) or not all(step > 0 for step in steps):
        raise UserError(f"give {len(start)} positive step(s), one for each zero")
    plants = _sample_plants(problem, uncertainty, samples, seed)
    for shifts in range(_MAX_SHIFTS + 1):
        wanted = [zero - shifts * step for zero, step in zip(start, steps, strict=True)]
        weights = placement.weights_for(wanted)
        failed = next((p for p in plants if not placement.is_minimum_phase(weights, *p)), None)
        if failed is None:
            return ShiftedMap(placement.pivot_name, weights, wanted, shifts)
        plants.sort(key=lambda plant: plant is not failed)  # it will most likely fail again
    raise UserError(
        f"no map within {_MAX_SHIFTS} shifts of the zeros is minimum phase on all {samples} "
        "sampled plants; narrow the uncertainty, or move the setpoint away from a peak or trough "
        "of the steady-state curve"
    )


def _sample_plants(
    problem: Problem, uncertainty: Ranges, samples: int, seed: int
) -> list[tuple[Vector, Linearisation]]:
    model, (x, u) = problem.model, problem.operating_point
    require_known("uncertainty", "parameter", uncertainty, model.parameter_index)
    if not 1 <= samples <= MAX_SAMPLES:
        raise UserError(f"the number of samples must be from 1 to {MAX_SAMPLES}")
    for name, (low, high) in uncertainty.items():
        lowest, highest = model.variables[name].design_range
        if not lowest <= low <= high <= highest:
            raise UserError(
                f"uncertainty: the range of {name} must run from low ({low:g}) up to high "
                f"({high:g}), and lie within {lowest:g} to {highest:g}"
            )
    generator = random.Random(seed)
    plants: list[tuple[Vector, Linearisation]] = []
    for _ in range(samples):
        drawn = {name: generator.uniform(*uncertainty[name]) for name in sorted(uncertainty)}
        p = [drawn.get(parameter.name, parameter.nominal) for parameter in model.parameters]
        p += [0.0] * model.has_clock
        steady = steady_state(model, u, x, p)
        if steady is None:
            values = ", ".join(f"{name} = {value:.4g}" for name, value in drawn.items())
            raise UserError(
                f"the sampled plant with {values} has no steady state near the setpoint; narrow "
                "the uncertainty"
            )
        plants.append((steady.x, linearise(model, *steady, p)))
    return plants
