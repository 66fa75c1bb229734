"""A scan's two requests, built once for each connection."""

import math
import struct
import time
from collections.abc import Sequence
from dataclasses import replace

from cstr_core.link import LinkError, LinkPlan, Reading
from cstr_core.tags import Quality
from opcua_config import wire
from opcua_config.client.channel import Channel, ChannelError
from opcua_config.client.field_map import (
    Place,
    namespaces_of,
    read_attributes,
    scalar_type,
    status_of,
)
from opcua_config.client.login import RefusedError
from opcua_config.library import Attribute, Status, ua
from opcua_config.wire import StatusError

RESOLVE_DELAY = 2.0
_GOOD = Quality.GOOD
_READ, _WRITE = wire.type_id("ReadRequest"), wire.type_id("WriteRequest")
_DEFAULT_ENCODING = struct.pack("<Hi", 0, -1)
_VALUE_ONLY = b"\x01"  # many PLCs refuse a write with a status or a timestamp
# These say that the map is wrong, where other bad statuses say that an instrument is.
_NOT_THERE = (
    Status.BadNodeIdUnknown,
    Status.BadNodeIdInvalid,
    Status.BadAttributeIdInvalid,
    Status.BadNotReadable,
    Status.BadUserAccessDenied,
)


def _read_request(reads: Sequence[Place]) -> bytes:
    items = [place.target() + _DEFAULT_ENCODING for place in reads]
    return struct.pack("<di", 0.0, ua.TimestampsToReturn.Neither) + wire.array(items)


class Exchange:
    def __init__(
        self, channel: Channel, plan: LinkPlan, reads: list[Place], writes: list[Place]
    ) -> None:
        self.channel = channel
        self._plan = plan
        self._places = reads, writes
        self.resolve()

    def resolve(self) -> None:
        """Look up namespaces and types. A download to a PLC can change them under a session."""
        self.resolve_at = math.inf
        reads, writes = self._places
        if self._plan.bindings is not None:
            namespaces = namespaces_of(self.channel)
            reads = [place.resolved(namespaces) for place in reads]
            writes = [self._typed(place.resolved(namespaces)) for place in writes]
        self._reads = reads
        self._read_request = _read_request(reads)
        self._plain = wire.PlainReads([place.kind for place in reads])
        self._scaling = [(i, place.scale, place.offset) for i, place in enumerate(reads)]
        self._writes = [(place, place.target() + _VALUE_ONLY) for place in writes]

    def _doubt(self) -> None:
        if self._plan.bindings is not None:
            self.resolve_at = min(self.resolve_at, time.monotonic() + RESOLVE_DELAY)

    def _typed(self, place: Place) -> Place:
        data_type, value = read_attributes(
            self.channel, [place.node], Attribute.DataType, Attribute.Value
        )
        kind = scalar_type(data_type, value)
        if kind is None:
            raise RefusedError(_unusable(place, status_of(data_type)))
        return replace(place, kind=kind)

    def read(self, deadline: float) -> list[Reading]:
        if not self._reads:
            return [Reading([], []) for _ in range(self._plan.loops)]
        body, width = self.channel.call(_READ, self._read_request, deadline), len(self._plan.reads)
        if numbers := self._plain.numbers_in(body):
            values = [numbers[i] * scale + offset for i, scale, offset in self._scaling]
            if math.isfinite(sum(values)):
                starts = range(0, len(values), width)
                return [Reading(values[at : at + width], [_GOOD] * width) for at in starts]
        return self._judge(wire.numbers_in(body), width)

    def _judge(self, results: list[tuple[float | None, int]], width: int) -> list[Reading]:
        if len(results) != len(self._reads):
            raise ChannelError("it answered a Read with the wrong number of values")
        values: list[float] = []
        qualities = []
        faults: dict[int, str] = {}
        for place, (number, status) in zip(self._reads, results, strict=True):
            quality = wire.quality_of(status) if status else _GOOD
            if status in _NOT_THERE or (number is None and not status):
                faults.setdefault(len(values) // width, _unusable(place, status))
            value = math.nan
            if number is not None and quality < Quality.BAD:
                value = number * place.scale + place.offset
            if not math.isfinite(value):
                value, quality = math.nan, max(quality, Quality.BAD)
            values.append(value)
            qualities.append(quality)
        if len(faults) == self._plan.loops:
            self._doubt()
            raise LinkError(f"{self._plan.url}: {faults[0]}")
        return [
            Reading([math.nan] * width, [Quality.NO_LINK] * width)
            if loop in faults
            else Reading(values[at : at + width], qualities[at : at + width])
            for loop, at in enumerate(range(0, len(values), width))
        ]

    def write(self, outputs: Sequence[Sequence[float] | None], deadline: float) -> list[str | None]:
        refusals: list[str | None] = [None] * len(outputs)
        items: list[bytes] = []
        owners: list[tuple[int, Place]] = []
        width = len(self._plan.writes)
        for loop, values in enumerate(outputs):
            if values is None:
                continue
            first = len(items)
            targets = self._writes[loop * width : (loop + 1) * width]
            for (place, start), value in zip(targets, values, strict=False):
                variant = place.variant(value)
                if variant is None:
                    kind = ua.VariantType(place.kind).name
                    refusals[loop] = f"{_named(place)}: {value:g} does not fit its type, {kind}"
                    del items[first:], owners[first:]
                    break
                items.append(start + variant)
                owners.append((loop, place))
        if items:
            for (loop, place), status in zip(owners, self._send(items, deadline), strict=True):
                if status & wire.BAD_BIT and refusals[loop] is None:
                    self._doubt()
                    refusals[loop] = f"{_named(place)}: refused with {wire.status_name(status)}"
        return refusals

    def _send(self, items: list[bytes], deadline: float) -> list[int]:
        try:
            body = self.channel.call(_WRITE, wire.array(items), deadline)
        except StatusError as error:
            # Some servers refuse the whole request. If the session is gone, the next read says so.
            return [error.status] * len(items)
        count, *statuses = struct.unpack_from(f"<i{len(items)}I", body)
        if count != len(items):
            raise ChannelError("it answered a Write with the wrong number of results")
        return statuses


def _named(place: Place) -> str:
    return f"{place.tag.name} at {place.where}"


def _unusable(place: Place, status: int) -> str:
    if status in (Status.BadNodeIdUnknown, Status.BadNodeIdInvalid):
        return f"{_named(place)}: there is no such node ({wire.status_name(status)})"
    cause = wire.status_name(status) if status else "the node does not hold a single number"
    return f"{_named(place)}: {cause}"
