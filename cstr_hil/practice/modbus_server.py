"""The tank's PLC on Modbus TCP, with the habits of real devices to choose from."""

import contextlib
import socket
import socketserver
import struct
import time
from collections.abc import Collection
from enum import StrEnum
from typing import Any, BinaryIO

from cstr_hil.practice.tank import Tank


class Habit(StrEnum):
    """A way in which real Modbus devices differ from the tidy one."""

    SLOW = "slow"  # takes 100 ms over each request
    HANGS_UP = "hangs-up"  # after each reply
    DEAF = "deaf"  # for a second after a connect
    NO_FUNCTION_16 = "no-function-16"
    WRITE_ONLY = "write-only"  # the feed cannot be read back
    COUPLER = "coupler"  # function 3 reads the inputs too, and the outputs from 512 on
    WAGO = "wago"  # the same, and it shows the constants by which that make is known
    BUSY = "busy"  # answers exception 06 for 30 ms after a reply
    OTHER_UNIT = "other-unit"  # answers as unit 9
    RTU = "rtu"  # frames as on a serial line


_HOLDING = {1: "feed", 2: "life"}  # and a word at 0 and at 3 that the program does not use
_WAGO_CONSTANTS = dict(enumerate([0x0000, 0xFFFF, 0x1234, 0xAAAA, 0x5555], 0x2000))


class RigModbusServer(socketserver.ThreadingTCPServer):
    """The practice rig's Modbus TCP server.

    `forced` overrides input registers; None makes one answer with an exception.
    """

    allow_reuse_address = daemon_threads = True

    def __init__(self, tank: Tank, port: int, habits: Collection[Habit] = ()) -> None:
        self.tank, self.habits = tank, habits
        self.forced: dict[int, int | None] = {}
        super().__init__(("127.0.0.1", port), socketserver.BaseRequestHandler)

    def finish_request(self, request: Any, client_address: Any) -> None:
        opened = busy_until = time.monotonic()
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError, struct.error), request.makefile("rb") as stream:
            while True:
                transaction, unit, pdu = self._receive(stream)
                if Habit.DEAF in self.habits and time.monotonic() < opened + 1:
                    continue
                if Habit.BUSY in self.habits and time.monotonic() < busy_until:
                    request.sendall(self._frame(transaction, unit, bytes([pdu[0] | 0x80, 6])))
                    continue
                time.sleep(0.1 if Habit.SLOW in self.habits else 0)
                with self.tank.lock:
                    self.tank.advance()
                    reply = self._answer(pdu)
                busy_until = time.monotonic() + 0.03
                request.sendall(self._frame(transaction, unit, reply))
                if Habit.HANGS_UP in self.habits:
                    time.sleep(0.001)
                    return

    def _receive(self, stream: BinaryIO) -> tuple[int, int, bytes]:
        if Habit.RTU not in self.habits:
            transaction, _, length, unit = struct.unpack(">HHHB", stream.read(7))
            return transaction, unit, stream.read(length - 1)
        unit, pdu = struct.unpack(">B5s", stream.read(6))
        if pdu[0] == 16:
            pdu += stream.read(1 + 2 * pdu[4])
        if stream.read(2) != _checksum(bytes([unit]) + pdu):
            raise OSError("bad checksum")
        return 0, unit, pdu

    def _frame(self, transaction: int, unit: int, pdu: bytes) -> bytes:
        body = bytes([9 if Habit.OTHER_UNIT in self.habits else unit]) + pdu
        if Habit.RTU in self.habits:
            return body + _checksum(body)
        return struct.pack(">HHH", transaction, 0, len(body)) + body

    def _answer(self, pdu: bytes) -> bytes:
        function, address, count = struct.unpack_from(">BHH", pdu)
        is_lacking = function == 16 and Habit.NO_FUNCTION_16 in self.habits
        if function not in (1, 3, 4, 5, 6, 16) or is_lacking:
            return bytes([function | 0x80, 1])
        span = range(address, address + (1 if function in (5, 6) else count))
        if function in (3, 4):
            words = [*map(self._table(function).get, span)]
            data = b"".join((word % 2**16).to_bytes(2) for word in words if word is not None)
            if None not in words:
                return bytes([function, len(data)]) + data
        elif function in (1, 5) and span == range(1):
            if function == 1:
                return bytes([1, 1, self.tank.enable])
            self.tank.enable = bool(count)
            return pdu
        elif function in (6, 16) and all(at in _HOLDING for at in span):
            for at, word in zip(
                span, struct.unpack(f">{len(span)}H", pdu[-2 * len(span) :]), strict=True
            ):
                setattr(self.tank, _HOLDING[at], word)
            return pdu[:5]
        return bytes([function | 0x80, 2])

    def _table(self, function: int) -> dict[int, int | None]:
        tank = self.tank
        signals = [
            tank.analyser,
            round(10 * tank.temperature),
            tank.heartbeat,
            tank.status,
            tank.valve,
        ]
        inputs: dict[int, int | None] = dict(enumerate(signals)) | self.forced
        outputs: dict[int, int | None] = {0: 0, 1: tank.feed, 2: tank.life, 3: 0}
        if Habit.WAGO in self.habits:
            inputs |= _WAGO_CONSTANTS
        if Habit.COUPLER in self.habits or Habit.WAGO in self.habits:
            return inputs | {512 + at: word for at, word in outputs.items()}
        if Habit.WRITE_ONLY in self.habits:
            del outputs[1]
        return inputs if function == 4 else outputs


def _checksum(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc.to_bytes(2, "little")
