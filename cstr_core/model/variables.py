"""A model's named quantities."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Variable:
    """A state, input or parameter, or something that a law or observer reports.

    `nominal` is a parameter's value, or the value at which a state or input starts by default.
    States and inputs always have a range, and inputs a `safe` value.
    """

    name: str
    unit: str = ""
    description: str = ""
    low: float | None = None
    high: float | None = None
    nominal: float = 0.0
    safe: float | None = None
    narrower_range: tuple[float, float] | None = None
    is_flag: bool = False  # an on/off input or a switch, whose value is 1 or 0

    @property
    def range(self) -> tuple[float, float]:
        """Low and high, infinite where there is no limit."""
        return (
            float("-inf") if self.low is None else self.low,
            float("inf") if self.high is None else self.high,
        )

    @property
    def design_range(self) -> tuple[float, float]:
        """Where the loop is meant to work. An instrument may read beyond it."""
        return self.narrower_range or self.range

    @property
    def span(self) -> float:
        low, high = self.design_range
        return high - low
