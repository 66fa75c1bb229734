"""The scan's Modbus client for somebody else's device, one request at a time."""

import math

from cstr_core.formats.durations import format_duration
from cstr_core.tags.link import (
    REQUESTS_PER_WRITE,
    Deadlines,
    Link,
    LinkError,
    LinkPlan,
    Outputs,
    Reading,
    Receipt,
)
from cstr_core.tags.table import Quality
from modbus_config.client.batches import point_of
from modbus_config.client.device_writer import DeviceWriter
from modbus_config.client.endpoint import channel_to
from modbus_config.client.poller import Poller
from modbus_config.client.read_back import ReadBacks
from modbus_config.client.requester import Requester
from modbus_config.settings import ModbusSettings


class DeviceLink(Link):
    """A `Link` to somebody else's Modbus device.

    A register that is refused, or a unit that is silent, makes only its own signals bad.
    """

    def __init__(self, plan: LinkPlan, settings: ModbusSettings) -> None:
        channel, (unit,) = channel_to(plan.url, 1, is_ours=False)
        self._requester = Requester(channel, settings.request_gap)
        self._points = [point_of(tag, plan, settings, unit) for tag in plan.reads]
        needed = [point for point in self._points if point.tag.name not in plan.read_backs]
        self._poller = Poller(needed, self._ask)
        read_backs = [point for point in self._points if point not in needed]
        self._read_backs = ReadBacks(read_backs, needed, self._requester)
        outputs = [point_of(tag, plan, settings, unit) for tag in plan.writes]
        self._writer = DeviceWriter(outputs, self._ask)
        self._most_reads = plan.most_reads
        self._deadlines = Deadlines(0.0)
        self.faults: dict[str, str] = {}

    @property
    def advice(self) -> list[str]:
        advice = list(self._read_backs.advice.values())
        if self._requester.busy_for:
            gap = format_duration(math.ceil(100 * self._requester.busy_for) / 100)
            advice.append(
                "the device is busy just after a reply: it answered exception 06, and took the "
                f"request when that was sent again within {gap}. The loop will try again in the "
                f'same way, or you can set modbus.request_gap = "{gap}"'
            )
        return advice

    def read(self, deadline: float) -> list[Reading]:
        self._deadlines = Deadlines(deadline, self._most_reads)
        results = self._poller.read()
        if results and not self._poller.awake:
            raise LinkError(str(next(iter(results.values()))))
        results |= self._read_backs.read(self._deadlines, self._writer.taken)
        values, self.faults = [], {}
        for point in self._points:
            data, name = results[point], point.tag.name
            if isinstance(data, str):
                self.faults[name] = data
            elif fault := point.reported_fault(data):
                self.faults[name] = f"{name} at {point}: {fault}"
            value = point.decode(data) if isinstance(data, bytes) else math.nan
            values.append(value if math.isfinite(value) and name not in self.faults else math.nan)
        return [Reading(values, [Quality.BAD if math.isnan(v) else Quality.GOOD for v in values])]

    def _ask(self, unit: int, pdu: bytes, writing: bool = False) -> bytes:
        return self._requester.ask(unit, pdu, self._deadlines.take(), writing=writing)

    def post(self, outputs: Outputs, deadline: float, expires: float = math.inf) -> Receipt:
        """Its requests go one at a time, so nothing is left to wait for."""
        count = sum(value is not None for values in outputs for value in values or ())
        self._deadlines = Deadlines(deadline, REQUESTS_PER_WRITE * count, expires)
        refusals = [None if values is None else self._writer.write(values) for values in outputs]
        return lambda: refusals

    def close(self) -> None:
        self._requester.channel.close()
