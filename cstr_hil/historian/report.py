"""What a replay has to tell."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class Report:
    """The result of a replay, as warnings and a table."""

    title: str
    warnings: list[str]
    headings: Sequence[str] = ()
    rows: list[list[str]] = field(default_factory=list)
    failed: bool = False  # the recorded controller did not give the recorded values
    lab_rows: list[list[str]] = field(default_factory=list)


class Curves:
    """What a replay draws. By a plot's title and unit and a curve's name: its times and values."""

    def __init__(self) -> None:
        self.plots: dict[tuple[str, str], dict[str, tuple[array[float], array[float]]]] = {}

    def add(self, title: str, unit: str, name: str, time: float, value: float | None) -> None:
        if value is not None and value == value:
            plot = self.plots.setdefault((title, unit), {})
            times, values = plot.get(name) or plot.setdefault(name, (array("d"), array("d")))
            times.append(time)
            values.append(value)


class Remarks:
    """A count of each kind of oddity in a long file, with the first example of it."""

    def __init__(self) -> None:
        self._kinds: dict[str, tuple[int, str]] = {}

    def add(self, kind: str, line: int, example: str = "", count: int = 1) -> None:
        where = f"line {line}: {example}" if example else f"line {line}"
        total, first = self._kinds.get(kind, (0, where))
        self._kinds[kind] = total + count, first

    def lines(self) -> list[str]:
        return [
            f"{kind}: {count:,} ({'first at ' if count > 1 else ''}{first})"
            for kind, (count, first) in self._kinds.items()
        ]
