"""Read and Write on somebody else's server, in requests no larger than it takes."""

import contextlib
from collections.abc import Sequence
from typing import Any

from cstr_core.runtime.clock import monotonic
from cstr_core.tags.link import Deadlines
from opcua_config import caps, wire
from opcua_config.client.channel import STEP_TIMEOUT, Channel, ChannelError
from opcua_config.library import Attribute, Ids, ua
from opcua_config.status import StatusError


def value_of(node: Any, index: int | None = None) -> Any:
    return ua.ReadValueId(node, Attribute.Value, None if index is None else str(index))


def content(value: Any) -> Any:
    return None if value.Value is None else value.Value.Value


def status_of(value: Any) -> int:
    return wire.GOOD if value.StatusCode is None else int(value.StatusCode.value)


class Attributes:
    """A client of the Read and Write services."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._most = dict.fromkeys(("Read", "Write"), caps.NODES_PER_REQUEST)
        for service in self._most:
            name = f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}"
            with contextlib.suppress(StatusError):  # stating a limit is optional
                limit = content(self.of(ua.NodeId(getattr(Ids, name)), Attribute.Value)[0])
                if isinstance(limit, int) and limit > 0:
                    self._most[service] = limit

    def of(self, node: Any, *attributes: int) -> list[Any]:
        """The DataValue of each of a node's `attributes`."""
        return self.read([ua.ReadValueId(node, attribute) for attribute in attributes])

    def namespaces(self) -> list[str]:
        uris = content(self.of(ua.NodeId(Ids.Server_NamespaceArray), Attribute.Value)[0])
        return [str(uri) for uri in uris] if isinstance(uris, list) else []

    def read(self, items: Sequence[Any], deadlines: Deadlines | None = None) -> list[Any]:
        deadlines = deadlines or Deadlines(monotonic() + STEP_TIMEOUT)
        return self._call("Read", items, ua.DataValue, deadlines)

    def write(self, items: Sequence[Any], deadlines: Deadlines) -> list[int]:
        return [status.value for status in self._call("Write", items, ua.StatusCode, deadlines)]

    def _call(self, name: str, items: Sequence[Any], kind: Any, deadlines: Deadlines) -> list[Any]:
        results: list[Any] = []
        for start in range(0, len(items), self._most[name]):
            some = list(items[start : start + self._most[name]])
            asked = (
                ua.ReadParameters(0.0, ua.TimestampsToReturn.Neither, some)
                if name == "Read"
                else ua.WriteParameters(some)
            )
            results += self._channel.ask(name, asked, list[kind], deadlines.take()) or ()
            if len(results) != start + len(some):
                raise ChannelError(f"the server answered a {name} with the wrong number of results")
        return results
