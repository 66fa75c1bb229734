"""A run as rules see it: at each sample, what the controller could read and what it answered."""

import math
from collections.abc import Mapping

import numpy as np

from cstr_core.tags.condition import Condition
from cstr_hil.studies.responses import Column, Columns


class Samples:
    """The truth of conditions, by their text: 1, 0, or NaN where a condition is undecided.

    `withdrawn` has the commands that a PLC replaced within a sample, with that sample's `time`.
    """

    def __init__(
        self,
        columns: Columns,
        conditions: Mapping[str, Condition],
        withdrawn: Columns | None = None,
    ) -> None:
        self.columns, self.conditions, self.time = columns, conditions, columns["time"]
        self.withdrawn = withdrawn or {"time": np.empty(0)}
        self._rows = np.searchsorted(self.time, self.withdrawn["time"])
        self._truths: dict[str, Column] = {}

    def truth(self, text: str) -> Column:
        if text not in self._truths:
            self._truths[text] = _truth(self.conditions[text], self.columns)
        return self._truths[text]

    def is_on_commands(self, text: str) -> bool:
        return any(tag.startswith("mv.") for tag in self.conditions[text].tags)

    def slips(self, text: str, wanted: bool) -> dict[int, int]:
        """By sample, the first withdrawn command with which the condition was not as `wanted`.

        A PLC may still be answering the sample before, so the command has to be wrong for both.
        """
        if not (len(self._rows) and self.is_on_commands(text)):
            return {}
        is_wrong = np.ones(len(self._rows), dtype=bool)
        for rows in (self._rows, np.maximum(self._rows - 1, 0)):
            readings = {tag: self.columns[tag][rows] for tag in self.conditions[text].tags}
            is_wrong &= _truth(self.conditions[text], {**readings, **self.withdrawn}) == 1 - wanted
        return {int(self._rows[place]): int(place) for place in np.flatnonzero(is_wrong)[::-1]}

    def values(self, text: str, row: int, slip: int | None = None) -> str:
        """The condition's tags at a sample, or with the withdrawn command at the place `slip`."""
        shown = {tag: self.columns[tag][row] for tag in self.conditions[text].tags}
        if slip is not None:
            shown |= {tag: self.withdrawn[tag][slip] for tag in shown if tag in self.withdrawn}
        # Rounded, a value just past a limit would read as that limit.
        exact, holds = [*map(float, shown.values())], self.conditions[text].holds
        digits = 6 if holds([float(f"{value:.6g}") for value in exact]) == holds(exact) else 17
        return ", ".join(f"{tag} = {value:.{digits}g}" for tag, value in shown.items())


def _truth(condition: Condition, columns: Columns) -> Column:
    def holds(values: list[float]) -> float:
        if condition.holds(values):
            return 1.0
        return 0.0 if condition.is_decided(values) else math.nan

    rows = np.column_stack([columns[tag] for tag in condition.tags])
    return np.fromiter((holds(row.tolist()) for row in rows), float, len(rows))
