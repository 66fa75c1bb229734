"""Exits with 0 if the service on the given port says that it is healthy."""

import socket
import sys

# A bare socket: importing an HTTP client every few seconds would take time from the scan.
with socket.create_connection(("127.0.0.1", int(sys.argv[1])), timeout=8) as service:
    service.sendall(f"GET /healthz HTTP/1.0\r\nHost: 127.0.0.1:{sys.argv[1]}\r\n\r\n".encode())
    sys.exit(b" 200 " not in service.makefile("rb").readline())
