"""Why a plant has tripped."""

from typing import NamedTuple

from cstr_core.model.variables import Variable


class Trip(NamedTuple):
    """The state or output that reached its limit first, with its true value at that moment."""

    variable: Variable
    value: float
    limit: float

    @property
    def tag(self) -> str:
        return f"state.{self.variable.name}"

    def __str__(self) -> str:
        value, limit = (f"{v:g} {self.variable.unit}".rstrip() for v in (self.value, self.limit))
        return f"{self.tag} reached {value}, and its trip limit is {limit}"
