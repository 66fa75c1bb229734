"""What the loop block is told on each scan."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from controller_service.blocks.signals import Mode
from cstr_core.tags.table import Interlock, choices_of

# The names of the modes that a loop shows. It has no master and no slave, so it needs no others.
MODE_NAMES = choices_of(Mode)[: Mode.CASCADE]


def least_active(*modes: Mode) -> Mode:
    return min(modes, key=(Mode.FAIL_SAFE, Mode.MANUAL, Mode.AUTO).index)


class LinkState(IntEnum):
    """The state of the link to the plant."""

    UP = 0
    DOWN = 1
    WRITES_FAIL = 2
    HALTED = 3  # it answers and takes writes, but its program has stopped
    AFTER_GAP = 4  # it is up, but the scan was held up and has not written for a while


LINK_IS_UP = frozenset({LinkState.UP, LinkState.AFTER_GAP})


class Sample(NamedTuple):
    """One scan's inputs. Times are process seconds."""

    time: float  # on the plant's clock; it stands still while the plant is paused or unseen
    elapsed: float  # since the last scan, for timers; estimated while the plant is unseen
    measured: Sequence[float]
    qualities: Sequence[int]
    applied: Sequence[float] | None  # the actuators' positions; NaN, or None for all, if unread
    link: int = LinkState.UP
    interlock: int = Interlock.NONE
    overrun: bool = False  # the scan is not holding its period
