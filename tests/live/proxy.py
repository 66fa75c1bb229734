"""A TCP proxy on loopback that records requests, and can drop, delay or swallow traffic."""

import contextlib
import socket
import threading
import time


class Proxy:
    """Set `fault` to None, "drop" or "black-hole", and `delay` to seconds.

    `on_traffic(is_reply)` is called before each piece of traffic is passed on.
    """

    def __init__(self, target_port):
        self.fault = None
        self.delay = 0.0
        self.on_traffic = None
        self.requests = []  # all that each client has sent
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _shut(*self._sockets)

    def cut(self):
        """Close the present connections at both ends."""
        _shut(*self._sockets[1:])

    def _accept(self):
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            try:
                server = socket.create_connection(self._target)
            except OSError:
                client.close()
                continue
            self._sockets += [client, server]
            self.requests.append(bytearray())
            for ends in (
                (client, server, self.requests[-1], False),
                (server, client, bytearray(), True),
            ):
                threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, record, is_reply):
        swallowed = False
        with contextlib.suppress(OSError):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(65536)) and self.fault != "drop":
                record += data
                # A connection that has lost bytes stays dead, as behind a firewall that forgot it.
                swallowed |= self.fault == "black-hole"
                if not swallowed:
                    if watcher := self.on_traffic:
                        watcher(is_reply)
                    time.sleep(self.delay)
                    sink.sendall(data)
        _shut(source, sink)


def _shut(*sockets):
    for end in sockets:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()
