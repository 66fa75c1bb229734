"""A blocking Modbus RTU master that never outlasts a deadline."""

import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

from cstr_core.runtime.clock import monotonic
from cstr_core.tags.link import LinkError, SilenceError
from modbus_config.client.channel import Channel
from modbus_config.client.tcp_channel import BACK_OFF, QUARANTINE
from modbus_config.framing import REPLIES, rtu_frame, take_rtu_frame
from modbus_config.pdus import ERROR_BIT
from modbus_config.serial_port import PortError, SerialPort, frame_gap, silence
from modbus_config.settings import SerialLine

_POLL = 0.002
_LONGEST_CLOSE = 0.5


def _close_if_opened(opening: Future[SerialPort]) -> None:
    if opening.exception() is None:
        opening.result().close()


class RtuChannel(Channel):
    """A channel on a serial line, with one request at a time."""

    may_be_deaf = False

    def __init__(self, line: SerialLine) -> None:
        self._line = line
        self._port: SerialPort | None = None
        # Opening or closing a USB adapter can block for long, so both have a thread.
        self._thread = ThreadPoolExecutor(1, "modbus-rtu")
        self._opening: Future[SerialPort] | None = None
        self._next_attempt = 0.0
        self._failure = ""
        self._line_free_at = 0.0
        self._quarantined_until: dict[int, float] = {}

    def exchange(
        self, requests: Sequence[tuple[int, bytes]], deadline: float, *, writing: bool
    ) -> list[bytes | None]:
        if self._port is None and monotonic() < self._next_attempt:
            raise LinkError(self._failure)
        replies = []
        try:
            port = self._port or self._open(deadline)
            for unit, pdu in requests:
                # A dead unit may use up half of the time left, so that the others get theirs.
                spared = 0 if unit == requests[-1][0] else (deadline - monotonic()) / 2
                replies.append(self._ask(port, unit, pdu, deadline - max(spared, 0) - _POLL))
        except PortError as error:
            self._let_go()
            self._failure, self._next_attempt = str(error), monotonic() + BACK_OFF
            raise LinkError(self._failure) from None
        if not any(replies):
            raise SilenceError(self._silence())
        return replies

    def _silence(self) -> str:
        line = self._line
        message = f"no reply on {line.device} in time; check the unit id, baud and parity"
        if (line.parity, line.stop_bits) == ("none", 1):
            message += (
                ". With no parity the serial specification asks for two stop bits, so try "
                "stop_bits=2 in the URL"
            )
        return message

    def ready_at(self, unit: int) -> float:
        return max(self._next_attempt, self._quarantined_until.get(unit, 0))

    def close(self) -> None:
        self._let_go()
        # Whoever comes next may want the port at once.
        wait([self._thread.submit(lambda: None)], _LONGEST_CLOSE)

    def _let_go(self) -> None:
        port, self._port = self._port, None
        opening, self._opening = self._opening, None
        if port is not None:
            self._thread.submit(port.close)
        if opening is not None:
            opening.add_done_callback(_close_if_opened)

    def _open(self, deadline: float) -> SerialPort:
        self._opening = self._opening or self._thread.submit(SerialPort, self._line, _POLL)
        try:
            self._port = self._opening.result(deadline - monotonic())
        except TimeoutError:
            raise LinkError(f"serial port {self._line.device} is still opening") from None
        self._opening = None
        return self._port

    def _ask(self, port: SerialPort, unit: int, pdu: bytes, deadline: float) -> bytes | None:
        now = monotonic()
        if now < self.ready_at(unit) or self._line_free_at >= deadline:
            return None
        time.sleep(max(self._line_free_at - now, 0))
        port.discard_input()
        if monotonic() >= deadline:
            return None
        port.write(rtu_frame(pdu, unit, 0))
        reply = self._await_reply(port, unit, pdu[0], deadline)
        self._line_free_at = monotonic() + frame_gap(self._line)
        if reply is None:
            self._quarantined_until[unit] = monotonic() + QUARANTINE
        return reply

    def _await_reply(
        self, port: SerialPort, unit: int, function: int, deadline: float
    ) -> bytes | None:
        buffer = bytearray()
        last_heard = monotonic()
        while (now := monotonic()) < deadline:
            if data := port.read():
                buffer += data
                last_heard = monotonic()
            silent = now - last_heard > silence(self._line)
            while frame := take_rtu_frame(buffer, lambda _: (REPLIES,), silent=silent):
                if frame[0] == unit and frame[1][0] & ~ERROR_BIT == function:
                    return frame[1]
        return None
