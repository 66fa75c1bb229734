"""A loop's state as it is stored: in the retained file, and in a recording's checkpoints."""

import json
import math
from collections.abc import Mapping, Sequence

from controller_service.loop.sample import LinkState, Mode
from controller_service.method import State
from cstr_core.tags.schedule import Change
from cstr_core.tags.table import Quality


def as_json(saved: State) -> str:
    try:
        return json.dumps(saved, separators=(",", ":"), default=lambda array: array.tolist())
    except (AttributeError, TypeError, ValueError):
        # A user's method keeps what JSON cannot hold: it starts anew after a restart.
        saved["laws"]["state"] = saved["estimator"]["observer"] = None
        return json.dumps(saved, separators=(",", ":"))


def without_nan(values: Sequence[float]) -> list[float | None]:
    """A value that is not known is stored as null, since JSON has no NaN."""
    return [None if math.isnan(value) else value for value in values]


def with_nan(values: Sequence[float | None]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def completed(
    saved: State, events: Sequence[Change], at_the_start: Mapping[str, float], manual: Sequence[str]
) -> State:
    """A state from release 0.1, with the keys that it lacks.

    `at_the_start` has every tag's value in a new block, and `manual` names the tags `manual.*`.
    """
    seen, at_fault, actual = saved["seen"], saved["fault_time"] > 0, Mode(saved["actual_mode"])
    fail_safe = "FAILED" if at_fault else "SAFE"
    done = sorted(events, key=lambda change: change.at)[: saved["events_done"]]
    touched = [change.tag for change in done]
    before_events = without_nan([at_the_start[tag] for tag in touched])
    readings = zip(saved["measured"], saved["qualities"], strict=True)
    return saved | {
        "phase": (fail_safe if actual is Mode.FAIL_SAFE else actual.name) if seen else "WAITING",
        "fault_history": [at_fault, 0.0, int(at_fault), at_fault],
        "link": LinkState.UP,
        # It kept bad readings, zeros for a lost link, and nominal inputs until the plant answered.
        "measured": [value if quality < Quality.BAD else None for value, quality in readings],
        "applied": [value if seen else None for value in saved["applied"]],
        "applied_qualities": [Quality.GOOD if seen else Quality.NO_LINK] * len(manual),
        "manual": saved["manual"] if seen else without_nan([at_the_start[tag] for tag in manual]),
        "unsent": [],
        "before_events": dict(zip(touched, before_events, strict=True)),
        "retuned_at": None,
        "settled_at": 0.0,
        "laws": saved["laws"] | {"superseded": {}},
        "outputs": saved["outputs"] | {"known": seen},
    }
