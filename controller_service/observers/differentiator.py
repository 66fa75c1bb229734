"""One step of the super-twisting differentiator, which follows a signal y with z0 and z1:

    dz0/dt = z1 - λ0 sqrt|z0 - y| sign(z0 - y),    dz1/dt = -λ1 sign(z0 - y).

Both steps take z0, z1, the gains and dt > 0, and give the new z0 and z1.
"""

import math


def explicit_step(
    value: float, slope: float, before: float, value_gain: float, slope_gain: float, dt: float
) -> tuple[float, float]:
    """Forward Euler, on the signal as it was `before` the step. z1 chatters by λ1 dt."""
    error = value - before
    sign = (error > 0) - (error < 0)
    correction = value_gain * math.sqrt(abs(error)) * sign
    return value + dt * (slope - correction), slope - dt * slope_gain * sign


def implicit_step(
    value: float, slope: float, now: float, value_gain: float, slope_gain: float, dt: float
) -> tuple[float, float]:
    """Backward Euler, on the signal as it is `now`. It does not chatter."""
    miss = value + dt * slope - now
    excess = abs(miss) - dt * dt * slope_gain
    if excess <= 0:
        # The sign takes whichever value between -1 and 1 puts z0 on the signal.
        return now, slope - miss / dt
    half = 0.5 * dt * value_gain
    root = math.sqrt(half * half + excess) - half
    return now + math.copysign(root * root, miss), slope - math.copysign(dt * slope_gain, miss)
