"""One row of the table of printed against obtained figures."""

from typing import NamedTuple


class Figure(NamedTuple):
    label: str
    printed: str  # as the paper prints it, or "-"
    obtained: str
    how: str  # the scenario and --set options that give it
