"""Where each tag is on Modbus. These addresses are public and never change."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from cstr_core.tags.table import Tag, TagType
from modbus_config.address import TABLE_OF_PREFIX, RegisterType, Table
from modbus_config.settings import ModbusSettings

WireType = RegisterType | Literal["bit"]

SCALED_START = 5000
# The count at the top of a tag's range. It fits a signed and an unsigned register alike.
SCALED_SPAN = 32000
FIXED_POINT_START = 10000
# An input register is mirrored this much further on, and a discrete input from the second on.
MIRROR_SHIFT, MIRRORED_FLAGS = 8000, 9900

WIDTHS: dict[WireType, int] = {
    "bit": 1,
    "int16": 1,
    "uint16": 1,
    "int32": 2,
    "uint32": 2,
    "float32": 2,
    "float64": 4,
}
_WIRE_TYPES: dict[TagType, WireType] = {
    TagType.ANALOG: "float32",
    TagType.PRECISE: "float64",
    TagType.COUNTER: "uint32",
    TagType.CHOICE: "uint16",
}
_PREFIXES = {table: prefix for prefix, table in TABLE_OF_PREFIX.items()}


@dataclass(frozen=True)
class Location:
    """A value's place, with `address` from zero. The value is `raw * scale + offset`."""

    table: Table
    address: int
    type: WireType
    scale: float = 1.0
    offset: float = 0.0

    @property
    def count(self) -> int:
        """How many registers or bits it takes."""
        return WIDTHS[self.type]

    @property
    def end(self) -> int:
        """The first address after it."""
        return self.address + self.count

    @property
    def reference(self) -> str:
        """The 0xxxx, 1xxxx, 3xxxx or 4xxxx form, which counts from one."""
        digits = 4 if self.address < 9999 else 5
        return f"{_PREFIXES[self.table]}{self.address + 1:0{digits}}"

    def overlaps(self, other: "Location") -> bool:
        return self.table == other.table and self.address < other.end and other.address < self.end

    def __str__(self) -> str:
        return f"{self.table} {self.address} ({self.reference}) {self.type}"


def locate(tag: Tag) -> Location:
    """The tag's place in the main map."""
    if tag.type is TagType.FLAG:
        return Location("coil" if tag.writable else "discrete", tag.slot, "bit")
    place = Location("holding" if tag.writable else "input", 2 * tag.slot, _WIRE_TYPES[tag.type])
    if place.end > SCALED_START:
        raise ValueError(f"slot {tag.slot} of {tag.name} reaches into the scaled map")
    return place


def locate_scaled(tag: Tag) -> Location | None:
    """The tag's place in the map of scaled integers, if it is analog and has a finite range."""
    if tag.type is not TagType.ANALOG or tag.low is None or tag.high is None:
        return None
    scale = (tag.high - tag.low) / SCALED_SPAN
    if not 0 < scale < math.inf:
        return None
    return Location(locate(tag).table, SCALED_START + tag.slot, "int16", scale, tag.low)


def locate_fixed_point(tag: Tag) -> Location | None:
    """Its place in the map where a count is a power of ten, and zero is zero."""
    if tag.type is not TagType.ANALOG or tag.low is None or tag.high is None:
        return None
    size = tag.full_scale or max(abs(tag.low), abs(tag.high))
    if not 0 < size < math.inf:
        return None
    step = 10.0 ** math.ceil(math.log10(size / 32767))
    return Location(locate(tag).table, FIXED_POINT_START + tag.slot, "int16", step)


def mirror_of(place: Location) -> Location | None:
    """Where an input can also be read with function 3."""
    if place.table == "input":
        return replace(place, table="holding", address=place.address + MIRROR_SHIFT)
    if place.table == "discrete":
        return Location("holding", MIRRORED_FLAGS + place.address, "uint16")
    return None


def start_of_map(address: int) -> int:
    """Of the one that this address would be in."""
    starts = (0, SCALED_START, FIXED_POINT_START)
    all_starts = (*starts, MIRRORED_FLAGS, *(start + MIRROR_SHIFT for start in starts))
    return max(start for start in all_starts if start <= address)


def places_of(tag: Tag, settings: ModbusSettings) -> dict[str, Location | None]:
    """Its place, if it has one, in each map that is served."""
    places: dict[str, Location | None] = {"modbus": locate(tag)}
    places |= {
        name: find(tag)
        for name, find, is_served in (
            ("scaled", locate_scaled, settings.scaled_integers),
            ("fixed_point", locate_fixed_point, settings.fixed_point),
        )
        if is_served
    }
    mirrors = {f"{name}_mirror": place and mirror_of(place) for name, place in places.items()}
    return places | (mirrors if settings.mirror_inputs else {})


def require_no_overlap(tags: Iterable[Tag], settings: ModbusSettings) -> None:
    """Distinct slots can still meet, in a wide value or a mirror. One tag would hide the other."""
    owners: dict[tuple[Table, int], str] = {}
    for tag in tags:
        for place in filter(None, places_of(tag, settings).values()):
            for address in range(place.address, place.end):
                if (owner := owners.setdefault((place.table, address), tag.name)) != tag.name:
                    raise ValueError(f"{owner} and {tag.name} share {place.table} {address}")
