"""A scenario's events, sorted into tag writes for the plant and for the controller."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import TypeGuard

from controller_service.loop.block import LoopBlock
from controller_service.loop.config import LoopConfig
from controller_service.loop.tags import block_tags
from controller_service.settings import ControllerSettings, ReferenceSettings
from cstr_core.errors import UserError, quoted, unknown
from cstr_core.formats.durations import format_duration, parse_duration
from cstr_core.model.description import ModelDescription
from cstr_core.tags.profile import Profile
from cstr_core.tags.schedule import Change, Schedule
from cstr_core.tags.table import Tag, TagType, WriteRefusedError
from cstr_hil.scenario.excitation import excitation_changes
from cstr_hil.scenario.file import Event
from plant_emulator.reactor import Cues
from plant_emulator.tags import event_tag, plant_tags


def plant_changes(events: Sequence[Event], model: ModelDescription) -> list[Change]:
    tags = plant_tags(model)
    return _changes(events, lambda key: tags[event_tag(key, model)], for_controller=False)


def plant_cues(
    events: Sequence[Event], settings: ControllerSettings, model: ModelDescription
) -> Cues:
    """It passes over any mistake, since a plant runs whatever its scenario's controller is."""
    in_order = sorted(events, key=attrgetter("at"))
    names = [name for name in settings.setpoint if name in model.observable_index]
    lines = {name: _setpoint_line(name, in_order, settings) for name in names[: len(model.inputs)]}
    return Cues(lines, [(event.at, event.pause) for event in in_order if event.pause])


def _setpoint_line(
    name: str, events: Sequence[Event], settings: ControllerSettings
) -> list[tuple[float, float]]:
    profile = settings.reference.get(name, ReferenceSettings()).profile
    points, key = [(0.0, settings.setpoint[name]), *profile], f"controller.setpoint.{name}"
    for event in events:
        before = Profile(points).at(event.at)
        value = event.set.get(key, before)
        if (key in event.set or key in event.scale) and _is_a_number(value):
            points = [point for point in points if point[0] <= event.at]
            points += [(event.at, before), (event.at, value * event.scale.get(key, 1.0))]
    return points


def _is_a_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and abs(value) < 1e300


def controller_changes(events: Sequence[Event], config: LoopConfig) -> list[Change]:
    """Also tries them in order on a spare block, so that a bad one is refused at the start."""

    def tag_of(key: str) -> Tag:
        keys = _controller_keys(config)
        if key not in keys:
            raise UserError(unknown("key", key, keys))
        return keys[key]

    changes = _changes(events, tag_of, for_controller=True)
    for name, signal in config.settings.excitation.items():
        rest = config.settings.manual.get(name, config.model.variables[name].nominal)
        changes += excitation_changes(name, signal, rest)
    if not changes:
        return changes
    block, schedule = LoopBlock(config), Schedule(changes)
    nominal = {f"manual.{variable.name}": variable.nominal for variable in config.model.inputs}

    def value_of(tag: str) -> float:
        """With no plant to read, the outputs have no value to scale."""
        return nominal[tag] if math.isnan(block.value(tag)) else block.value(tag)

    for time in sorted({change.at for change in changes}):
        try:
            block.write(schedule.due(time, value_of))
        except WriteRefusedError as refused:
            raise UserError(f"the event at {format_duration(time)}: {refused}") from None
    return changes


@lru_cache(maxsize=1)
def _controller_keys(config: LoopConfig) -> dict[str, Tag]:
    prefixes = {"sp.": "setpoint.", "manual.": "manual.", "mode": "mode", "law": "law.kind"}
    for position, kind in enumerate(config.law_kinds):
        prefixes[f"tuning.{kind}."] = f"alternatives.{position}." if position else "law."
    return {
        f"controller.{key}{tag.name.removeprefix(prefix)}": tag
        for tag in block_tags(config)
        for prefix, key in prefixes.items()
        if tag.writable and tag.name.startswith(prefix)
    }


def _changes(
    events: Sequence[Event], tag_of: Callable[[str], Tag], for_controller: bool
) -> list[Change]:
    changes = []
    for number, event in enumerate(events, 1):
        try:
            for key, value in event.set.items():
                if _is_for_controller(key) == for_controller:
                    tag = tag_of(key)
                    changes.append(Change(event.at, tag.name, _number(key, tag, value)))
            for key, factor in event.scale.items():
                if _is_for_controller(key) == for_controller:
                    changes.append(Change(event.at, tag_of(key).name, factor, "scale"))
        except UserError as error:
            raise UserError(f"events[{number}]: {error}") from None
    return changes


def _is_for_controller(key: str) -> bool:
    side = key.partition(".")[0]
    if side not in ("plant", "controller"):
        raise UserError(f"{quoted(key)}: {unknown('table', side, ['plant', 'controller'])}")
    return side == "controller"


def _number(key: str, tag: Tag, value: object) -> float:
    if tag.type is TagType.CHOICE:
        if value not in tag.choices:
            raise UserError(f"{key}: {unknown('value', str(value), tag.choices)}")
        return float(tag.choices.index(value))
    if tag.type is TagType.FLAG:
        if not isinstance(value, bool):
            raise UserError(f"{key}: must be true or false, not {quoted(value)}")
        return float(value)
    is_instrument_time = tag.unit == "s" and tag.name.startswith(("sensor.", "actuator."))
    if is_instrument_time:
        try:
            return parse_duration(value)
        except ValueError as error:
            raise UserError(f"{key}: {error}") from None
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise UserError(f"{key}: must be a number, not {quoted(value)}")
    if not abs(value) < 1e300:
        raise UserError(f"{key}: must be a finite number below 1e300 in size, not {quoted(value)}")
    return float(value)


def later_setpoints(
    events: Sequence[Event], settings: ControllerSettings
) -> list[dict[str, float]]:
    """The setpoints that events and profiles go on to, each once. It passes over any mistake."""
    moves: list[tuple[float, str, object, bool]] = [
        (at, name, value, False)
        for name in settings.setpoint
        for at, value in settings.reference.get(name, ReferenceSettings()).profile
    ]
    for event in events:
        for table, scales in ((event.set, False), (event.scale, True)):
            moves += [
                (event.at, name, table[key], scales)
                for name in settings.setpoint
                if (key := f"controller.setpoint.{name}") in table
            ]
    now, seen = dict(settings.setpoint), {}
    for _, together in groupby(sorted(moves, key=itemgetter(0)), itemgetter(0)):
        for _, name, value, scales in together:
            if _is_a_number(value):
                now = now | {name: value * (now[name] if scales else 1.0)}
        seen[tuple(now.values())] = now
    return [setpoints for setpoints in seen.values() if setpoints != settings.setpoint]
