"""A tag of one device, as OPC UA shows it."""

import math
from collections.abc import Callable, Sequence

from cstr_core.tags.device import Device
from cstr_core.tags.table import Tag
from opcua_config import wire
from opcua_config.library import Status
from opcua_config.wire import Sample


class Point:
    """A tag of one device, as a source of samples.

    Calling it gives the tag's sample now. Nothing is done while nobody asks.
    """

    __slots__ = ("_kind", "_pack", "device", "position", "quality_position", "tag")

    def __init__(self, device: Device, tag: Tag) -> None:
        self.device = device
        self.tag = tag
        self.position = device.tags.index[tag.name]
        self.quality_position = device.tags.index[tag.quality_tag] if tag.quality_tag else None
        self._kind = wire.TYPE_OF_TAG[tag.type]
        self._pack = wire.SCALARS[self._kind].pack

    def __call__(self) -> Sample:
        values = self.device.values
        quality = 0.0 if self.quality_position is None else values[self.quality_position]
        return self.sample(values[self.position], quality, self.device.stamp)

    def sample(self, value: float, quality: float, stamp: float) -> Sample:
        status = wire.STATUS_OF_QUALITY.get(quality, Status.Bad) if quality else wire.GOOD
        if status & wire.BAD_BIT:
            return b"", status, stamp
        if not math.isfinite(value):
            return b"", Status.BadWaitingForInitialData, stamp
        if self._kind != wire.DOUBLE:
            value = int(value) % (1 << 16 if self._kind == wire.UINT16 else 1 << 32)
        return self._pack(self._kind, value), status, stamp


class PlainRead:
    """The answer to a Read of points with no timestamps, such as a scan's.

    While all are good, their values are encoded in one go. If not, `otherwise` gives the answer.
    """

    def __init__(self, points: Sequence[Point], otherwise: Callable[[], bytes]) -> None:
        self._otherwise = otherwise
        self._body_of = wire.PlainReads([wire.TYPE_OF_TAG[p.tag.type] for p in points]).body_of
        self._values = [(point.device, point.position) for point in points]
        self._qualities = [(p.device, at) for p in points if (at := p.quality_position) is not None]

    def answer(self) -> bytes:
        for device, position in self._qualities:
            if device.values[position]:
                return self._otherwise()
        numbers = [device.values[position] for device, position in self._values]
        return self._body_of(numbers) or self._otherwise()
