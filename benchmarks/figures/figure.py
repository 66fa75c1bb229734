"""One row of the table of printed against obtained figures, and the run that it comes from."""

import shlex
from functools import cache
from typing import NamedTuple

from cstr_hil import Run, load_scenario, simulate


class Figure(NamedTuple):
    label: str
    printed: str  # as the paper prints it, or "-"
    obtained: str
    how: str  # the scenario and --set options that give it


class Case(NamedTuple):
    """A built-in scenario with `--set` options. It is simulated once."""

    scenario: str
    overrides: tuple[str, ...] = ()

    def run(self) -> Run:
        return _simulated(self)

    def figure(self, label: str, printed: str, obtained: str) -> Figure:
        options = (f"--set {shlex.quote(override)}" for override in self.overrides)
        return Figure(label, printed, obtained, " ".join([self.scenario, *options]))


@cache
def _simulated(case: Case) -> Run:
    return simulate(load_scenario(case.scenario, case.overrides))
