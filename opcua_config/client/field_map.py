"""Where each tag of a plan lives on the plant's server, and how its value is converted."""

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

from asyncua.ua.ua_binary import nodeid_to_binary

from cstr_core.errors import UserError, quoted, unknown
from cstr_core.tags.binding import Binding, Handshake, reported_fault
from cstr_core.tags.link import LinkPlan
from cstr_core.tags.table import Quality, Tag, TagType, choices_of
from opcua_config import wire
from opcua_config.address import OpcUaAddress
from opcua_config.client.attributes import content, status_of
from opcua_config.client.login import RefusedError
from opcua_config.library import Attribute, Status, ua
from opcua_config.node_ids import node_id
from opcua_config.status import status_name

_NODE_ID = re.compile(r"(?:ns=\d+;|nsu=([^;]+);)?([isgb]=.+)", re.DOTALL)
_VALUE_OF_WHOLE_NODE = struct.pack("<Ii", Attribute.Value, -1)
_AS_IT_IS = Binding()
_COUNTS_UP_TO = {wire.BOOLEAN: 2, 2: 128, 3: 256}  # Boolean, SByte and Byte


@dataclass(frozen=True, eq=False)
class Place:
    """One tag of one loop. `kind` is the built-in type that is written to it."""

    tag: Tag
    where: str
    node: ua.NodeId
    namespace_uri: str | None
    binding: Binding
    kind: int
    index: int | None  # of our element, if the node is an array
    is_output: bool = False  # it is written, or is an output read back
    is_shared: bool = False  # its node has to be written with what else it holds
    fault: str | None = None  # why it cannot be used

    @property
    def bit(self) -> int | None:
        return self.binding.bit

    def __str__(self) -> str:
        return f"{self.tag.name} at {self.where}"

    def resolved(self, namespaces: list[str]) -> "Place":
        """With the index that its namespace has now. Raises RefusedError if there is none."""
        if self.namespace_uri is None:
            return self
        for uri in (self.namespace_uri, unquote(self.namespace_uri)):
            if uri in namespaces:
                return replace(self, node=ua.NodeId(self.node.Identifier, namespaces.index(uri)))
        raise RefusedError(unknown("namespace", self.namespace_uri, namespaces))

    def target(self) -> bytes:
        """How a ReadValueId and a WriteValue start."""
        return nodeid_to_binary(self.node) + _VALUE_OF_WHOLE_NODE

    @property
    def takes_a_boolean(self) -> bool:
        """Whether False and True are meant as 0 and 1 here, and are not a wrong node."""
        binding, tag = self.binding, self.tag
        if isinstance(binding, Handshake) or tag.type is TagType.FLAG or self.bit == 0:
            return True
        ends = binding.raw_range or []
        if self.is_output and tag.low is not None and tag.high is not None:
            ends = [(end - binding.offset) / binding.scale for end in (tag.low, tag.high)]
        return sorted(round(end, 6) for end in ends) == [0, 1]

    def _suits(self, kind: int) -> bool:
        """Whether this built-in type holds the number, or the bit, that is bound."""
        if kind == wire.BOOLEAN:
            return self.takes_a_boolean and not self.bit
        if kind not in wire.SCALARS or self.bit is None:
            return kind in wire.SCALARS
        return kind < wire.FLOAT and self.bit < 8 * (wire.SCALARS[kind].size - 1)

    def number_in(self, value: Any) -> float | None:
        """The scalar, or our element of the array, in a DataValue."""
        held = content(value)
        if self.index is not None:
            held = held[self.index] if isinstance(held, list) and self.index < len(held) else None
        is_a_number = isinstance(held, int | float) and self._suits(value.Value.VariantType.value)
        return held if is_a_number else None

    def judge(self, value: Any) -> tuple[float, Quality, str | None]:
        """A DataValue in our units, its quality and, if it cannot be used, NaN and the cause."""
        status, number = status_of(value), self.number_in(value)
        quality = wire.quality_of(status)
        if quality >= Quality.BAD:
            return math.nan, quality, _meaning(status)
        if number is None:
            return math.nan, Quality.BAD, misfit(self, value)
        if cause := self._fault_in(number, value.Value.VariantType):
            return math.nan, Quality.BAD, cause
        raw = number if self.bit is None else int(number) >> self.bit & 1
        if not math.isfinite(scaled := raw * self.binding.scale + self.binding.offset):
            return math.nan, Quality.BAD, "its value is not a finite number"
        return scaled, quality, None

    def _fault_in(self, number: float, kind: Any) -> str | None:
        try:
            faults = self.binding.raw_faults(wire.SCALARS[kind.value].format[-1], kind.name)
        except ValueError as error:
            return str(error)
        return reported_fault(number) if number in faults else None

    def type_in(self, data_type: Any, value: Any) -> int | None:
        """The built-in type of its number, from the DataType or, for a subtype, the value."""
        variant, declared = value.Value, content(data_type)
        is_readable = content(value) is not None
        if self.number_in(value) is None and (is_readable or self.index is not None):
            return None
        is_built_in = isinstance(declared, ua.NodeId) and not declared.NamespaceIndex
        kinds = [is_built_in and declared.Identifier, variant and variant.VariantType.value]
        kind: int | None = next((int(kind) for kind in kinds if kind in wire.SCALARS), None)
        return kind if kind and self._suits(kind) else None

    def raw(self, value: float) -> float | None:
        """`value` in the node's own units, or None if its type cannot hold that."""
        scale, offset = self.binding.scale, self.binding.offset
        kind = wire.BOOLEAN if self.bit is not None else self.kind
        if self.tag.type is TagType.COUNTER:
            value %= _COUNTS_UP_TO.get(kind, math.inf)
        raw = (value - offset) / scale
        if wire.number_variant(kind, raw) is None:
            return None
        if kind >= wire.FLOAT:
            return raw
        nearest = round(raw)
        # Rounding must not carry a command past the end of its range.
        if self._allows(value) and not self._allows(nearest * scale + offset, 1e-9 * abs(scale)):
            nearest += 1 if raw > nearest else -1
        return nearest if wire.number_variant(kind, nearest) else None

    def variant(self, raw: Any) -> Any:
        return ua.Variant(raw, ua.VariantType(self.kind))

    def merged(self, value: Any, raw: float) -> Any:
        """The DataValue's Variant with our bit or element changed. None if it has no such."""
        old = self.number_in(value)
        if old is None or wire.quality_of(status_of(value)) >= Quality.BAD:
            return None
        if self.bit is not None:
            layout = wire.SCALARS[self.kind]
            word = bytearray(layout.pack(self.kind, old))
            at, mask = 1 + self.bit // 8, 1 << self.bit % 8
            word[at] = word[at] | mask if raw else word[at] & ~mask
            raw = layout.unpack(word)[1]
        if self.index is None:
            return self.variant(raw)
        elements = list(content(value))
        elements[self.index] = raw
        return ua.Variant(elements, ua.VariantType(self.kind), value.Value.Dimensions)

    def _allows(self, value: float, slack: float = 0.0) -> bool:
        low, high = self.tag.low, self.tag.high
        return (low is None or value >= low - slack) and (high is None or value <= high + slack)


def places(plan: LinkPlan, tags: Sequence[Tag]) -> list[Place]:
    """The places of `tags` in each loop in turn. Raises UserError for a bad binding."""
    if plan.bindings is None:
        loops = range(1, plan.loops + 1)
        return [_place(tag, node_id(tag.name, loop), _AS_IT_IS) for loop in loops for tag in tags]
    found = []
    for tag in tags:
        binding, address = plan.bound(tag.name, OpcUaAddress)
        if not address.node_id:
            raise UserError(f'{tag.name} needs a node_id, such as "nsu=urn:plc;s=Reactor.Level"')
        is_output = tag.writable or tag.name in plan.read_backs
        place = _place(tag, address.node_id, binding, address.index)
        found.append(replace(place, is_output=is_output))
    return found


def _place(tag: Tag, text: str, binding: Binding, index: int | None = None) -> Place:
    text = text.strip()
    try:
        match = _NODE_ID.fullmatch(text)
        if match is None:
            raise ValueError(text)
        node = ua.NodeId.from_string(match[2] if match[1] else text)
        nodeid_to_binary(node)  # fails on a number that is out of range
    except (ValueError, struct.error, ua.UaError):
        raise UserError(
            f"{tag.name}: {quoted(text)} is not a node id; "
            'write it like "ns=3;i=1001" or "nsu=urn:plc;s=Reactor.Level"'
        ) from None
    text += "" if index is None else f"[{index}]"
    text += "" if binding.bit is None else f" bit {binding.bit}"
    return Place(tag, text, node, match[1], binding, wire.TYPE_OF_TAG[tag.type], index)


def unusable(place: Place, status: int, value: Any = None) -> str:
    is_good = wire.quality_of(status) < Quality.BAD
    return f"{place}: {misfit(place, value) if is_good else _meaning(status)}"


def _meaning(status: int) -> str:
    name = status_name(status)
    if status in (Status.BadNodeIdUnknown, Status.BadNodeIdInvalid):
        return f"there is no such node ({name})"
    if status & wire.BAD_BIT:
        return f"its status is {name}"
    return f"its status is {name}, so it counts as {choices_of(Quality)[wire.quality_of(status)]}"


def misfit(place: Place, value: Any) -> str:
    """Why a node is no use, with what it holds if its DataValue is at hand."""
    wanted = "a single number" if place.bit is None else f"an integer with a bit {place.bit}"
    if place.index is not None:
        wanted = f"an array with {wanted} at index {place.index}"
    problem = f"the node does not hold {wanted}"
    if value is None or (held := content(value)) is None:
        return problem
    kind = value.Value.VariantType
    described = f"an array of {len(held)}" if isinstance(held, list) else f"a {kind.name}"
    if isinstance(held, list) and (place.index or 0) >= len(held):
        return f"the node holds {described}, not {wanted}"
    problem += f": it holds {described}"
    if kind.value == wire.BOOLEAN and not place.takes_a_boolean:
        problem += "; if False and True are meant as 0 and 1, add bit = 0 to its binding"
    return problem
