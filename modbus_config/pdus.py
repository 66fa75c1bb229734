"""The protocol's size limits, and the requests and replies of a client."""

import struct

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu import register_message as registers

from modbus_config.register_map import Table

MAX_PDU = 253
MAX_READ = 125
MAX_WRITE = 123
ERROR_BIT = 0x80
_WRITE_REGISTERS = registers.WriteMultipleRegistersRequest.function_code

_EXCEPTIONS = {
    0x01: "illegal function, or this client may not write",
    0x02: "illegal address",
    0x03: "illegal value",
    0x04: "the device could not do it",
    0x06: "the device is busy",
    0x0A: "the gateway has no path to this unit id",
    0x0B: "no device answers to this unit id",
}


def serialise(message: ModbusPDU) -> bytes:
    return bytes([message.function_code]) + message.x_encode()


def read_request(table: Table, address: int, count: int) -> bytes:
    if table == "input":
        return serialise(registers.ReadInputRegistersRequest(address=address, count=count))
    return serialise(registers.ReadHoldingRegistersRequest(address=address, count=count))


def write_request_head(address: int, count: int) -> bytes:
    """A write request up to where its data begins."""
    return serialise(registers.WriteMultipleRegistersRequest(address=address, count=count))


def fault_in_reply(request: bytes, reply: bytes | None) -> str | None:
    """Why `reply` is not the success of a register read or write, if it is not."""
    if reply is None:
        return "no reply in time"
    if reply[0] == request[0] | ERROR_BIT and len(reply) == 2:
        return f"exception {reply[1]:02X} ({_EXCEPTIONS.get(reply[1], 'not a common one')})"
    if request[0] == _WRITE_REGISTERS:
        fits = reply == request[:5]
    else:
        size = 2 * struct.unpack_from(">H", request, 3)[0]
        fits = len(reply) == 2 + size and reply[0] == request[0] and reply[1] == size
    return None if fits else "a reply that does not fit the request"
