"""What the kernel needs to know of a model."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

Expression = Any  # sympy ships no types
Vector = Sequence[float]
# Takes states x, inputs u and parameters p, in the model's order.
ModelFunction = Callable[[Vector, Vector, Vector], list[float]]


class Range(Protocol):
    """The values that a state usually takes."""

    @property
    def low(self) -> float | None: ...

    @property
    def span(self) -> float: ...


class OdeSystem(Protocol):
    """Ordinary differential equations dx/dt = f(x, u, p), as `equations` and as `rates`.

    If it `has_clock`, the last of `p` is the time. For a step, that is the time at its end.
    """

    has_clock: bool

    x: tuple[Expression, ...]
    u: tuple[Expression, ...]
    p: tuple[Expression, ...]
    equations: tuple[Expression, ...]
    rates: ModelFunction

    @property
    def states(self) -> Sequence[Range]: ...

    def __hash__(self) -> int: ...


def earlier(system: OdeSystem, p: Vector, by: float) -> Vector:
    """`p`, with its time put back."""
    return [*p[:-1], p[-1] - by] if system.has_clock else p
