"""Why a plant has tripped."""

from typing import NamedTuple

from cstr_core.model.variables import Variable


class Trip(NamedTuple):
    """The state or output that reached its limit first, with its true value at that moment."""

    variable: Variable
    value: float
    limit: float
    is_low: bool = False

    @property
    def tag(self) -> str:
        return f"state.{self.variable.name}"

    @property
    def why_it_stays(self) -> str:
        side = "above its low" if self.is_low else "below its"
        return f"{self.variable.name} is not yet {side} trip limit of {self._amount(self.limit)}"

    def __str__(self) -> str:
        verb, side = ("fell to", "low ") if self.is_low else ("reached", "")
        value, limit = self._amount(self.value), self._amount(self.limit)
        return f"{self.tag} {verb} {value}, and its {side}trip limit is {limit}"

    def _amount(self, value: float) -> str:
        return f"{value:g} {self.variable.unit}".rstrip()
