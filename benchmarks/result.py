"""One measured figure, beside its baseline."""

from typing import NamedTuple


class Result(NamedTuple):
    figure: str
    ours: float
    baseline: float | None
    unit: str
    target: str = ""
    met: bool | None = None  # None where the figure is only reported


def at_most(figure: str, ours: float, baseline: float, unit: str, ratio: float) -> Result:
    return Result(figure, ours, baseline, unit, f"<= {ratio:g} x", bool(ours <= ratio * baseline))
