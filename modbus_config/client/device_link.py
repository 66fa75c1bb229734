"""The scan's Modbus client for somebody else's device, one request at a time."""

import math
from collections import deque

from cstr_core.runtime.clock import monotonic
from cstr_core.tags.link import LinkError, LinkPlan, Outputs, Reading, Receipt, SilenceError
from cstr_core.tags.table import Quality
from modbus_config.client.batches import ReadBatch, point_of, read_batches
from modbus_config.client.device_writer import DeviceWriter
from modbus_config.client.endpoint import channel_to
from modbus_config.client.read_back import doubted_read_backs
from modbus_config.pdus import data_in, fault_in_reply, is_refusal
from modbus_config.points import Point
from modbus_config.settings import ModbusSettings


class DeviceLink:
    """A `Link` to somebody else's Modbus device.

    Each request gets as long as a call's deadline allows the first.

    A register that is refused, or a unit that is silent, makes only its own signals bad.
    """

    halted = None

    def __init__(self, plan: LinkPlan, settings: ModbusSettings) -> None:
        self._channel, (unit,) = channel_to(plan.url, 1, is_ours=False)
        self._points = [point_of(tag, plan, settings, unit) for tag in plan.reads]
        self._batches = deque(read_batches(self._points, gaps=False))
        outputs = [point_of(tag, plan, settings, unit) for tag in plan.writes]
        self._writer = DeviceWriter(outputs, self._ask)
        self._read_backs = [point for point in self._points if point.tag.name in plan.read_backs]
        self._doubts: dict[Point, str] | None = None if self._read_backs else {}
        self._awake: set[int] = set()  # the units that answered in the last read
        self._allowance = 0.0
        self.faults: dict[str, str] = {}

    def read(self, deadline: float) -> list[Reading]:
        self._allowance = deadline - monotonic()
        results = self._read_all()
        if self._doubts is None:
            self._doubts = doubted_read_backs(self._read_backs, self._points, self._ask)
        results |= self._doubts
        values, qualities, self.faults = [], [], {}
        for point in self._points:
            result = results[point]
            if isinstance(result, str):
                self.faults[point.tag.name], result = result, math.nan
            values.append(result if math.isfinite(result) else math.nan)
            qualities.append(Quality.GOOD if math.isfinite(result) else Quality.BAD)
        return [Reading(values, qualities)]

    def _read_all(self) -> dict[Point, float | str]:
        """Each point's value, or why there is none. Raises LinkError if nothing answers."""
        results: dict[Point, float | str] = {}
        waiting, answered, unanswered = self._batches.copy(), deque[ReadBatch](), []
        silent: dict[int, str] = {}
        was_awake, self._awake = self._awake, set()
        while waiting:
            batch = waiting.popleft()
            reply, fault = (None, silent[batch.unit]) if batch.unit in silent else self._try(batch)
            if reply is None:
                unanswered.append(batch)
                if batch.unit not in was_awake | self._awake:
                    silent[batch.unit] = fault
            elif fault and len(batch.offsets) > 1:
                waiting.extendleft(ReadBatch([point]) for point in reversed(batch.offsets))
                continue  # from now on each is asked for alone, so that the others can be read
            else:
                answered.append(batch)
                self._awake.add(batch.unit)
            data = b"" if fault else data_in(batch.request, reply or b"")
            for point, at in batch.offsets.items():
                where = f"reading {batch.description}: {fault}"
                results[point] = where if fault else point.decode(data, at)
        # In turn, so that one register that is never answered cannot hide the rest of its unit.
        self._batches = answered + deque(unanswered[1:] + unanswered[:1])
        if unanswered and not answered:
            raise LinkError(str(results[next(iter(unanswered[0].offsets))]))
        return results

    def _try(self, batch: ReadBatch) -> tuple[bytes | None, str]:
        """The reply if it is the unit's own, and what is wrong, if anything."""
        try:
            reply = self._ask(batch.unit, batch.request)
        except SilenceError as silence:
            return None, str(silence)
        fault = fault_in_reply(batch.request, reply) or ""
        return (None if fault and not is_refusal(batch.request, reply) else reply), fault

    def write(self, outputs: Outputs, deadline: float) -> list[str | None]:
        self._allowance = deadline - monotonic()
        return [None if values is None else self._writer.write(values) for values in outputs]

    def _ask(self, unit: int, pdu: bytes, writing: bool = False) -> bytes:
        deadline = monotonic() + self._allowance
        [reply] = self._channel.exchange([(unit, pdu)], deadline, writing=writing)
        return reply or b""

    def post(self, outputs: Outputs, deadline: float) -> Receipt:
        """Its requests go one at a time, so nothing is left to wait for."""
        refusals = self.write(outputs, deadline)
        return lambda: refusals

    def close(self) -> None:
        self._channel.close()
