"""A null-modem cable made of two pseudo-terminals, and RTU frames by hand."""

import contextlib
import os
import select
import threading


def rtu(unit, pdu):
    body, crc = bytes([unit]) + pdu, 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return body + crc.to_bytes(2, "little")


class Plug:
    """A serial port at `path`, whose far end the test holds."""

    def __init__(self, path):
        import tty

        self.path = path
        self.far_end, self._port = os.openpty()
        tty.setraw(self._port)
        path.symlink_to(os.ttyname(self._port))

    def send(self, data):
        os.write(self.far_end, data)

    def receive(self, size, patience=30.0):
        data = b""
        while len(data) < size and select.select([self.far_end], [], [], patience)[0]:
            data += os.read(self.far_end, size - len(data))
        return data

    def close(self):
        if self.far_end is not None:
            self.path.unlink()
            os.close(self.far_end)
            os.close(self._port)
            self.far_end = None


class Cable:
    """Two serial ports, `ends`, joined to each other."""

    def __init__(self, folder):
        self._plugs = [Plug(folder / name) for name in ("a", "b")]
        self.ends = [str(plug.path) for plug in self._plugs]
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def _carry(self):
        one, other = (plug.far_end for plug in self._plugs)
        while not self._closed.is_set():
            for source in select.select([one, other], [], [], 0.01)[0]:
                with contextlib.suppress(OSError):
                    os.write(other if source == one else one, os.read(source, 4096))

    def close(self):
        self._closed.set()
        self._thread.join()
        for plug in self._plugs:
            plug.close()
