"""Cutting frames out of a stream of bytes, on TCP and on a serial line.

pymodbus knows the sizes and checksums of RTU frames. Its own search for frames is not used: on TCP
it takes any length on trust, and on RTU one bad checksum discards the good frames behind it.
"""

import struct
from collections.abc import Callable

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from modbus_config.pdus import MAX_PDU

REQUESTS = DecodePDU(is_server=True)
REPLIES = DecodePDU(is_server=False)

rtu_frame = FramerRTU(REQUESTS).encode  # takes the same as tcp_frame

_MBAP = struct.Struct(">HHHB")
_MAX_RTU_FRAME = MAX_PDU + 3


class FramingError(Exception):
    """Bytes that are not Modbus TCP. The stream cannot be trusted after them."""


def tcp_frame(pdu: bytes, unit: int, transaction: int) -> bytes:
    return _MBAP.pack(transaction, 0, len(pdu) + 1, unit) + pdu


def take_tcp_frame(buffer: bytearray) -> tuple[int, int, bytes] | None:
    """Remove the first frame, if it is whole, and give its transaction, unit and PDU."""
    if len(buffer) < _MBAP.size:
        return None
    transaction, protocol, length, unit = _MBAP.unpack_from(buffer)
    if protocol != 0 or not 1 <= length - 1 <= MAX_PDU:
        raise FramingError("what it sends is not Modbus TCP; check the protocol and the port")
    end = _MBAP.size + length - 1
    if len(buffer) < end:
        return None
    pdu = bytes(buffer[_MBAP.size : end])
    del buffer[:end]
    return transaction, unit, pdu


def take_rtu_frame(
    buffer: bytearray, kinds_for: Callable[[int], tuple[DecodePDU, ...]], *, silent: bool
) -> tuple[int, bytes] | None:
    """Remove the first sound frame and the noise before it, and give its unit and PDU.

    `kinds_for` says whether a unit's frames may be requests, replies or both. Until the line is
    `silent`, a frame that may still be arriving is waited for, so its data is not searched.
    """
    while len(buffer) >= FramerRTU.MIN_SIZE:
        head = bytes(buffer[:_MAX_RTU_FRAME])
        sizes = [_rtu_size(kind, head) for kind in kinds_for(head[0])]
        # Only the silence after it tells where a frame of an unknown function ends.
        for size in [*sizes, len(head)] if silent else sizes:
            if size <= len(head) and FramerRTU.compute_CRC(head[:size]) == 0:
                del buffer[:size]
                return head[0], head[1 : size - 2]
        if not silent and len(head) < min(max(sizes), _MAX_RTU_FRAME):
            return None
        del buffer[0]
    if silent:
        buffer.clear()
    return None


def _rtu_size(kind: DecodePDU, head: bytes) -> int:
    """The size of the frame that begins `head`; too large to be met if that is not known."""
    try:
        size = kind.calculateRtuFrameSize(head)
    except (IndexError, KeyError, struct.error):
        size = 0
    return size or _MAX_RTU_FRAME + 1
