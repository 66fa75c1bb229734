"""A scan's requests to somebody else's server, where each node stands or falls alone."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cstr_core.runtime.clock import monotonic
from cstr_core.tags.link import REQUESTS_PER_WRITE, Deadlines, LinkPlan, Outputs, Reading, Receipt
from cstr_core.tags.table import Quality
from opcua_config import wire
from opcua_config.client.attributes import Attributes, content, status_of, value_of
from opcua_config.client.channel import Channel
from opcua_config.client.field_map import Place, unusable
from opcua_config.client.login import RefusedError
from opcua_config.library import Attribute, Ids, Status, ua
from opcua_config.status import StatusError, status_name

RESOLVE_DELAY = 2.0
_STATE = value_of(ua.NodeId(Ids.Server_ServerStatus_State))
_STATES = {state.value: state.name for state in ua.ServerState}
# These say that the map is wrong, where other bad statuses say that an instrument is.
_NOT_THERE = (wire.GOOD, Status.BadNodeIdUnknown, Status.BadNodeIdInvalid)


class DeviceExchange:
    """A scan's reads and writes on somebody else's server.

    `faults` and `halted` are those of `cstr_core.tags.link.Link`.
    """

    def __init__(
        self, channel: Channel, plan: LinkPlan, reads: list[Place], writes: list[Place]
    ) -> None:
        self.channel = channel
        self.faults: dict[str, str] = {}
        self.halted: str | None = None
        self._attributes = Attributes(channel)
        self._plan, self._places = plan, (reads, writes)
        self.resolve()

    def resolve(self) -> None:
        """Look up namespaces and types. A download to a PLC can change them under a session."""
        self.resolve_at = math.inf
        namespaces = self._attributes.namespaces()

        def resolved(place: Place) -> Place:
            try:
                return place.resolved(namespaces)
            except RefusedError as error:
                return replace(place, fault=f"{place}: {error}")

        reads, writes = self._places
        self._reads = [*map(resolved, reads)]
        self._writes = [self._typed(resolved(place)) for place in writes]

    def _doubt(self) -> None:
        self.resolve_at = min(self.resolve_at, monotonic() + RESOLVE_DELAY)

    def _typed(self, place: Place) -> Place:
        if place.fault:
            return place
        data_type, value = self._attributes.of(place.node, Attribute.DataType, Attribute.Value)
        kind = place.type_in(data_type, value)
        if kind is None:
            return replace(place, fault=unusable(place, status_of(data_type), value))
        if place.index is None or place.bit is not None:
            return replace(place, kind=kind, is_shared=place.bit is not None)
        if len(value.Value.Dimensions or ()) > 1:  # a matrix takes no single index
            return replace(place, kind=kind, is_shared=True)
        # A server that passes over an index range would take one element for the whole array.
        (element,) = self._attributes.read([value_of(place.node, place.index)])
        has_ranges = isinstance(content(element), list) and len(content(element)) == 1
        return replace(place, kind=kind, is_shared=not has_ranges)

    def read(self, deadline: float) -> list[Reading]:
        asked = [value_of(place.node) for place in self._reads if not place.fault]
        deadlines = Deadlines(deadline, self._plan.most_reads)
        *found, state = self._attributes.read([*asked, _STATE], deadlines)
        number = content(state)
        is_halted = isinstance(number, int) and number != ua.ServerState.Running
        self.halted = (
            f"its ServerStatus.State is {_STATES.get(number, number)}" if is_halted else None
        )
        values, qualities, results, self.faults = [], [], iter(found), {}
        for place in self._reads:
            value, quality = self._judge(place, None if place.fault else next(results))
            values.append(value)
            qualities.append(quality)
        return [Reading(values, qualities)]

    def _judge(self, place: Place, result: Any) -> tuple[float, Quality]:
        if place.fault:
            self.faults[place.tag.name] = place.fault
            self._doubt()
            return math.nan, Quality.BAD
        value, quality, cause = place.judge(result)
        if cause:
            self.faults[place.tag.name] = f"{place}: {cause}"
            is_there = place.number_in(result) is not None or status_of(result) not in _NOT_THERE
            # Looking nodes up again holds the scan up, which a read-back alone is not worth.
            if not is_there and place.tag.name not in self._plan.read_backs:
                self._doubt()
        return value, quality

    def post(self, outputs: Outputs, deadline: float, expires: float) -> Receipt:
        refusals = [None if u is None else self._write(u, deadline, expires) for u in outputs]
        return lambda: refusals

    def _write(self, values: Sequence[float | None], deadline: float, expires: float) -> str | None:
        """The first refusal. The other outputs are written all the same."""
        faults, numbers = [], []
        for place, value in zip(self._writes, values, strict=True):
            if value is None:
                continue
            if place.fault:
                faults.append(place.fault)
            elif (number := place.raw(value)) is None:
                return (
                    f"{place}: {value:g} does not fit its type, {ua.VariantType(place.kind).name}"
                    "; check the binding's scaling"
                )
            else:
                numbers.append((place, number))
        deadlines = Deadlines(deadline, REQUESTS_PER_WRITE * len(numbers), expires)
        try:
            items, unread = self._items(numbers, deadlines)
            statuses = self._attributes.write([*items.values()], deadlines)
        except StatusError as error:
            # Some servers refuse the whole request. If the session is gone, the next read says so.
            return f"{numbers[0][0]}: refused with {error}"
        faults += unread + [
            f"{place}: refused with {status_name(status)}"
            for place, status in zip(items, statuses, strict=True)
            if status & wire.BAD_BIT
        ]
        if faults:
            self._doubt()
        return faults[0] if faults else None

    def _items(
        self, numbers: list[tuple[Place, float]], deadlines: Deadlines
    ) -> tuple[dict[Place, Any], list[str]]:
        """A WriteValue for each node. One that holds more than our number is read just before."""
        shared = {place.node: place for place, _ in reversed(numbers) if place.is_shared}
        found = self._attributes.read([*map(value_of, shared)], deadlines)
        present = dict(zip(shared, found, strict=True))
        items, faults = {}, []
        for place, number in numbers:
            if not place.is_shared:
                variant = place.variant(number if place.index is None else [number])
                items[place] = _write_value(place.node, variant, place.index)
            elif (merged := place.merged(present[place.node], number)) is None:
                faults.append(unusable(place, status_of(present[place.node])))
            else:
                present[place.node] = ua.DataValue(merged)
                items[shared[place.node]] = _write_value(place.node, merged)
        return items, faults


def _write_value(node: Any, variant: Any, index: int | None = None) -> Any:
    # Many PLCs refuse a write with a status or a timestamp.
    bare = ua.DataValue(variant, StatusCode=None)
    return ua.WriteValue(node, Attribute.Value, None if index is None else str(index), bare)
