"""Where each tag of a plan lives on the plant's server, and how its value is converted."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

from asyncua.ua.ua_binary import nodeid_to_binary

from cstr_core.errors import UserError, quoted, unknown
from cstr_core.link import Binding, LinkPlan
from cstr_core.tags import Tag
from opcua_config import wire
from opcua_config.client.channel import Channel
from opcua_config.client.login import RefusedError
from opcua_config.library import Attribute, Ids, ua
from opcua_config.node_ids import node_id

_NODE_ID = re.compile(r"(?:ns=\d+;|nsu=([^;]+);)?([isgb]=.+)", re.DOTALL)
_VALUE_OF_WHOLE_NODE = struct.pack("<Ii", Attribute.Value, -1)


@dataclass(frozen=True)
class Place:
    """One tag of one loop. `kind` is the built-in type that is written to it."""

    tag: Tag
    where: str
    node: ua.NodeId
    namespace_uri: str | None
    scale: float
    offset: float
    kind: int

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

    def variant(self, value: float) -> bytes | None:
        """`value` in the node's own units and type, or None if it does not fit."""
        raw = (value - self.offset) / self.scale
        variant = wire.number_variant(self.kind, raw)
        if variant and self.kind < wire.FLOAT and self._allows(value):
            nearest = round(raw)
            # Rounding must not carry a command past the end of its range.
            if not self._allows(nearest * self.scale + self.offset, 1e-9 * abs(self.scale)):
                return wire.number_variant(self.kind, nearest + (1 if raw > nearest else -1))
        return variant

    def _allows(self, value: float, slack: float = 0.0) -> bool:
        low, high = self.tag.low, self.tag.high
        return (low is None or value >= low - slack) and (high is None or value <= high + slack)


def places(plan: LinkPlan, tags: Sequence[Tag]) -> list[Place]:
    """The places of `tags` in each loop in turn. Raises UserError for a bad binding."""
    if plan.bindings is None:
        loops = range(1, plan.loops + 1)
        return [_place(tag, node_id(tag.name, loop)) for loop in loops for tag in tags]
    found = []
    for tag in tags:
        binding = plan.bindings.get(tag.name, Binding())
        if not binding.node_id:
            raise UserError(f'{tag.name} needs a node_id, such as "nsu=urn:plc;s=Reactor.Level"')
        found.append(_place(tag, binding.node_id, binding.scale, binding.offset))
    return found


def _place(tag: Tag, text: str, scale: float = 1.0, offset: float = 0.0) -> Place:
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
    return Place(tag, text, node, match[1], scale, offset, wire.TYPE_OF_TAG[tag.type])


def read_attributes(channel: Channel, nodes: Sequence[ua.NodeId], *attributes: int) -> list[Any]:
    """The DataValue of each of `attributes` for each node in turn."""
    items = [ua.ReadValueId(node, attribute) for node in nodes for attribute in attributes]
    asked = ua.ReadParameters(0.0, ua.TimestampsToReturn.Neither, items)
    values: list[Any] = channel.ask("Read", asked, list[ua.DataValue]) if items else []
    if len(values) != len(items):
        raise RefusedError("it answered a Read with the wrong number of values")
    return values


def content(value: Any) -> Any:
    return None if value.Value is None else value.Value.Value


def status_of(value: Any) -> int:
    return wire.GOOD if value.StatusCode is None else int(value.StatusCode.value)


def namespaces_of(channel: Channel) -> list[str]:
    node = ua.NodeId(Ids.Server_NamespaceArray)
    uris = content(read_attributes(channel, [node], Attribute.Value)[0])
    return [str(uri) for uri in uris] if isinstance(uris, list) else []


def scalar_type(data_type: Any, value: Any) -> int | None:
    """The built-in type of a node's number, from its DataType or, for a subtype, its value."""
    variant, declared = value.Value, content(data_type)
    if variant is not None and variant.is_array:
        return None
    if isinstance(declared, ua.NodeId) and not declared.NamespaceIndex:
        number: Any = declared.Identifier
        if number in wire.SCALARS:
            return int(number)
    kind = None if variant is None else variant.VariantType.value
    return kind if kind in wire.SCALARS else None
