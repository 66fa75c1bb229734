"""Writes a device's outputs with the functions that it has."""

from collections.abc import Sequence

from cstr_core.tags.link import LinkError, SilenceError
from cstr_core.tags.table import TagType
from modbus_config import pdus
from modbus_config.client.batches import describe, require_apart, runs_of
from modbus_config.pdus import Ask, fault_in_reply
from modbus_config.points import Point
from modbus_config.register_map import Location


def _is_one_bit(point: Point) -> bool:
    return point.bit is not None or point.place.table == "coil"


def _toggles(point: Point) -> bool:
    return point.tag.type is TagType.COUNTER and _is_one_bit(point)


def _must_arrive_whole(point: Point) -> bool:
    """Half of a new float32 beside half of the old is within 1 % of one of them.

    A float64 can be 6 % off until its last register has come, and an integer by any amount.
    """
    return point.bit is None and point.place.count > 1 and point.place.type != "float32"


class DeviceWriter:
    """The writer of a device's outputs.

    Uses function 16 for registers, or function 6 once the device has refused that. `taken` has
    the last number that the device took at each place of each unit.
    """

    def __init__(self, points: Sequence[Point], ask: Ask) -> None:
        require_apart(points)
        self._points, self._ask = points, ask
        self._one_at_a_time: set[int] = set()  # units
        self.taken: dict[tuple[int, Location], bytes] = {}

    def write(self, values: Sequence[float | None]) -> str | None:
        """Write those that are not None, and give the first refusal. The rest are still tried."""
        try:
            data = {
                point: point.encode(value % 2 if _toggles(point) else value)
                for point, value in zip(self._points, values, strict=True)
                if value is not None
            }
        except ValueError as error:
            return str(error)
        bits = [point for point in data if _is_one_bit(point)]
        runs = runs_of([point for point in data if point not in bits], pdus.MAX_WRITE, gaps=False)
        faults, silences = [], []
        for run in [*runs, *([point] for point in bits)]:
            try:
                fault = self._write_run(run, b"".join(data[point] for point in run))
            except SilenceError as silence:
                fault = str(silence)
                silences.append(fault)
            if fault:
                faults.append(f"writing {describe(run)}: {fault}")
            else:
                self.taken |= {(p.unit, p.place): data[p] for p in run if p not in bits}
        if silences and len(silences) == len(runs) + len(bits):
            raise LinkError(faults[0])
        return faults[0] if faults else None

    def _write_run(self, run: Sequence[Point], data: bytes) -> str | None:
        first = run[0]
        unit, place = first.unit, first.place
        if place.table == "coil":
            return self._send(unit, pdus.coil_request(place.address, any(data)))
        if first.bit is not None:
            # The word's other bits are somebody else's, so they are read just before.
            request = pdus.read_request(place.table, place.address, place.count)
            reply = self._ask(unit, request)
            if fault := fault_in_reply(request, reply):
                return f"its word cannot be read to keep the other bits: {fault}"
            data = first.with_bit(reply[2:], any(data))
            if data == reply[2:]:
                return None
        if unit not in self._one_at_a_time:
            request = pdus.write_request_head(place.address, len(data) // 2) + data
            reply = self._ask(unit, request, writing=True)
            if not pdus.lacks_function(request, reply):
                return fault_in_reply(request, reply)
        return self._write_singly(run, data)

    def _write_singly(self, run: Sequence[Point], data: bytes) -> str | None:
        unit, start = run[0].unit, run[0].place.address
        self._one_at_a_time.discard(unit)
        refusal = None
        for point in run:
            if _must_arrive_whole(point):
                refusal = (
                    f"the device refuses function 16, without which the {point.place.type} of "
                    f"{point.tag.name} would arrive in pieces and be wrong in between; bind a "
                    "16-bit or float32 register if the device has one"
                )
                continue
            for address in range(point.place.address, point.place.end):
                word = data[2 * (address - start) :][:2]
                if fault := self._send(unit, pdus.register_request(address, word)):
                    return fault
        if refusal is None:
            self._one_at_a_time.add(unit)
        return refusal

    def _send(self, unit: int, request: bytes) -> str | None:
        return fault_in_reply(request, self._ask(unit, request, writing=True))
