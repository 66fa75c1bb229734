"""A read-only look at a plant, to find what is wrong with a map before a loop is closed."""

import math
from collections import deque
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from cstr_core.errors import quoted
from cstr_core.tags.link import Finding, LinkError, LinkPlan
from cstr_core.tags.ranges import clamped_reading
from cstr_core.tags.table import Quality
from opcua_config import wire
from opcua_config.client.attributes import Attributes, content, status_of
from opcua_config.client.channel import Channel
from opcua_config.client.field_map import Place, misfit, places
from opcua_config.client.login import Login, RefusedError, explain, log_out
from opcua_config.layout import WRITE
from opcua_config.library import Attribute, Ids, Status, ua
from opcua_config.settings import OpcUaSettings
from opcua_config.status import StatusError

_MOST_FOLDERS_BROWSED = 500
_ATTRIBUTES = (
    Attribute.Value,
    Attribute.DataType,
    Attribute.AccessLevel,
    Attribute.UserAccessLevel,
)


def probe(plan: LinkPlan, settings: OpcUaSettings, state_dir: Path | None) -> list[Finding]:
    """A finding for each read tag, then each write tag. Raises LinkError if it cannot connect."""
    login = Login(plan.url, settings, state_dir)
    listed = [(place, False) for place in places(plan, plan.reads)]
    listed += [(place, True) for place in places(plan, plan.writes)]
    try:
        channel = login.connect()
        try:
            survey = _Survey(channel)
            return [survey.finding(place, written) for place, written in listed]
        finally:
            log_out(channel)
    except TimeoutError as error:
        remedy = "check that this address and port are those of an OPC UA server"
        raise LinkError(f"{plan.url}: {explain(error)}; {remedy}") from None
    except Exception as error:  # a server may send anything
        raise LinkError(f"{plan.url}: {explain(error)}") from None


class _Survey:
    """One look at a server's nodes."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._attributes = Attributes(channel)
        self._namespaces = self._attributes.namespaces()
        self._variables: list[ua.NodeId] | None = None
        self._suggestions_left = 50  # each compares the name with every variable's

    def finding(self, place: Place, written: bool) -> Finding:
        try:
            place = place.resolved(self._namespaces)
        except RefusedError as error:
            return Finding(place.tag.name, place.where, None, str(error))
        value, data_type, *levels = self._attributes.of(place.node, *_ATTRIBUTES)
        kind, status = place.type_in(data_type, value), status_of(value)
        number, _, cause = place.judge(value)
        if status in (Status.BadNodeIdUnknown, Status.BadNodeIdInvalid):
            problem: str | None = self._missing(place)
        elif status == Status.BadAttributeIdInvalid:
            problem = "the node is not a variable"
        elif kind is None and not status & wire.BAD_BIT:
            problem = misfit(place, value)
        else:
            problem = _write_problem(place, kind, levels) if written else None
            if not (written and _need_not_be_read(place, status)):
                problem = problem or cause or _range_problem(place, number)
        return Finding(place.tag.name, place.where, None if cause else number, problem)

    def _missing(self, place: Place) -> str:
        problem = "there is no such node"
        if place.node.NamespaceIndex >= len(self._namespaces):
            problem += f": the server's namespaces end at index {len(self._namespaces) - 1}"
        if not self._suggestions_left:
            return problem
        self._suggestions_left -= 1
        if self._variables is None:
            self._variables = self._browse_variables()
        by_name = {str(node.Identifier).casefold(): node for node in self._variables}
        nearest = get_close_matches(str(place.node.Identifier).casefold()[:200], by_name, n=1)
        if not nearest:
            return problem
        node = by_name[nearest[0]]
        text = node.to_string()
        if place.namespace_uri and node.NamespaceIndex < len(self._namespaces):
            text = f"nsu={self._namespaces[node.NamespaceIndex]};{text.partition(';')[2]}"
        return f"{problem}; did you mean {quoted(text, 200)}?"

    def _browse_variables(self) -> list[ua.NodeId]:
        """The server's own variables, nearest to the Objects folder first."""
        variables: list[ua.NodeId] = []
        waiting = deque([ua.NodeId(Ids.ObjectsFolder)])
        seen = set(waiting)
        for _ in range(_MOST_FOLDERS_BROWSED):
            if not waiting:
                break
            for reference in self._children(waiting.popleft()):
                node = ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex)
                if node.NamespaceIndex and node not in seen:
                    seen.add(node)
                    is_variable = reference.NodeClass == ua.NodeClass.Variable
                    (variables if is_variable else waiting).append(node)
        return variables

    def _children(self, node: ua.NodeId) -> list[Any]:
        description = ua.BrowseDescription(
            NodeId=node,
            ReferenceTypeId=ua.NodeId(Ids.HierarchicalReferences),
            NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
            ResultMask=ua.BrowseResultMask.All,
        )
        asked = ua.BrowseParameters(NodesToBrowse=[description])
        asked.View.Timestamp = ua.get_win_epoch()
        try:
            pages = self._channel.ask("Browse", asked, list[ua.BrowseResult])
        except StatusError:  # a server need not allow browsing
            return []
        return [reference for page in pages for reference in page.References]


def _need_not_be_read(place: Place, status: int) -> bool:
    """The loop runs without an output's read-back, unless it must keep the rest of the node."""
    is_doubtful = not status & wire.BAD_BIT and wire.quality_of(status) >= Quality.BAD
    is_whole = place.bit is None and place.index is None
    return place.binding.write_only or status == Status.BadNotReadable or (is_doubtful and is_whole)


def _write_problem(place: Place, kind: int | None, levels: list[Any]) -> str | None:
    for level, whom in zip(map(content, levels), ("", " for this user"), strict=True):
        if isinstance(level, int) and not level & WRITE:
            return f"the node is not writable{whom}; allow writing on the server"
    limits = [x for x in (place.tag.low, place.tag.high) if x is not None and math.isfinite(x)]
    for limit in limits:
        if kind and replace(place, kind=kind).raw(limit) is None:
            raw = (limit - place.binding.offset) / place.binding.scale
            name = ua.VariantType(kind).name
            return (
                f"the output limit {limit:g} is {raw:g} after scaling, which {name} cannot hold; "
                "check the binding's scaling"
            )
    return None


def _range_problem(place: Place, number: float) -> str | None:
    tag = place.tag
    low, high = (
        -math.inf if tag.low is None else tag.low,
        math.inf if tag.high is None else tag.high,
    )
    if clamped_reading(number, low, high) is None:
        side, limit = ("below", low) if number < low else ("above", high)
        shown = f"{number:g} {tag.unit}".rstrip()
        return f"{shown} is {side} the limit {limit:g}; check the node, scale and offset"
    return None
