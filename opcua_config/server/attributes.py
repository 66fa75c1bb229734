"""Read and Write."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from cstr_core.errors import quoted
from cstr_core.runtime.repeats import RepeatLog, client_of
from cstr_core.tags.device import Device
from cstr_core.tags.table import Refusal, TagType, WriteRefusedError
from opcua_config import caps, wire
from opcua_config.library import Attribute, Status, ua
from opcua_config.server.address_space import AddressSpace, Reader
from opcua_config.server.parsing import Written, written_in
from opcua_config.server.points import PlainRead, Point
from opcua_config.server.request import Request, Session, operations, timestamps_of
from opcua_config.status import StatusError

_VALUE = int(Attribute.Value)
_STATUS_OF_REFUSAL = {
    Refusal.UNKNOWN_TAG: Status.BadNodeIdUnknown,
    Refusal.READ_ONLY: Status.BadNotWritable,
    Refusal.BAD_VALUE: Status.BadOutOfRange,
    Refusal.WRONG_STATE: Status.BadInvalidState,
    Refusal.UNAVAILABLE: Status.BadResourceUnavailable,
}


async def write_to(device: Device, changes: dict[str, float], session: Session) -> int:
    """Apply a session's changes together, and give their status."""
    return (await _write_all({device: changes}, session))[device]


async def _write_all(
    changes: dict[Device, dict[str, float]], session: Session
) -> dict[Device, int]:
    """The status of each device's changes. Those that take time are awaited side by side."""
    statuses, pending = dict.fromkeys(changes, wire.GOOD), {}
    for device, values in changes.items():
        try:
            if rest := device.submit(values, session.who):
                pending[device] = _status_of(rest)
        except WriteRefusedError as refused:
            statuses[device] = _STATUS_OF_REFUSAL[refused.refusal]
    if pending:
        statuses.update(zip(pending, await asyncio.gather(*pending.values()), strict=True))
    return statuses


async def _status_of(write: Awaitable[None]) -> int:
    try:
        await write
    except WriteRefusedError as refused:
        return int(_STATUS_OF_REFUSAL[refused.refusal])
    return wire.GOOD


def _samples(readers: Sequence[Reader], timestamps: int) -> bytes:
    """The body of a ReadResponse."""
    now, values, size = wire.now(), [], 0
    for reader in readers:
        values.append(value := wire.data_value(reader(), timestamps, now))
        size += len(value)
        if size > caps.RESPONSE_SIZE:
            raise StatusError(Status.BadResponseTooLarge)
    return wire.array(values) + wire.NO_DIAGNOSTICS


class Attributes:
    """The Attribute service set: Read and Write."""

    def __init__(self, space: AddressSpace) -> None:
        self._space = space
        self._repeats = RepeatLog()

    def read(self, request: Request) -> bytes:
        """Never suspends, so all of a request's values come from one sample."""
        session, asked = request.session, bytes(request.body)
        if session.last_read and asked == session.last_read[0]:
            return session.last_read[1]()
        parameters = request.parameters(ua.ReadParameters)
        timestamps = timestamps_of(parameters)
        if not parameters.MaxAge >= 0:
            raise StatusError(Status.BadMaxAgeInvalid)
        readers = [self._reader(item, session) for item in operations(parameters.NodesToRead)]
        answer: Callable[[], bytes] = partial(_samples, readers, timestamps)
        if points := [reader for reader in readers if isinstance(reader, Point)]:
            if len(points) == len(readers) and timestamps == ua.TimestampsToReturn.Neither:
                answer = PlainRead(points, otherwise=answer).answer
            # A scan asks the same every time, and decoding is most of the work.
            session.last_read = asked, answer
        return answer()

    def _reader(self, item: Any, session: Session) -> Reader:
        try:
            return self._space.reader(item, session.may_write)
        except StatusError as error:
            sample = b"", error.status, None
            return lambda: sample

    async def write(self, request: Request) -> bytes:
        session = request.session
        items = written_in(request.body, caps.NODES_PER_REQUEST)
        changes: dict[Device, dict[str, float]] = {}
        outcomes: list[Device | int] = []
        refusals: list[tuple[Written, Exception]] = []
        for item in operations(items):
            try:
                point, value = self._checked(item, session)
            except StatusError as error:
                outcomes.append(error.status)
                refusals.append((item, error))
            except WriteRefusedError as refused:
                outcomes.append(_STATUS_OF_REFUSAL[refused.refusal])
                refusals.append((item, refused))
            else:
                changes.setdefault(point.device, {})[point.tag.name] = value
                outcomes.append(point.device)
        if refusals:
            node, who = quoted(refusals[0][0].node.to_string()), session.who
            details = {"who": who, "reason": f"{node}: {refusals[0][1]}", "items": len(refusals)}
            self._repeats.warning("write refused", (client_of(who), node), **details)
        status_of = await _write_all(changes, session)
        return wire.status_results([o if isinstance(o, int) else status_of[o] for o in outcomes])

    def _checked(self, item: Written, session: Session) -> tuple[Point, float]:
        point = self._space.point(item.node)
        if point is None and item.node not in self._space:
            raise StatusError(Status.BadNodeIdUnknown)
        if point is None or item.attribute != _VALUE or not point.tag.writable:
            raise StatusError(Status.BadNotWritable)
        if not session.may_write:
            raise StatusError(Status.BadUserAccessDenied)
        if item.index_range:
            raise StatusError(Status.BadIndexRangeNoData)
        if item.status and wire.quality_of(item.status):
            raise StatusError(Status.BadWriteNotSupported)
        value = _number(item, point)
        point.device.tags.check_write(point.tag.name, value)
        return point, value


def _number(item: Written, point: Point) -> float:
    tag = point.tag
    if item.number is None or (item.kind == wire.BOOLEAN and tag.type is not TagType.FLAG):
        raise StatusError(Status.BadTypeMismatch)
    if item.kind == wire.FLOAT:
        # The Float nearest to a limit, or to the present value, means that very number.
        written = wire.number_variant(wire.FLOAT, item.number)
        for exact in (tag.low, tag.high, point.device.value(tag.name)):
            if written and exact is not None and wire.number_variant(wire.FLOAT, exact) == written:
                return float(exact)
    return item.number
