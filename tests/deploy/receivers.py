"""A webhook and a mail server on loopback, which keep what they are sent."""

import base64
import contextlib
import email
import email.policy
import json
import threading
from http.server import BaseHTTPRequestHandler
from itertools import takewhile
from socketserver import StreamRequestHandler, ThreadingTCPServer


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.received += [(self.path, alert) for alert in body["alerts"]]
        self.send_response(200)
        self.end_headers()


class Mailbox(StreamRequestHandler):
    """As much of SMTP (RFC 5321) and of its plain login (RFC 4616) as one mail needs."""

    def handle(self):
        login, recipients = None, []
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            verb, reply = line[:4].upper(), b"250 ok"
            if verb == b"EHLO":
                reply = b"250-hello\r\n250 AUTH PLAIN"
            elif verb == b"AUTH":
                login, reply = base64.b64decode(line.split()[2]).decode().split("\0")[1:], b"235 ok"
            elif verb == b"RCPT":
                recipients.append(line.decode().partition("<")[2].partition(">")[0])
            elif verb == b"DATA":
                self.wfile.write(b"354 go on\r\n")
                data = b"".join(takewhile(b".\r\n".__ne__, self.rfile))
                mail = email.message_from_bytes(data, policy=email.policy.default)
                self.server.received.append((login, recipients, mail))
            elif verb == b"QUIT":
                reply = b"221 bye"
            self.wfile.write(reply + b"\r\n")


@contextlib.contextmanager
def receiving(handler):
    """Gives the address, and the list that fills with what arrives."""
    with ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.received, server.daemon_threads = [], True
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}", server.received
        finally:
            server.shutdown()
