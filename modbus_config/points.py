"""A tag at a place in the registers, and its value to and from the bytes on the wire."""

import math
import struct
from collections.abc import Sequence
from operator import itemgetter

from cstr_core.tags.binding import reported_fault
from cstr_core.tags.table import Tag, TagType
from modbus_config.address import STRUCT_CODES, WordOrder
from modbus_config.register_map import Location

# What a signed register shows for a value that is not a finite number.
NO_INT16 = -32768

_FLOAT32 = struct.Struct(">f")
# A limit this near to a whole count is on it: 0.6 / 0.0001 is 5999.999999999999.
_COUNT_TOLERANCE = 1e-6


def _nearest_float32(value: float) -> float:
    try:
        return float(_FLOAT32.unpack(_FLOAT32.pack(value))[0])
    except OverflowError:
        return math.copysign(math.inf, value)


def _float32_at_most(value: float) -> float:
    nearest = _nearest_float32(value)
    if nearest <= value:
        return nearest
    bits = int.from_bytes(_FLOAT32.pack(nearest)) + (-1 if nearest > 0 else 1)
    return float(_FLOAT32.unpack(bits.to_bytes(4))[0])


def _byte_positions(count: int, order: WordOrder) -> list[int]:
    """The shuffle between big-endian and `order`. It is its own inverse."""
    words = range(count) if order in ("ABCD", "BADC") else reversed(range(count))
    halves = (0, 1) if order in ("ABCD", "CDAB") else (1, 0)
    return [2 * word + half for word in words for half in halves]


class Point:
    """One tag in one run of registers. A single register is big-endian in every word order.

    With a `bit`, the raw number is that bit of the registers. `unit` is for a client, and so are
    `faults`, the numbers in the registers that stand for a broken sensor.
    """

    def __init__(
        self,
        tag: Tag,
        place: Location,
        order: WordOrder,
        unit: int = 1,
        bit: int | None = None,
        faults: Sequence[float] = (),
    ) -> None:
        self.unit, self.bit, self.faults = unit, bit, faults
        self.tag = tag
        self.place = place
        self.order = order
        # A client widens coils and discrete inputs to registers.
        self.code = STRUCT_CODES["uint16" if place.type == "bit" else place.type]
        self._struct = struct.Struct(f">{self.code}")
        self.size = self._struct.size
        self.whole = "float" not in place.type
        self.byte_positions = _byte_positions(place.count, order if place.count > 1 else "ABCD")
        is_shuffled = self.byte_positions != sorted(self.byte_positions)
        self._shuffle = itemgetter(*self.byte_positions) if is_shuffled else None
        self.low = -math.inf if tag.low is None else tag.low
        self.high = math.inf if tag.high is None else tag.high
        self._raw_low, self._raw_high = self._raw_range()
        self.limits = self._limits_by_raw()

    def at(self, place: Location) -> "Point":
        """The same signal at another address."""
        return Point(self.tag, place, self.order, self.unit, self.bit, self.faults)

    def _number(self, data: bytes, at: int) -> float:
        if self._shuffle:
            data, at = bytes(self._shuffle(data[at : at + self.size])), 0
        return float(self._struct.unpack_from(data, at)[0])

    def raw(self, data: bytes, at: int = 0) -> float:
        """The number at byte `at`, before scaling."""
        number = self._number(data, at)
        return number if self.bit is None else float(int(number) >> self.bit & 1)

    def reported_fault(self, data: bytes) -> str | None:
        """Why there is no value, if the registers hold one of `faults`."""
        number = self._number(data, 0)
        return reported_fault(number) if number in self.faults else None

    def with_bit(self, data: bytes, is_set: bool) -> bytes:
        """The registers' bytes, with this point's bit changed."""
        mask = (1 << (self.bit or 0)).to_bytes(self.size)
        mask = bytes(self._shuffle(mask)) if self._shuffle else mask
        return bytes(old | m if is_set else old & ~m for old, m in zip(data, mask, strict=True))

    def __str__(self) -> str:
        return f"{self.place}" if self.bit is None else f"{self.place} bit {self.bit}"

    def decode(self, data: bytes, at: int = 0) -> float:
        """The value at byte `at`. The wire's form of one of the tag's limits is that limit."""
        raw = self.raw(data, at)
        return self.limits.get(raw, raw * self.place.scale + self.place.offset)

    def decode_entry(self, data: bytes, at: int = 0, present: float = math.nan) -> float:
        """Like `decode`, but the float32 of a short decimal such as 0.9 is that decimal.

        What the registers show of the `present` value is that value, with all of its digits.
        """
        value = self.decode(data, at)
        may_be_an_echo = not self.tag.cyclic and self.low < value < self.high
        if may_be_an_echo and data[at : at + self.size] == self.show(present):
            return present
        if self.whole and not self.place.offset and self.low < value < self.high:
            return float(f"{value:.12g}")  # 9500 counts of 0.0001 are 0.95, and no hair more
        if self.place.type == "float32" and self.low < value < self.high:
            decimal = float(f"{value:.6g}")
            if _nearest_float32(decimal) == value:
                return decimal
        return value

    def show(self, value: float) -> bytes:
        """Any value, as well as a server's registers can hold it."""
        if not self.whole:
            try:
                return self._pack(value)
            except OverflowError:
                return self._pack(math.copysign(math.inf, value))
        if self.place.type == "int16":
            if not math.isfinite(value):
                return self._pack(NO_INT16)
            return self._pack(round(min(max(self._to_raw(value), -32767), 32767)))
        if self.tag.type is TagType.FLAG:
            return self._pack(value > 0)
        if self.tag.type is TagType.COUNTER:
            return self._pack(int(value) % 2**32 if math.isfinite(value) else 0)
        return self._pack(int(value) if 0 <= value <= 0xFFFF else 0xFFFF)

    def encode(self, value: float) -> bytes:
        """A command, rounded so that it stays in the tag's range. ValueError if it cannot."""
        name = self.tag.name
        if not (math.isfinite(value) and self.low <= value <= self.high):
            raise ValueError(f"{name} = {value:g} is outside {self.low:g} to {self.high:g}")
        if self.tag.type is TagType.FLAG and value not in (0, 1):
            raise ValueError(f"{name} = {value:g} is neither on nor off")
        if self._raw_low > self._raw_high:
            raise ValueError(
                f"no value of {self.place} lies in the range of {name}; check the binding's scaling"
            )
        raw = self._to_raw(value)
        if math.isfinite(_nearest_float32(raw) if self.place.type == "float32" else raw):
            raw = min(max(raw, self._raw_low), self._raw_high)
            try:
                return self._pack(round(raw) if self.whole else raw)
            except struct.error:
                pass
        raise ValueError(
            f"{name} = {value:g} is {raw:g} after scaling, which {self.place} cannot hold; "
            "check the binding's type and scaling"
        )

    def _pack(self, raw: float) -> bytes:
        data = self._struct.pack(raw)
        return bytes(self._shuffle(data)) if self._shuffle else data

    def _to_raw(self, value: float) -> float:
        return (value - self.place.offset) / self.place.scale

    def _raw_range(self) -> tuple[float, float]:
        """The outermost numbers that the wire can carry inside the tag's range."""
        low, high = sorted((self._to_raw(self.low), self._to_raw(self.high)))
        if self.place.type == "float32":
            return -_float32_at_most(-low), _float32_at_most(high)
        if self.whole:
            low = math.ceil(low - _COUNT_TOLERANCE) if math.isfinite(low) else low
            high = math.floor(high + _COUNT_TOLERANCE) if math.isfinite(high) else high
        return low, high

    def _limits_by_raw(self) -> dict[float, float]:
        limits = {}
        for limit in (self.low, self.high):
            raw = self._to_raw(limit)
            if self.place.type == "float32":
                raw = _nearest_float32(raw)
            if not math.isfinite(raw):
                continue
            if self.whole and abs(raw - round(raw)) <= _COUNT_TOLERANCE:
                raw = round(raw)
            limits[raw] = limit
        return limits


class Decoder:
    """A decoder of many points at once.

    Each point comes with the byte at which it begins.
    """

    def __init__(self, points: Sequence[tuple[Point, int]]) -> None:
        wanted = [at + byte for point, at in points for byte in point.byte_positions]
        self._pick = itemgetter(*wanted) if wanted else lambda _: ()
        self._unpack = struct.Struct(">" + "".join(point.code for point, _ in points)).unpack
        self._conversions = [
            (i, point.limits, point.place.scale, point.place.offset)
            for i, (point, _) in enumerate(points)
        ]

    def decode(self, data: bytes) -> list[float]:
        raw = self._unpack(bytes(self._pick(data)))
        return [
            limits.get(raw[i], raw[i] * scale + offset)
            for i, limits, scale, offset in self._conversions
        ]
