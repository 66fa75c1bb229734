"""A read-only look at a plant, to find mistakes in the map before a loop depends on it."""

import time
from functools import partial

from cstr_core.link import Finding, LinkError, LinkPlan
from modbus_config.batches import Header, point_of, write_batches
from modbus_config.diagnosis import Read, diagnose, judge
from modbus_config.endpoint import Channel, channel_to
from modbus_config.pdus import fault_in_reply, read_request
from modbus_config.register_map import Location
from modbus_config.settings import ModbusSettings

SECONDS_PER_REQUEST = 2.0


class _Reader:
    """Reads each range of registers once. Silence is a LinkError until something has answered."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._results: dict[tuple[int, bytes], bytes | str] = {}

    def read(self, unit: int, place: Location) -> bytes | str:
        request = (unit, read_request(place.table, place.address, place.count))
        if request not in self._results:
            self._results[request] = self._ask(request)
        return self._results[request]

    def _ask(self, request: tuple[int, bytes]) -> bytes | str:
        # One silent or dropped request must not be held against the next.
        time.sleep(max(self._channel.ready_at(request[0]) - time.monotonic(), 0))
        deadline = time.monotonic() + SECONDS_PER_REQUEST
        try:
            [reply] = self._channel.exchange([request], deadline, writing=False)
        except LinkError as error:
            if not self._results:
                raise
            return str(error)
        return fault_in_reply(request[1], reply) or (reply or b"")[2:]


def probe(plan: LinkPlan, settings: ModbusSettings) -> list[Finding]:
    """A finding for each tag of the first loop, and one for each loop with a wrong header.

    Nothing is written. Raises LinkError if the plant cannot be reached.
    """
    points = {tag.name: point_of(tag, plan, settings) for tag in (*plan.reads, *plan.writes)}
    write_batches([points[tag.name] for tag in plan.writes])  # refuses outputs that overlap
    channel, units = channel_to(plan.url, plan.loops, pipelined=False)
    reader = _Reader(channel)
    first_loop = partial(reader.read, units[0])
    try:
        if plan.bindings is not None:
            return diagnose(list(points.values()), first_loop)
        header = Header(settings.word_order)
        headers = [_check_header(header, partial(reader.read, unit), unit) for unit in units]
        # Our own map is known, so there is nothing to guess at.
        tags = [judge(point, first_loop) for point in points.values()]
        return [finding for finding in headers if finding.problem] + tags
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
