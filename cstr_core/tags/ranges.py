"""How a range is stated, and how far past it a reading is still a measurement."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

# NAMUR NE 43: a 4 to 20 mA signal measures from 3.8 to 20.5 mA, and beyond that tells of a failure.
_BELOW, _ABOVE = 0.2 / 16, 0.5 / 16


def stated_limit(limit: float, is_low: bool) -> str:
    """A limit rounded into its range, so that whoever types it is not refused."""
    context = Context(6, rounding=ROUND_CEILING if is_low else ROUND_FLOOR)
    return f"{float(context.plus(Decimal(str(limit)))):g}"


def tolerated_range(low: float, high: float) -> tuple[float, float]:
    span = high - low if high - low < math.inf else 0.0
    return low - _BELOW * span, high + _ABOVE * span


def clamped_reading(value: float, low: float, high: float) -> float | None:
    """`value`, or the end of the range that it is slightly past. None if it is no measurement."""
    if low <= value <= high:
        return value
    least, most = tolerated_range(low, high)
    if least <= value <= most:
        return min(max(value, low), high)
    return None
