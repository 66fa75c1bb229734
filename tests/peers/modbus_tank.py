"""Somebody else's tank behind a Modbus server: `python -m tests.peers.modbus_tank PORT`.

It prints a JSON line when it listens, and one for each write.
"""

import contextlib
import json
import sys
import time

from tests.modbus.foreign_server import ForeignServer

READS = (3, 4)


def serve(port):
    # In mmol/L, °C and mL/s. It reacts a fifth faster than the controller's model says.
    concentration, temperature = 500.0, 35.0
    server = ForeignServer(port)
    server.put("holding", 7, "H", 2000)
    stepped, announced = time.monotonic(), False
    while True:
        with server.lock:
            writes = sum(function not in READS for _, function, _, _ in server.requests)
            server.requests.clear()
        feed = server.get("holding", 7, "H")
        while stepped < time.monotonic():
            dilution, reacting = feed / 10000, 0.6 * concentration
            concentration += 0.001 * (dilution * (2000 - concentration) - reacting)
            temperature += 0.001 * (dilution * (20 - temperature) + reacting / 100)
            stepped += 0.001
        server.put("input", 100, "f", concentration, "CDAB")
        server.put("holding", 30, "h", round(10 * temperature))
        if not announced:
            announced = True
            print(json.dumps({"url": server.url}), flush=True)
        for _ in range(writes):
            print(json.dumps({"feed": feed, "concentration": concentration}), flush=True)
        time.sleep(0.01)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        serve(int(sys.argv[1]))
