"""The tags that a scenario's expectations need, and their values over a run."""

from array import array
from collections.abc import Callable, Sequence
from typing import get_args

import numpy as np

from cstr_core.errors import UserError, quoted, unknown
from cstr_core.formats.durations import format_duration
from cstr_core.tags.table import TagTable
from cstr_hil.scenario.expectation import Expectation, InputIndex
from cstr_hil.scenario.scenario import Scenario
from cstr_hil.studies.responses import Columns


def expectations(scenario: Scenario, is_external: bool) -> list[Expectation]:
    other = "offline" if is_external else "external"
    return [entry for entry in scenario.file.expect if entry.only != other]


def tag_of(expectation: Expectation) -> str:
    if expectation.alarm is not None:
        return "alarm." + expectation.alarm.removeprefix("alarm.")
    return "interlock" if expectation.tag is None else expectation.tag


def setpoint_of(tag: str) -> str:
    return "sp." + tag.partition(".")[2]


def needed_tags(scenario: Scenario, is_external: bool) -> list[str]:
    """With those that a report always shows."""
    plant = scenario.reactor().tags
    controlled = [name for name in scenario.file.controller.setpoint if f"sp.{name}" in plant]
    usual = [f"{kind}.{name}" for name in controlled for kind in ("state", "sp")]
    usual += [f"mv.{name}" for name in scenario.model.input_index]
    return [
        *dict.fromkeys(
            ["time", "interlock", *usual, *map(tag_of, expectations(scenario, is_external))]
        )
    ]


def require_judgeable(scenario: Scenario, is_external: bool) -> None:
    """Refuse, before any run, an expectation that names what there is not."""
    plant = scenario.reactor().tags
    ours = [] if is_external else [*scenario.block().tags.index]
    for number, entry in enumerate(scenario.file.expect, 1):
        if entry.only == "offline" and is_external:
            continue
        if cause := _mistake(
            entry, plant, [] if entry.only == "external" else ours, scenario.until
        ):
            raise UserError(f"{scenario.name}: expect[{number}], {quoted(entry.name)}: {cause}")


def _mistake(entry: Expectation, plant: TagTable, ours: list[str], until: float) -> str | None:
    tag = tag_of(entry)
    if tag not in plant and tag not in ours:
        if ours:
            return unknown("tag", tag, [*plant.index, *ours])
        cause = unknown("tag of the plant", tag, plant.index)
        return f'{cause}; if it is a tag of the built-in controller, add only = "offline"'
    if entry.index in get_args(InputIndex):
        if not tag.startswith("mv."):
            return f"{entry.index} is an index of an mv.* tag, and not of {tag}"
    elif entry.index and not tag.startswith("state."):
        return f"{entry.index} is an index of a state.* tag, and not of {tag}"
    elif (entry.index or entry.tolerance) and setpoint_of(tag) not in plant:
        return f"{tag} has no setpoint to measure from; bound its value with low and high"
    latest = max(entry.start + (entry.reach_within or 0.0), entry.to or 0.0)
    if latest > until * (1 + 1e-9):
        return (
            f"it goes on to {format_duration(latest)}, past the end at {format_duration(until)}; "
            "raise the scenario's `until`, or judge an earlier period"
        )
    return None


class Log:
    """Some tags' values, a row at a time."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._values = names, array("d")

    def add(self, value_of: Callable[[str], float]) -> None:
        self._values.extend(map(value_of, self._names))

    def columns(self) -> Columns:
        rows = np.array(self._values).reshape(-1, len(self._names))
        return dict(zip(self._names, rows.T, strict=True))
