"""Tells whether the plant's short hiccups may have decided a verdict.

A hiccup holds up the PLC's answers. That makes control worse, so a pass stands, unless a command
that was held up is what filled a `for`. A failure stands if it is more than the delay explains.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cstr_core.tags.schedule import TIME_TOLERANCE
from cstr_core.tags.table import TagType
from cstr_hil.acceptance.columns import Log
from cstr_hil.acceptance.rules import Case
from cstr_hil.acceptance.stalls import Gap
from cstr_hil.acceptance.verdicts import Verdict
from cstr_hil.studies.responses import Column, Columns
from plant_emulator.reactor import Reactor

# The whole effect of a delay may carry a value across its band and out at the other side.
_SHARES = (1 / 2, 1 / 4, 1 / 16)


def gap_to_blame(
    verdict: Verdict,
    gaps: Sequence[Gap],
    decisive: Sequence[Gap],
    without_gaps: Callable[[], Iterator[Verdict]],
) -> Gap | None:
    """`without_gaps` gives the verdict on each of the `runs_without` them, which takes time."""
    if verdict.outcome == "pass":
        blamed = (_holding_up(case, gaps) for case in verdict.cases if math.isfinite(case.margin))
        return next(filter(None, blamed), None)
    failed = [case for case in verdict.cases if case.outcome == verdict.outcome]
    if failed and all(late := [_delaying(case, gaps) for case in failed]):
        return late[0]
    at = math.inf if verdict.at is None else verdict.at
    if decisive and decisive[0].start <= at:
        return decisive[0]
    earlier = [gap for gap in gaps if gap.start <= at]
    if earlier and any(other.outcome != verdict.outcome for other in without_gaps()):
        return max(earlier, key=lambda gap: gap.delay)
    return None


def decisive_gaps(gaps: Sequence[Gap], time: Column, flags: Sequence[Column]) -> Sequence[Gap]:
    """Those after which a sequence may have gone another way, so that no failure can be trusted.

    That is so if an on/off signal changed in one, or if most of the run was missed.
    """
    if not len(time) or sum(gap.end - gap.start for gap in gaps) > time[-1] / 2:
        return gaps
    edges = np.unique([at for flag in flags for at in time[1:][np.diff(flag) != 0]])
    return [gap for gap in gaps if _has_any(edges, gap.start, gap.end)]


def _has_any(times: Column, start: float, end: float) -> bool:
    first, after = np.searchsorted(times, [start - TIME_TOLERANCE, end + TIME_TOLERANCE])
    return bool(first < after)


def _delaying(case: Case, gaps: Sequence[Gap]) -> Gap | None:
    """A gap in a failed case, if it was wrong for no longer than its gaps held the PLC up."""
    inside = [gap for gap in gaps if _overlaps(gap, case.since, case.at + case.margin)]
    # An order can be upset for good by two answers that a gap has merged into one.
    if math.isinf(case.margin):
        return next((gap for gap in inside if _overlaps(gap, case.at, case.at)), None)
    if not inside or not _overlaps(inside[0], case.since, case.at):
        return None
    is_explained = case.margin <= sum(gap.delay for gap in inside) + TIME_TOLERANCE
    return max(inside, key=lambda gap: gap.delay) if is_explained else None


def _holding_up(case: Case, gaps: Sequence[Gap]) -> Gap | None:
    """A gap that hid the trigger or the end of a `for`, by more than that had to spare."""
    edges = case.since, case.at + case.margin
    hiding = [gap for gap in gaps if any(_overlaps(gap, edge, edge) for edge in edges)]
    return hiding[0] if sum(gap.delay for gap in hiding) > case.margin + TIME_TOLERANCE else None


def _overlaps(gap: Gap, start: float, end: float) -> bool:
    return gap.start <= end + TIME_TOLERANCE and gap.end >= start - TIME_TOLERANCE


def runs_without(gaps: Sequence[Gap], columns: Columns, reactor: Reactor) -> Iterator[Columns]:
    """Estimates of the run with no gaps: the plant is run again, with the commands made earlier.

    Either only the answers to the missed samples were late, or all that followed them was too, as
    it is when a timer or a step of a sequence begins late.
    """
    time = columns["time"]
    inside, ever_after = np.zeros(len(time)), np.zeros(len(time))
    for gap in gaps:
        has_begun = time >= gap.start - TIME_TOLERANCE
        inside[has_begun & (time < gap.end - TIME_TOLERANCE)] = gap.delay
        ever_after[has_begun] = np.maximum(ever_after[has_begun], gap.delay)
    analog = [name for name in columns if reactor.tags[name].type is TagType.ANALOG]
    for delays in (inside, ever_after):
        rows = np.searchsorted(time, time + delays - TIME_TOLERANCE).clip(max=len(time) - 1)
        commands = np.column_stack([columns[tag][rows] for tag in reactor.mv_index])
        yield (other := _run_again(reactor, commands.tolist(), [*columns]))
        for share in _SHARES:
            yield {**columns, **{n: columns[n] + share * (other[n] - columns[n]) for n in analog}}


def _run_again(reactor: Reactor, commands: list[list[float]], names: Sequence[str]) -> Columns:
    log = Log(names)
    reactor.reset()
    for command in commands:
        reactor.command(command)
        log.add(dict(zip(reactor.tags.index, reactor.values(), strict=True)).__getitem__)
        reactor.advance()
    return log.columns()
