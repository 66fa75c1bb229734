"""The keys of a binding that say where a signal is on an OPC UA server."""

from pydantic import Field

from cstr_core.tags.binding import Address


class OpcUaAddress(Address):
    """A node, or one element of it. Its type is known only once the server is asked."""

    node_id: str | None = None
    """OPC UA: the node, such as `ns=3;i=1001` or `nsu=urn:plc;s=Reactor.Level`."""
    index: int | None = Field(None, ge=0, le=65535)
    """OPC UA: one element of an array, counted from 0. A matrix is counted row after row."""
