"""Instruments over a part of a step, for a fault that begins or ends inside that step."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy

from plant_emulator.series import DelayLine, Draws

# The faults that act over time, with the power of time in their units.
_OVER_TIME = {"lag": 1, "rate_limit": -1, "drift": -1}


@contextmanager
def shortened(instruments: Iterable[object], share: float, is_last: bool) -> Iterator[None]:
    """Meanwhile, a step of these instruments does only that `share` of its work.

    A dead time and a random stream have one entry for each step, so only its last part moves them.
    """
    kept = []
    for own in map(vars, instruments):
        rates = {name: own[name] for name in _OVER_TIME if name in own}
        series = {name: v for name, v in own.items() if isinstance(v, DelayLine | Draws)}
        kept.append((own, rates if is_last else rates | deepcopy(series)))
        own.update({name: value / share ** _OVER_TIME[name] for name, value in rates.items()})
    try:
        yield
    finally:
        for own, values in kept:
            own.update(values)
