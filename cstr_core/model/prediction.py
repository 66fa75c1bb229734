"""The integrator of a design model, which a condition on a state must not bring to a crawl."""

from collections.abc import Callable
from functools import cache

from cstr_core.kernel.functions import Where
from cstr_core.kernel.integrator import Integrator, Pieces
from cstr_core.kernel.system import Vector
from cstr_core.model.formulas import Source, parts_of
from cstr_core.model.hybrid import Hybrid
from cstr_core.model.model import Model
from cstr_core.model.motion import Motion


def integrator_of(model: Model, tolerance: float = 1e-9, rough: float = 0.0) -> Integrator:
    return Integrator(model, tolerance, rough, across=_across(model, tolerance))


@cache
def _across(
    model: Model, tolerance: float
) -> Callable[[Vector, Vector, Vector, float], Pieces] | None:
    """Locates each crossing, as the plant does. Adaptive steps never get along a sliding state."""
    guards = (part.args[0] for part in parts_of(model.equations) if isinstance(part, Where))
    if not any(guard.has(*model.x) for guard in guards):
        return None
    system = Hybrid(model, Source(model.equations, [], {}))
    smooth, count = Integrator(system, tolerance), len(model.parameters)

    def across(x: Vector, u: Vector, p: Vector, dt: float) -> Pieces:
        until = p[-1] if model.has_clock else dt
        motion = Motion(system, x, u, p[:count], until - dt)
        yield from motion.advance(smooth, u, p[:count], dt, until)
        yield motion.x

    return across
