"""A secure channel on a blocking socket, with one request at a time."""

import contextlib
import math
import secrets
import socket
import struct
from typing import Any

from asyncua.ua.ua_binary import nodeid_to_binary, uatcp_to_binary

from cstr_core.runtime import sockets
from cstr_core.runtime.clock import monotonic
from opcua_config import caps, wire
from opcua_config.internals import Incoming, SecureChannel
from opcua_config.library import ua
from opcua_config.status import StatusError, status_name

CONNECT_TIMEOUT = 3.0
STEP_TIMEOUT = 10.0
TOKEN_LIFETIME = 3600.0
_HEADER_END = struct.Struct("<IIiI3x")  # handle, no diagnostics, no audit id, timeout, no extension
_BARE_ENDINGS = (b"\0" * 8, b"\0\xff\xff\xff\xff\0\0\0")  # of a ResponseHeader with no extras


class ChannelError(Exception):
    """A connection that is of no further use. `status` is the server's, if it gave one."""

    def __init__(self, reason: str, status: int = wire.GOOD) -> None:
        super().__init__(reason)
        self.status = status


class Channel:
    """A client's secure channel.

    Calls raise TimeoutError at their deadline, and the channel stays usable.

    The late reply is then awaited and discarded before the next request is sent, so requests
    never pile up in front of a stalled server.
    """

    def __init__(self, url: str, address: tuple[str, int], policy: Any) -> None:
        self.policy = policy
        self.token = nodeid_to_binary(ua.NodeId())
        self.last_sent = monotonic()
        self.renew_at = 0.0
        self._secure = SecureChannel(policy)
        self._buffer = b""
        self._received = 0
        self._request_id = 0
        self._awaited = 0  # the request whose reply has not come
        self._renewal: tuple[int, bytes] | None = None  # likewise, with its nonce
        self._posted = 0
        self._posted_reply: bytes | None = None
        self._has_next_keys = False
        self._socket = socket.create_connection(address, CONNECT_TIMEOUT)
        try:
            sockets.prepare(self._socket)
            self._socket.setblocking(False)
            self._greet(url)
            self._open()
        except BaseException:
            self.abort()
            raise

    def _greet(self, url: str) -> None:
        hello = ua.Hello(0, caps.CHUNK_SIZE, caps.CHUNK_SIZE, caps.RESPONSE_SIZE, 0, url)
        deadline = monotonic() + CONNECT_TIMEOUT
        self._send(uatcp_to_binary(ua.MessageType.Hello, hello), deadline)
        answer = wire.decode(ua.Acknowledge, wire.after_start(self._chunk(deadline)))
        self._secure.limit_chunks_to(max(1024, min(answer.ReceiveBufferSize, caps.CHUNK_SIZE)))

    @property
    def unanswered(self) -> bool:
        return bool(self._awaited)

    @property
    def is_renewing(self) -> bool:
        return self._renewal is not None

    def _open(self) -> None:
        deadline = monotonic() + STEP_TIMEOUT
        self._awaited, nonce = self._ask_for_keys(ua.SecurityTokenRequestType.Issue, deadline)
        self._take_keys(self.await_reply(deadline), ua.SecurityTokenRequestType.Issue, nonce)

    def renew(self) -> None:
        """Ask for new keys. A PLC can take seconds over that, so the old ones serve meanwhile."""
        self._use_next_keys()
        deadline = monotonic() + STEP_TIMEOUT
        self._renewal = self._ask_for_keys(ua.SecurityTokenRequestType.Renew, deadline)
        self.renew_at = math.inf

    def look_for_keys(self) -> None:
        """For a channel that is idle, as a call would otherwise come upon them."""
        with contextlib.suppress(TimeoutError):
            self._next_message(monotonic() + 0.001)

    def _ask_for_keys(self, kind: Any, deadline: float) -> tuple[int, bytes]:
        nonce = secrets.token_bytes(self.policy.secure_channel_nonce_length)
        lifetime = int(TOKEN_LIFETIME * 1000)
        asked = ua.OpenSecureChannelParameters(0, kind, self.policy.Mode, nonce, lifetime)
        name = wire.type_id("OpenSecureChannelRequest")
        return self._request(name, wire.encode(asked), deadline, ua.MessageType.SecureOpen), nonce

    def _take_keys(self, reply: bytes, kind: Any, nonce: bytes) -> None:
        granted = wire.decode(ua.OpenSecureChannelResult, Incoming(_body_of(reply)))
        self._secure.set_channel(granted, kind, nonce)
        self._has_next_keys = kind == ua.SecurityTokenRequestType.Renew
        self.renew_at = monotonic() + 0.6 * granted.SecurityToken.RevisedLifetime / 1000

    def _use_next_keys(self) -> None:
        """Only between requests, so that each is answered under the keys that it was sent with."""
        if self._has_next_keys and self._secure.next_security_token.TokenId:
            self._secure.revolve_tokens()
        self._has_next_keys = False

    def ask(self, service: str, parameters: Any, result: Any, deadline: float | None = None) -> Any:
        """Call a service with asyncua's structures, where speed does not matter."""
        deadline = monotonic() + STEP_TIMEOUT if deadline is None else deadline
        body = self.call(wire.type_id(f"{service}Request"), wire.encode(parameters), deadline)
        return wire.decode(result, Incoming(body))

    def call(self, name: bytes, body: bytes, deadline: float) -> bytes:
        """The body of the response. Raises StatusError if the server refuses the request."""
        self._begin(name, body, deadline)
        return _body_of(self.await_reply(deadline))

    def post(self, name: bytes, body: bytes, deadline: float) -> None:
        """Send a request, whose reply is kept for `collect` whoever comes upon it."""
        self._begin(name, body, deadline)
        self._posted, self._posted_reply = self._awaited, None

    def collect(self, deadline: float) -> bytes:
        return _body_of(self._posted_reply or self.await_reply(deadline))

    def _begin(self, name: bytes, body: bytes, deadline: float) -> None:
        if self._awaited:
            self.await_reply(deadline)
        if self._has_next_keys:
            self._use_next_keys()
        sent = monotonic()
        self._awaited, self.last_sent = self._request(name, body, deadline, b"MSG"), sent

    def _request(self, name: bytes, body: bytes, deadline: float, kind: Any) -> int:
        number = self._request_id % 0xFFFFFFFF + 1
        patience = int(min(max(0, deadline - monotonic()), 3600) * 1000) + 1
        token = b"\0\0" if kind == b"OPN" else self.token
        message = name + token + wire.now() + _HEADER_END.pack(number, 0, -1, patience) + body
        chunks = self._secure.wrap(message, number, kind)
        if monotonic() >= deadline:
            self._secure.take_back()
            raise TimeoutError
        self._send(chunks, deadline)
        self._request_id = number
        return number

    def _send(self, data: bytes, deadline: float) -> None:
        try:
            sockets.send(self._socket, data, deadline)
        except TimeoutError:  # part of it may have gone
            raise ChannelError("the request could not be sent in time") from None

    def await_reply(self, deadline: float) -> bytes:
        while (reply := self._next_message(deadline)) is None:
            pass
        return reply

    def _next_message(self, deadline: float) -> bytes | None:
        """Take one chunk, and give the awaited reply if that is now whole."""
        chunk = self._chunk(deadline)
        try:
            message = self._secure.unwrap(chunk)
        except Exception as error:  # asyncua's channel raises whatever bad bytes lead it to
            raise ChannelError(
                f"the server's reply is not valid ({type(error).__name__})"
            ) from None
        if message is None:
            return None
        self._received = 0
        if self._renewal and message[0] == self._renewal[0]:
            (_, nonce), self._renewal = self._renewal, None
            self._take_keys(message[1], ua.SecurityTokenRequestType.Renew, nonce)
            return None
        if message[0] != self._awaited:
            raise ChannelError("the server answered a request that was not sent")
        if self._awaited == self._posted:
            self._posted_reply = message[1]
        self._awaited = 0
        return message[1]

    def _chunk(self, deadline: float) -> bytes:
        self._fill(wire.CHUNK_START.size, deadline)
        kind, _, size = wire.CHUNK_START.unpack_from(self._buffer)
        if kind not in (b"MSG", b"OPN", b"ACK", b"ERR") or size < 12:
            raise ChannelError("what answers there is not an OPC UA server; check the port")
        if self._received + size > caps.RESPONSE_SIZE:
            raise ChannelError("the server's reply is too large")
        self._fill(size, deadline)
        chunk, self._buffer = self._buffer[:size], self._buffer[size:]
        self._received += size
        if kind == b"ERR":
            status = wire.UINT32.unpack_from(chunk, wire.CHUNK_START.size)[0]
            raise ChannelError(
                f"the server closed the connection with {status_name(status)}", status
            )
        return chunk

    def _fill(self, size: int, deadline: float) -> None:
        while len(self._buffer) < size:
            left = deadline - monotonic()
            if left <= 0:
                raise TimeoutError
            received = sockets.receive(self._socket, min(left, 86400))
            if received == b"":
                raise ChannelError("the server closed the connection")
            self._buffer += received or b""

    def close(self) -> None:
        with contextlib.suppress(OSError, ChannelError):
            name = wire.type_id("CloseSecureChannelRequest")
            self._request(name, b"", monotonic() + 0.1, ua.MessageType.SecureClose)
        self._socket.close()

    def abort(self) -> None:
        sockets.abort(self._socket)


def _body_of(reply: bytes) -> bytes:
    if reply[:1] == b"\x01" and reply[20:28] in _BARE_ENDINGS:
        status, start = wire.UINT32.unpack_from(reply, 16)[0], 28
    else:
        data = Incoming(reply)
        wire.decode(ua.NodeId, data)
        status, start = wire.decode(ua.ResponseHeader, data).ServiceResult.value, data.cur_pos
    if status & wire.BAD_BIT:
        raise StatusError(status)
    return reply[start:]
