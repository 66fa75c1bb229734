"""All that a loop keeps from one scan to the next, and its stored form in earlier releases."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from controller_service.blocks.control.block import ControlState
from controller_service.blocks.estimator import EstimatorState
from controller_service.blocks.records import Flat, Listed
from controller_service.blocks.signals import Mode
from controller_service.loop.checks import Following, Response
from controller_service.loop.contact import Contact
from controller_service.loop.sample import LinkState
from controller_service.method import State
from cstr_core.kernel.structure import Traceable
from cstr_core.tags.schedule import Change
from cstr_core.tags.table import Quality


@dataclass(eq=False)
class LoopState(Traceable):
    """The latest record of each part. A scan replaces the records, and changes none of them."""

    contact: Flat[Contact]
    estimator: EstimatorState
    control: Flat[ControlState]
    following: Listed[Following]
    response: Listed[Response] = field(default_factory=Response)
    settled_at: float = 0.0  # from then on, the estimate is compared with the sensors
    failed: bool = False  # the last calculation
    start_order: bool = False  # the mode was ordered for this very start


def as_json(saved: State) -> str:
    try:
        return json.dumps(saved, separators=(",", ":"), default=lambda array: array.tolist())
    except (AttributeError, TypeError, ValueError):
        # A user's method keeps what JSON cannot hold: it starts anew after a restart.
        saved["laws"]["state"] = saved["estimator"]["observer"] = None
        return json.dumps(saved, separators=(",", ":"))


def from_first_release(
    saved: State, events: Sequence[Change], at_the_start: Mapping[str, float]
) -> State:
    """Add the keys that a state from release 0.1 lacks. `at_the_start` has a new loop's tags."""
    seen, at_fault, actual = saved["seen"], saved["fault_time"] > 0, Mode(saved["actual_mode"])
    fail_safe = "FAILED" if at_fault else "SAFE"
    done = sorted(events, key=lambda change: change.at)[: saved["events_done"]]
    manual = [value for tag, value in at_the_start.items() if tag.startswith("manual.")]
    readings = zip(saved["measured"], saved["qualities"], strict=True)
    return saved | {
        "phase": (fail_safe if actual is Mode.FAIL_SAFE else actual.name) if seen else "WAITING",
        "fault_history": [at_fault, 0.0, int(at_fault), at_fault],
        "link": LinkState.UP,
        # It kept bad readings, zeros for a lost link, and nominal inputs until the plant answered.
        "measured": [value if quality < Quality.BAD else None for value, quality in readings],
        "applied": [value if seen else None for value in saved["applied"]],
        "applied_qualities": [Quality.GOOD if seen else Quality.NO_LINK] * len(manual),
        "manual": saved["manual"] if seen else manual,
        "before_events": {change.tag: at_the_start[change.tag] for change in done},
        "laws": saved["laws"] | {"superseded": {}},
        "outputs": saved["outputs"] | {"known": seen},
    }
