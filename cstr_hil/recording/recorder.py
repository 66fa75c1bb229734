"""`--record`: turns the scan's stream into rows."""

import json
import math
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from operator import itemgetter
from pathlib import Path

import structlog

from controller_service.loop.sample import Sample
from controller_service.loop.tags import block_tags
from controller_service.scan.messages import Checkpoint, Scanned, Written
from cstr_core.formats.spreadsheet import as_text
from cstr_core.tags.table import Quality
from cstr_hil.recording import layout
from cstr_hil.recording.appender import Appender
from cstr_hil.recording.parts import Parts
from cstr_hil.scenario.scenario import Scenario

log = structlog.get_logger()

_CAPACITY = 16 * 1024 * 1024
_BYTES_PER_NUMBER = 40
# Replay needs a checkpoint only after a gap. These others let it start in an excerpt.
_ROWS_PER_CHECKPOINT = 200
_LONGEST_WHO = 100
_UNREAD = (Quality.BAD, Quality.OUT_OF_RANGE)
_STATE_TOO_LARGE = '{"after_gap":true,"state":null}'


@dataclass
class _Loop:
    """What waits for one loop's next row. A change after the last scan gets no row."""

    scan: int = 0
    dropped: int = 0
    who: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    text_length: int = 0
    state: str | None = None  # as it is before that row's scan
    has_gap: bool = True  # no checkpoint has been written since the rows last broke off
    checkpointed: int = 0  # the scan


class Recorder:
    """The writer of a recording.

    Raises UserError if `path` cannot be written. Starts no thread until the first row.
    """

    def __init__(self, path: Path, scenario: Scenario, capacity: int = _CAPACITY) -> None:
        self.dropped_rows = 0
        self._lost = 0  # as the appender last counted
        self._part = 0  # counted from this start
        self._moved: set[int] = set()  # the loops whose rows already go to the part after it
        self._described: set[int] = set()  # the parts that have been given the scenario
        self._tags = tags = block_tags(scenario.loop_config)
        names = layout.tag_columns(scenario.loop_config)
        self._pick = itemgetter(*(tags.index[name] for name in names))
        self._positions = [
            (tags.index[f"applied.{name}"], tags.index[f"applied_quality.{name}"])
            for name in scenario.model.input_index
        ]
        self._numbers = ",".join("%d" if tags[name].choices else "%r" for name in names)
        self._row_size = _BYTES_PER_NUMBER * (len(names) + 30)
        self._loops = [_Loop() for _ in range(scenario.file.loops)]
        self._missed = 0  # as the scan last counted
        description = layout.describe(scenario)
        self._scenario_cell = layout.pack(json.dumps(description, separators=(",", ":")))
        if not self._scenario_cell:
            log.warning("the scenario is too large for the recording; replay will need --scenario")
        header = (",".join(layout.columns(scenario.loop_config)) + "\n").encode()
        parts = Parts(path, header, description, scenario.file.recording)
        self._appender = Appender(parts, capacity)

    def take(self, message: Scanned | Checkpoint | Written) -> None:
        match message:
            case Scanned():
                self._take_scan(message)
                self._count_lost_rows()
            case Checkpoint(number, state, after_gap):
                loop = self._loops[number - 1]
                loop.state = state
                loop.has_gap |= after_gap
            case Written(request, _, _, changed) if changed:
                self._take_write(self._loops[request.loop - 1], request.who, changed)

    def close(self) -> None:
        self._appender.close()
        self._count_lost_rows()
        if self.dropped_rows:
            log.warning(
                "rows are missing from the recording; check the disk and the processor load",
                rows=self.dropped_rows,
            )

    def _count_lost_rows(self) -> None:
        before, self._lost = self._lost, self._appender.lost_rows
        self.dropped_rows += self._lost - before

    def _take_scan(self, scanned: Scanned) -> None:
        # A scan that starts again counts from 0, and has missed none by its first report.
        missed, self._missed = max(scanned.dropped - self._missed, 0), scanned.dropped
        for loop in self._loops if missed else ():
            self._drop(loop, missed)
        self._move_to_the_next_part(scanned.stamp)
        for number, (_, plain, values) in enumerate(scanned.loops, 1):
            loop = self._loops[number - 1]
            if plain is None:
                continue
            if self._appender.is_full:
                self._drop(loop, 1)
            else:
                self._add_row(number, scanned.stamp, Sample(*plain), self._cells(values))

    def _move_to_the_next_part(self, now: float) -> None:
        """So that a part replays by itself, a loop enters it only with a checkpoint.

        The loops' checkpoints come in turn, so the old part ends when the last loop has left it.
        """
        if not self._appender.wants_next_part(now) and not self._moved:
            return
        for number, loop in enumerate(self._loops, 1):
            if loop.state and number not in self._moved:
                self._moved.add(number)
                loop.has_gap = True
        if len(self._moved) == len(self._loops):
            self._appender.end_part()
            self._moved.clear()
            self._part += 1

    def _cells(self, values: list[float]) -> tuple[float, ...]:
        """A position's quality has no column, so one that could not be used is left unknown."""
        for position, quality in self._positions:
            if values[quality] in _UNREAD:
                values = [*values[:position], math.nan, *values[position + 1 :]]
        cells: tuple[float, ...] = self._pick(values)
        return cells

    def _drop(self, loop: _Loop, rows: int) -> None:
        self.dropped_rows += rows
        loop.scan += rows
        loop.dropped += rows
        loop.state, loop.has_gap = None, True

    def _take_write(self, loop: _Loop, who: str, changes: dict[str, float]) -> None:
        who = "".join(c if c.isprintable() and c != "|" else " " for c in who[:_LONGEST_WHO])
        text = layout.write_as_text(changes, self._tags)
        loop.text_length += max(len(who), len(text)) + len(layout.BETWEEN_WRITES)
        if loop.text_length <= layout.MAX_CELL:
            loop.who.append(who)
            loop.changes.append(text)
        else:
            loop.has_gap = True  # the write's own checkpoint has to stand in for it

    def _add_row(
        self, number: int, stamp: float, sample: Sample, values: tuple[float, ...]
    ) -> None:
        loop = self._loops[number - 1]
        loop.scan += 1
        checkpoint = ""
        if loop.state and (loop.has_gap or loop.scan - loop.checkpointed >= _ROWS_PER_CHECKPOINT):
            checkpoint = f'{{"after_gap":{json.dumps(loop.has_gap)},"state":{loop.state}}}'
            loop.has_gap, loop.checkpointed = False, loop.scan
        has_moved = number in self._moved
        part = self._part + has_moved
        scenario_cell = self._scenario_cell if part not in self._described else ""
        self._described.add(part)
        texts = (_text_cell(loop.who), _text_cell(loop.changes), scenario_cell)
        counts = (number, loop.scan, loop.dropped)
        self._appender.add(
            partial(self._line, stamp, counts, sample, values, texts, checkpoint),
            self._row_size + len(checkpoint) + sum(map(len, texts)),
            to_next_part=has_moved,
        )
        loop.state, loop.dropped, loop.who, loop.changes, loop.text_length = None, 0, [], [], 0

    def _line(
        self,
        stamp: float,
        counts: tuple[int, int, int],
        sample: Sample,
        values: tuple[float, ...],
        texts: tuple[str, str, str],
        checkpoint: str,
    ) -> str:
        number, scan, dropped = counts
        wall_time = datetime.fromtimestamp(stamp, UTC).isoformat(timespec="milliseconds")
        packed = checkpoint and (layout.pack(checkpoint) or layout.pack(_STATE_TOO_LARGE))
        return (
            f"{float(sample.time)},{wall_time},{number},{scan},{self._numbers % values},"
            f"{float(sample.elapsed)},{sample.link:d},{sample.interlock:d},{sample.overrun:d},"
            f"{dropped},{','.join(texts)},{packed},{layout.FORMAT}\n"
        )


def _text_cell(parts: list[str]) -> str:
    if not parts:
        return ""
    return '"' + as_text(layout.BETWEEN_WRITES.join(parts)).replace('"', '""') + '"'
