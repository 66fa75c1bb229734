"""From a request's PDU to its reply's, whatever carried it."""

import struct
from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache
from typing import TypeVar

import structlog
from pymodbus.constants import DeviceInformation, ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import mei_message as mei
from pymodbus.pdu import register_message as registers

from cstr_core.release import RELEASE
from cstr_core.runtime.clock import monotonic
from cstr_core.runtime.repeats import RepeatLog, client_of
from cstr_core.tags.device import Device, ServiceName
from cstr_core.tags.table import Refusal, WriteRefusedError
from modbus_config.pdus import MAX_READ, MAX_WRITE, serialise
from modbus_config.server.image import REMEMBERED_REQUESTS, Image, RegisterWindow, RequestError
from modbus_config.server.write_policy import Peer
from modbus_config.settings import ModbusSettings

log = structlog.get_logger()

Request = TypeVar("Request", bound=ModbusPDU)
# A write's changes, and what makes its reply once they are applied.
Write = tuple[dict[str, float], Callable[[], bytes]]

_CODES = {
    Refusal.UNKNOWN_TAG: ExcCodes.ILLEGAL_ADDRESS,
    Refusal.READ_ONLY: ExcCodes.ILLEGAL_ADDRESS,
    Refusal.BAD_VALUE: ExcCodes.ILLEGAL_VALUE,
    Refusal.WRONG_STATE: ExcCodes.DEVICE_FAILURE,
    Refusal.UNAVAILABLE: ExcCodes.DEVICE_BUSY,
}
_IDENTIFY = bytes([43, mei.ReadDeviceInformationRequest.sub_function_code])
_LAST_BASIC_OBJECT = 2
_REGULAR_WITH_INDIVIDUAL_ACCESS = 0x82


def _require(condition: bool) -> None:
    if not condition:
        raise RequestError(ExcCodes.ILLEGAL_VALUE)


def _parse(request: Request, pdu: bytes) -> Request:
    try:
        request.x_decode(pdu[1:])
    except (ValueError, struct.error):
        raise RequestError(ExcCodes.ILLEGAL_VALUE) from None
    return request


def _exception(pdu: bytes, code: ExcCodes) -> bytes:
    return serialise(ExceptionResponse(pdu[0], code))


def _read_bits(pdu: bytes, device: Device, image: Image) -> bytes:
    request = _parse(bits.ReadCoilsRequest(), pdu)
    _require(len(pdu) == 5 and 1 <= request.count <= request.MAX_COUNT)
    coils = pdu[0] == request.function_code
    read = image.bits(
        "coil" if coils else "discrete", request.address, request.count, device.values
    )
    return serialise(
        (bits.ReadCoilsResponse if coils else bits.ReadDiscreteInputsResponse)(bits=read)
    )


def _read_registers(pdu: bytes, device: Device, image: Image) -> bytes:
    head, window = _register_read(pdu, image)
    return head + window.encode(device.values)


@lru_cache(REMEMBERED_REQUESTS)
def _register_read(pdu: bytes, image: Image) -> tuple[bytes, RegisterWindow]:
    request = _parse(registers.ReadHoldingRegistersRequest(), pdu)
    _require(len(pdu) == 5 and 1 <= request.count <= MAX_READ)
    holding = pdu[0] == request.function_code
    window = image.window("holding" if holding else "input", request.address, request.count)
    return bytes((pdu[0], 2 * request.count)), window


def _write_coil(pdu: bytes, device: Device, image: Image) -> Write:
    request = _parse(bits.WriteSingleCoilRequest(), pdu)
    _require(pdu[3:] in (b"\xff\x00", b"\x00\x00"))
    return image.coil_changes(request.address, request.bits), lambda: pdu


def _write_coils(pdu: bytes, device: Device, image: Image) -> Write:
    request = _parse(bits.WriteMultipleCoilsRequest(), pdu)
    _require(1 <= request.count <= request.MAX_COUNT)
    _require(request.byte_count == request.data_byte_count == (request.count + 7) // 8)
    return image.coil_changes(request.address, request.bits), lambda: pdu[:5]


def _write_register(pdu: bytes, device: Device, image: Image) -> Write:
    request = _parse(registers.WriteSingleRegisterRequest(), pdu)
    _require(len(pdu) == 5)
    return image.register_changes(request.address, pdu[3:], device.values), lambda: pdu


def _write_registers(pdu: bytes, device: Device, image: Image) -> Write:
    data = pdu[6:]
    address = _write_address(pdu[:6], len(data))
    return image.register_changes(address, data, device.values), lambda: pdu[:5]


@lru_cache(REMEMBERED_REQUESTS)
def _write_address(head: bytes, size: int) -> int:
    request = _parse(registers.WriteMultipleRegistersRequest(), head + bytes(size))
    _require(1 <= request.count <= MAX_WRITE and request.byte_count == size == 2 * request.count)
    return request.address


def _write_then_read(pdu: bytes, device: Device, image: Image) -> Write:
    request, data = _parse(registers.ReadWriteMultipleRegistersRequest(), pdu), pdu[10:]
    _require(1 <= request.read_count <= MAX_READ)
    _require(request.write_byte_count == len(data) == 2 * request.write_count)
    # The read is checked first, so that nothing is written if it is illegal.
    window = image.window("holding", request.read_address, request.read_count)
    head = bytes((pdu[0], 2 * request.read_count))
    changes = image.register_changes(request.write_address, data, device.values)
    return changes, lambda: head + window.encode(device.values)


_READS = {1: _read_bits, 2: _read_bits, 3: _read_registers, 4: _read_registers}
_WRITES = {
    5: _write_coil,
    6: _write_register,
    15: _write_coils,
    16: _write_registers,
    23: _write_then_read,
}


def _apply(pdu: bytes, device: Device, peer: Peer, write: Write) -> bytes | Awaitable[bytes]:
    changes, reply = write
    try:
        if pending := device.submit(changes, peer.who):
            return _await_write(pending, pdu, device, peer, reply)
    except Exception as error:
        return _failure(error, pdu, device, peer)
    peer.last_write = monotonic()
    return reply()


async def _await_write(
    pending: Awaitable[None], pdu: bytes, device: Device, peer: Peer, reply: Callable[[], bytes]
) -> bytes:
    try:
        await pending
    except Exception as error:
        return _failure(error, pdu, device, peer)
    peer.last_write = monotonic()
    return reply()


def _failure(error: Exception, pdu: bytes, device: Device, peer: Peer) -> bytes:
    if isinstance(error, WriteRefusedError):
        return _exception(pdu, _CODES[error.refusal])
    # One loop's fault must not take down the connection that serves the others.
    log.error("write failed", loop=device.loop, who=peer.who, exc_info=error)
    return _exception(pdu, ExcCodes.DEVICE_FAILURE)


class Responder:
    """The Modbus application layer of one service's devices."""

    def __init__(
        self, devices: Sequence[Device], service: ServiceName, settings: ModbusSettings
    ) -> None:
        tables = {device.tags for device in devices}
        images = {tags: Image(tags, settings) for tags in tables}
        self._units = {device.loop: (device, images[device.tags]) for device in devices}
        self._repeats = RepeatLog()
        self.loops = frozenset(self._units)
        if 1 in self._units:
            # What TCP clients send when they take the server for a single device.
            self._units[0] = self._units[255] = self._units[1]
        self._identity = {
            0: "cstr-hil",
            1: f"cstr-hil-{service}",
            2: RELEASE,
            4: f"cstr-hil {service}",
        }

    def answer(self, unit: int, pdu: bytes, peer: Peer) -> bytes | Awaitable[bytes]:
        """The reply, or for a write that the device takes time over, the awaitable of it."""
        if unit not in self._units:
            return _exception(pdu, ExcCodes.GATEWAY_NO_RESPONSE)
        device, image = self._units[unit]
        function = pdu[0]
        try:
            if function in _READS:
                return _READS[function](pdu, device, image)
            if function in _WRITES:
                if peer.denial is not None:
                    return self._deny(pdu, peer)
                return _apply(pdu, device, peer, _WRITES[function](pdu, device, image))
            if pdu.startswith(_IDENTIFY):
                return self._identify(pdu)
        except RequestError as error:
            return _exception(pdu, error.code)
        return _exception(pdu, ExcCodes.ILLEGAL_FUNCTION)

    def _deny(self, pdu: bytes, peer: Peer) -> bytes:
        who = peer.who
        self._repeats.warning("write refused", client_of(who), who=who, reason=peer.denial)
        return _exception(pdu, ExcCodes.ILLEGAL_FUNCTION)

    def _identify(self, pdu: bytes) -> bytes:
        request = _parse(mei.ReadDeviceInformationRequest(), pdu)
        _require(len(pdu) == 4 and 1 <= request.read_code <= DeviceInformation.SPECIFIC)
        wanted = list(self._identity)
        if request.read_code == DeviceInformation.BASIC:
            wanted = [number for number in wanted if number <= _LAST_BASIC_OBJECT]
        if request.read_code == DeviceInformation.SPECIFIC:
            if request.object_id not in wanted:
                raise RequestError(ExcCodes.ILLEGAL_ADDRESS)
            wanted = [request.object_id]
        elif request.object_id in wanted:
            wanted = wanted[wanted.index(request.object_id) :]
        objects = {number: self._identity[number] for number in wanted}
        response = mei.ReadDeviceInformationResponse(request.read_code, objects)
        response.conformity = _REGULAR_WITH_INDIVIDUAL_ACCESS
        return serialise(response)
