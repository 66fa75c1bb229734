"""A serial port whose calls are all brief, on any platform."""

import contextlib
import errno
import os
from collections.abc import Iterator

import serial

from modbus_config.settings import SerialLine

_PARITIES = {"even": "E", "odd": "O", "none": "N"}
_BITS_PER_CHARACTER = 11
# USB adapters hold bytes back for up to 16 ms, so a shorter pause may be inside a frame.
_SHORTEST_SILENCE = 0.05


class PortError(Exception):
    """A port that cannot be used. The message names it and says why."""


class SerialPort:
    """An open port. `read` waits at most `patience` seconds, and `write` does not wait."""

    def __init__(self, line: SerialLine, patience: float) -> None:
        self._line = line
        with self._faults():
            self._port = serial.Serial(
                line.device,
                line.baud,
                parity=_PARITIES[line.parity],
                stopbits=line.stop_bits,
                timeout=patience,
                write_timeout=0,
                exclusive=True,
            )

    def read(self) -> bytes:
        with self._faults():
            return bytes(self._port.read(self._port.in_waiting or 1))

    def write(self, frame: bytes) -> None:
        with self._faults():
            if self._port.write(frame) != len(frame):
                raise OSError("its output is blocked")

    def discard_input(self) -> None:
        with self._faults():
            self._port.reset_input_buffer()

    def close(self) -> None:
        # Closing would otherwise wait for output that may never drain.
        with contextlib.suppress(PortError), self._faults():
            if self._port.out_waiting:
                self._port.reset_output_buffer()
        with contextlib.suppress(PortError), self._faults():
            self._port.close()

    @contextlib.contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        # pyserial lets the platform's own errors through, and termios.error is no OSError.
        except Exception as error:
            number = error.args[0] if error.args else None
            cause = os.strerror(number) if isinstance(number, int) else str(error)
            if "lock" in str(error).split():
                cause = "another program is using it"
            elif number == errno.EACCES:
                cause += "; on Linux, join the group that owns the port, which is usually dialout"
            elif isinstance(number, int) and not isinstance(error, OSError):
                cause += '; check baud and parity (a virtual port needs parity "none")'
            raise PortError(f"serial port {self._line.device}: {cause}") from None


def frame_gap(line: SerialLine) -> float:
    """The standard's pause between frames, in seconds."""
    return max(3.5 * _BITS_PER_CHARACTER / line.baud, 0.00175)


def silence(line: SerialLine) -> float:
    """The pause after which no frame can still be arriving, in seconds."""
    return max(frame_gap(line), _SHORTEST_SILENCE)
