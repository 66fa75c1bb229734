"""Test signals on the outputs in Manual, as the timed writes that they amount to."""

from collections.abc import Iterator

from controller_service.settings import Excitation
from cstr_core.tags.schedule import Change

# By length, the stages of a shift register whose feedback gives the longest sequence.
_TAPS = {
    3: (3, 2),
    4: (4, 3),
    5: (5, 3),
    6: (6, 5),
    7: (7, 6),
    8: (8, 6, 5, 4),
    9: (9, 5),
    10: (10, 7),
    11: (11, 9),
}


def excitation_changes(name: str, signal: Excitation, rest: float) -> Iterator[Change]:
    """Those of one input, which goes back to `rest` at the end."""
    values = signal.values
    if signal.kind == "prbs":
        values = [values[bit] for bit in _longest_sequence(signal.stages)]
    before = None
    for number, value in enumerate([*values * signal.repeat, rest]):
        if value != before:
            yield Change(signal.start + number * signal.hold, f"manual.{name}", value)
        before = value


def _longest_sequence(stages: int) -> Iterator[int]:
    register = [1] * stages
    for _ in range(2**stages - 1):
        yield register[-1]
        register = [sum(register[tap - 1] for tap in _TAPS[stages]) % 2, *register[:-1]]
