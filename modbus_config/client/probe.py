"""A read-only look at a plant, to find mistakes in the map before a loop depends on it."""

import time
from functools import partial

from cstr_core.runtime.clock import monotonic
from cstr_core.tags.link import Finding, LinkError, LinkPlan, SilenceError
from modbus_config.client.batches import Header, point_of, require_apart
from modbus_config.client.channel import Channel
from modbus_config.client.diagnosis import Read, diagnose, judge, judge_output
from modbus_config.client.endpoint import channel_to
from modbus_config.pdus import data_in, fault_in_reply, read_request
from modbus_config.register_map import Location
from modbus_config.settings import ModbusSettings

SECONDS_PER_REQUEST = 2.0
_TRIES_WHILE_DEAF = 6


class _Reader:
    """The probe's reader of registers.

    Reads each range of registers once. Silence is a LinkError until something has answered.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._results: dict[tuple[int, bytes], bytes | str] = {}

    def read(self, unit: int, place: Location) -> bytes | str:
        request = (unit, read_request(place.table, place.address, place.count))
        if request not in self._results:
            self._results[request] = self._ask(request)
        return self._results[request]

    def _ask(self, request: tuple[int, bytes], tries: int = _TRIES_WHILE_DEAF) -> bytes | str:
        # One silent or dropped request must not be held against the next.
        time.sleep(max(self._channel.ready_at(request[0]) - monotonic(), 0))
        deadline = monotonic() + SECONDS_PER_REQUEST
        try:
            [reply] = self._channel.exchange([request], deadline, writing=False)
        except LinkError as error:
            may_wake = isinstance(error, SilenceError) and (
                self._channel.may_be_deaf or tries < _TRIES_WHILE_DEAF
            )
            if not self._results and may_wake and tries > 1:
                return self._ask(request, tries - 1)
            if not self._results:
                raise
            return str(error)
        return fault_in_reply(request[1], reply) or data_in(request[1], reply or b"")[2:]


def probe(plan: LinkPlan, settings: ModbusSettings) -> list[Finding]:
    """A finding for each tag of the first loop, and one for each loop with a wrong header.

    Nothing is written. Raises LinkError if the plant cannot be reached.
    """
    channel, units = channel_to(plan.url, plan.loops, is_ours=False)
    tags = (*plan.reads, *plan.writes)
    points = {tag.name: point_of(tag, plan, settings, units[0]) for tag in tags}
    require_apart([points[tag.name] for tag in plan.writes])
    reader = _Reader(channel)
    try:
        if plan.bindings is not None:
            found = {
                finding.tag: finding
                for unit in dict.fromkeys(point.unit for point in points.values())
                for finding in diagnose(
                    [point for point in points.values() if point.unit == unit],
                    partial(reader.read, unit),
                )
            }
            for tag in plan.writes:
                found[tag.name] = judge_output(
                    found[tag.name],
                    points[tag.name],
                    partial(reader.read, points[tag.name].unit),
                    plan.bindings[tag.name].write_only,
                )
            return [found[name] for name in points]
        header = Header(settings.word_order)
        headers = [_check_header(header, partial(reader.read, unit), unit) for unit in units]
        # Our own map is known, so there is nothing to guess at.
        judged = [judge(point, partial(reader.read, units[0])) for point in points.values()]
        return [finding for finding in headers if finding.problem] + judged
    finally:
        channel.close()


def _check_header(header: Header, read: Read, unit: int) -> Finding:
    test = header.points[-1]
    where = f"unit {unit}, {test.place}"
    data = b""
    for point in header.points:
        result = read(point.place)
        if isinstance(result, str):
            return Finding(test.tag.name, where, None, result)
        data += result
    return Finding(test.tag.name, where, test.decode(data[-4:]), header.fault_in(data))
