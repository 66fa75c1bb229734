"""A case from which further cases can be made."""

from benchmarks.figures.figure import Case
from cstr_hil import Scenario, load_scenario


class Variation(Case):
    def set(self, *overrides: str, until: str | None = None) -> "Variation":
        end = [f"until={until}"] if until else []
        return Variation(self.scenario, (*self.overrides, *overrides, *end))

    def load(self) -> Scenario:
        return load_scenario(self.scenario, self.overrides)
