"""Warns of what a scenario does so briefly that no sample or step can show it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from cstr_core.formats.durations import format_duration
from cstr_core.tags.schedule import TIME_TOLERANCE
from cstr_hil.scenario.loop_setup import LoopSetup

# These act only through samples. The plant plays every other key at its exact time.
_SAMPLED = ("plant.sensors.", "controller.")


class _Move(NamedTuple):
    """A key's change, `at` so many seconds after the start or after its condition has come true."""

    at: float
    origin: str
    value: Any
    is_factor: bool = False


def lost_pulses(scenario: LoopSetup) -> list[str]:
    """They come from the file alone, so a plant can tell them without designing the controller."""
    return [*_between_samples(scenario), *_too_fast(scenario)]


def _between_samples(scenario: LoopSetup) -> Iterator[str]:
    sample = scenario.sample_time
    for (key, when), moves in _moves(scenario).items():
        # The plant's own condition may come true on any step, and so just after a sample.
        lead = scenario.step if when and key.startswith("plant.") else 0.0
        lost = [
            (first, second)
            for first, second in pairwise(sorted(moves, key=lambda move: move.at))
            if second.at > first.at and _undoes(second, first)
            if any(
                _next_sample(first.at + shift, sample) == _next_sample(second.at + shift, sample)
                for shift in (0.0, lead)
            )
        ]
        if lost:
            first, second = lost[0]
            moment = f"{format_duration(first.at)} after its condition" if when else ""
            more = f" The same happens {len(lost) - 1} more times." * (len(lost) > 1)
            yield (
                f"{first.origin} changes {key} {moment or f'at {format_duration(first.at)}'}, and "
                f"{second.origin} changes it again {format_duration(second.at - first.at)} later. "
                f"No sample {'need fall' if when else 'falls'} in between, so the controller "
                f"{'may never see' if when else 'never sees'} the first value.{more} Let it last "
                f"at least one sample of {format_duration(sample)}, or shorten "
                "controller.sample_time."
            )


def _moves(scenario: LoopSetup) -> dict[tuple[str, str], list[_Move]]:
    """By key and condition. Only the times of those that share both can be compared."""
    moves: dict[tuple[str, str], list[_Move]] = defaultdict(list)
    for name, reference in scenario.file.controller.reference.items():
        for (before, _), (at, value) in pairwise([(0.0, 0.0), *reference.profile]):
            if at == before:  # a step
                origin = f"controller.reference.{name}.profile"
                moves[f"controller.setpoint.{name}", ""].append(_Move(at, origin, value))
    for number, event in enumerate(scenario.file.events, 1):
        at, when = event.at or event.after, "".join((event.when or "").split())
        for table in (event.set, event.scale):
            for key, value in table.items():
                if key.startswith(_SAMPLED):
                    move = _Move(at, f"events[{number}]", value, table is event.scale)
                    moves[key, when].append(move)
    return moves


def _undoes(second: _Move, first: _Move) -> bool:
    """Factors build on what is there, unless one takes back the other."""
    if second.is_factor:
        return first.is_factor and (first.value - 1) * (second.value - 1) < 0
    return first.is_factor or first.value != second.value


def _next_sample(time: float, sample: float) -> int:
    return math.ceil((time - TIME_TOLERANCE) / sample)


def _too_fast(scenario: LoopSetup) -> Iterator[str]:
    step, sample = scenario.step, scenario.sample_time
    for name, excitation in scenario.file.controller.excitation.items():
        if excitation.hold < sample - TIME_TOLERANCE:
            yield (
                f"controller.excitation.{name}.hold is shorter than a sample of "
                f"{format_duration(sample)}, so some of the signal's values are never written. "
                "Lengthen it, or shorten controller.sample_time."
            )
    for number, signal in enumerate(scenario.file.plant.disturbances, 1):
        if signal.hold and signal.hold < step - TIME_TOLERANCE:
            what = "its `hold` is shorter than that"
        elif signal.period and signal.period <= 2 * step:
            what = "a sine needs more than two values in each `period`"
        elif signal.period and (signal.stop or math.inf) - signal.start <= step:
            what = "this sine reaches its `stop` within one"
        else:
            continue
        yield (
            f"plant.disturbances[{number}] will not act as written. It takes one value in each "
            f"step of {format_duration(step)}, and {what}. Shorten plant.step."
        )
