"""The keys of a binding that say where a signal is on an OPC UA server."""

from pydantic import Field

from cstr_core.tags.binding import Address


class OpcUaAddress(Address):
    """A node, or one element of it. Its type is known only once the server is asked."""

    node_id: str | None = None
    """OPC UA: such as `ns=3;i=1001` or `nsu=urn:plc;s=Reactor.Level`."""
    index: int | None = Field(None, ge=0, le=65535)
    """OPC UA: an array's element, from 0. With no index ranges it is written as a `bit` is."""
