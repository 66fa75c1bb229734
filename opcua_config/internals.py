"""Every use of asyncua's private fields. tests/opcua/test_internals.py fails if they change."""

import math
import struct
from typing import Any

from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

from opcua_config import caps
from opcua_config.library import Status, policies, ua
from opcua_config.status import StatusError

# Type, size, channel, token, sequence number and request.
_HEAD = struct.Struct("<4sIIIII")
_WHOLE_MESSAGE = b"MSGF"
_LAST_SEQUENCE_NUMBER = 0xFFFFFFFF
_MOST_DIMENSIONS = 32


class Incoming(Buffer):
    """A peer's bytes. asyncua's own buffer steps backwards on a negative length."""

    def read(self, size: int) -> bytes:
        start = self._cur_pos
        if not 0 <= size <= self._size:
            raise StatusError(Status.BadDecodingError)
        self._size -= size
        self._cur_pos = start + size
        return self._data[start : start + size]

    def copy(self, size: int = -1) -> "Incoming":
        return Incoming(self._data, self._cur_pos, self._size if size < 0 else min(size, len(self)))


def _bound_what_asyncua_allocates() -> None:
    """A few bytes can declare a vast matrix, or an array of nulls, which take no room."""
    unpack = ua_binary.unpack_uatype_array

    def unpack_unless_null(kind: Any, data: Any) -> Any:
        if kind != ua.VariantType.Null:
            return unpack(kind, data)
        if ua_binary.Primitives.Int32.unpack(data) > 0:
            raise StatusError(Status.BadDecodingError)
        return []

    def keep_flat(elements: list[Any], dimensions: list[int] | None) -> list[Any]:
        """A matrix stays as it travels, row after row. Its Variant keeps the dimensions."""
        if dimensions and (
            len(dimensions) > _MOST_DIMENSIONS or math.prod(dimensions) > len(elements)
        ):
            raise StatusError(Status.BadDecodingError)
        return elements

    vars(ua_binary).update(unpack_uatype_array=unpack_unless_null, _reshape=keep_flat)


_bound_what_asyncua_allocates()


class SecureChannel(SecureConnection):
    """A secure channel's framing (OPC 10000-6, 6.7): messages to and from chunks.

    asyncua does the work, but for the usual case of one whole chunk with no security, where its
    objects would be half of a scan's cost.
    """

    def __init__(self, policy: Any) -> None:
        super().__init__(policy, TransportLimits(caps.CHUNK_SIZE, caps.CHUNK_SIZE, 0, 0))
        self._sequence_before = 0

    def limit_chunks_to(self, size: int) -> None:
        self._limits.max_send_buffer = size

    def wrap(self, message: bytes, request_id: int, kind: Any = b"MSG") -> bytes:
        """The chunks that carry `message`."""
        self._sequence_before = sequence = self._sequence_number
        size = _HEAD.size + len(message)
        if (
            kind == b"MSG"
            and type(self.security_policy) is policies.SecurityPolicyNone
            and size <= self._limits.max_send_buffer
            and sequence < _LAST_SEQUENCE_NUMBER
        ):
            self._sequence_number = sequence + 1
            token = self.security_token
            ids = token.ChannelId, token.TokenId, sequence + 1, request_id
            return _HEAD.pack(_WHOLE_MESSAGE, size, *ids) + message
        return self.message_to_binary(message, kind, request_id)

    def take_back(self) -> None:
        """What was last wrapped will not be sent. The peer would take a gap for an attack."""
        self._sequence_number = self._sequence_before

    def unwrap(self, chunk: bytes) -> tuple[int, bytes] | None:
        """The request's id and the message, if `chunk` ends one. Bad bytes may raise anything."""
        if type(self.security_policy) is policies.SecurityPolicyNone and len(chunk) >= _HEAD.size:
            kind, _, channel_id, token_id, sequence, request_id = _HEAD.unpack_from(chunk)
            if (
                kind == _WHOLE_MESSAGE
                and channel_id == self.security_token.ChannelId
                and token_id == self.security_token.TokenId
                and sequence - 1 == self._peer_sequence_number
                and not self._incoming_parts
            ):
                self._peer_sequence_number = sequence
                return request_id, chunk[_HEAD.size :]
        data = Incoming(chunk)
        message = self.receive_from_header_and_body(ua_binary.header_from_binary(data), data)
        return None if message is None else (message.request_id(), bytes(message.body()))
