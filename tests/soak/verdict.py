"""The promises, judged from the writes that the plant got. Each yields what it finds broken."""

import math
from bisect import bisect
from itertools import groupby, pairwise
from typing import NamedTuple

from cstr_core.tags.table import Interlock, Quality
from tests.live.harness import AUTO, FAIL_SAFE, MANUAL
from tests.soak.site import GRACE, LIMITS, SAFE, SPEED

NEAR = 1e-4  # float32's rounding
IN_FLIGHT = 0.6  # seconds for which a write from before a change may still arrive
FALSE_ALARMS = ("alarm.second_writer", "alarm.not_following")


class Order(NamedTuple):
    """An operator's change, from when it was sent until it was acknowledged."""

    sent: float
    acknowledged: float
    tag: str
    value: float


class Episode(NamedTuple):
    """Faults that were all there from `began` to `ended`, in one target mode."""

    began: float
    ended: float
    mode: int
    faults: list[str]


def _is(value, *others):
    return any(abs(value - other) < NEAR for other in others)


def _mode_at(orders, stamp):
    """None while it is changing."""
    mode = AUTO
    for order in orders:
        if order.tag == "mode" and order.sent <= stamp:
            mode = order.value if stamp > order.acknowledged + IN_FLIGHT else None
    return mode


def outputs_are_within_limits(writes):
    low, high = LIMITS
    yield from (f"out of range: {write}" for write in writes if not low <= write.value <= high)


def the_law_acts(writes, orders, episodes):
    in_auto = (write for write in writes if _mode_at(orders, write.stamp) == AUTO)
    for (value, _), same in groupby(in_auto, lambda write: (write.value, write.plant)):
        steps = [after.time - before.time for before, after in pairwise(same)]
        stood = sum(step for step in steps if 0 < step < GRACE / 4)  # while writes kept coming
        if not _is(value, SAFE, *LIMITS) and stood > 1.25 * GRACE:
            yield f"promise 1: the output stood at {value} for {stood:g} s in Auto"
    for began, ended, mode, faults in episodes:
        last = [write.value for write in writes if ended - 0.5 < write.stamp < ended]
        is_lasting = any(name.startswith(("dead", "every")) for name in faults) and len(faults) == 1
        is_due = is_lasting and mode == AUTO and ended - began > 3 * GRACE / SPEED
        if is_due and not (last and all(_is(value, SAFE) for value in last)):
            yield f"promise 1: no Fail-safe by {ended:.2f}, after {faults}"
        during = [write for write in writes if began < write.stamp < ended]
        if (
            faults == ["stray bad samples"]
            and mode == AUTO
            and any(w.value == SAFE for w in during)
        ):
            yield f"promise 1: Fail-safe on stray samples before {ended:.2f}"


def only_changes_are_logged(log, orders):
    ordered = {(order.tag, round(order.value, 4)) for order in orders}
    written = [(entry["tag"], round(entry["new"], 4)) for entry in log if entry["event"] == "write"]
    if extra := set(written) - ordered:
        yield f"promise 2: writes that changed nothing were logged: {extra}"


def nothing_remembered_is_written(writes, orders):
    outputs = [order for order in orders if order.tag.startswith("manual.")]
    sent, delivered = [order.sent for order in outputs], set()
    for before, write in pairwise(writes):
        mode = _mode_at(orders, write.stamp)
        gap = write.time - before.time
        is_back = (
            write.interlock == Interlock.WATCHDOG or write.plant != before.plant or gap > 2 * GRACE
        )
        allowed = [SAFE, write.position, write.earlier_position]
        for order in outputs[: bisect(sent, write.stamp)][-1:]:
            if order not in delivered and _is(write.value, order.value):
                allowed.append(order.value)
                delivered.add(order)
        if not is_back:
            allowed.append(before.value)
        # At time 0 the law acts in full.
        if (mode == MANUAL or (is_back and write.time)) and not _is(write.value, *allowed):
            yield f"promise 3: {write} follows {before}"


def fail_safe_lasts(writes, orders):
    for write in writes:
        if _mode_at(orders, write.stamp) == FAIL_SAFE and not _is(write.value, SAFE):
            yield f"promise 5: {write} came after an order for Fail-safe"


def no_alarm_is_false(log):
    """The plant has one controller, and a valve that always follows."""
    for entry in log:
        if entry["event"] == "alarm" and entry["tag"] in FALSE_ALARMS:
            yield f"{entry['tag']} was {entry['state']} at {entry['stamp']:.2f}"


def what_is_shown_is_known(shown, writes, log, episodes):
    for metrics in shown:
        pv, quality, stamp = metrics["pv.cb"], metrics["quality.cb"], metrics["began"]
        if not (pv > 0.1 or (math.isnan(pv) and quality >= Quality.BAD)):
            yield f"promise 4: pv.cb showed {pv} with quality {quality:g} at {stamp:.2f}"
        is_cut = any(
            began + 1.5 < stamp and metrics["ended"] < ended
            for began, ended, _, faults in episodes
            if {"dropped link", "silent link", "killed plant", "frozen plant"} & set(faults)
        )
        if is_cut and quality < Quality.BAD:
            yield f"promise 4: pv.cb was good with no link at {stamp:.2f}"
        if (
            is_cut
            and metrics["actual_mode"] == FAIL_SAFE
            and metrics["alarm.not_written"] not in (1, 2)
        ):
            yield f"promise 4: no word of the unwritten outputs at {stamp:.2f}"
    claims = [entry for entry in log if entry["event"] == "the plant took the safe outputs"]
    for entry in claims:
        stamp = entry["stamp"]
        # A frozen supervisor logs it late.
        if not any(write.value == SAFE and stamp - 10 < write.stamp < stamp for write in writes):
            yield f"promise 4: the log calls the outputs safe at {stamp:.2f}"
