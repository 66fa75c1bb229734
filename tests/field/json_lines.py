"""A third protocol, added as CONTRIBUTING.md says: one line of JSON each way, on TCP.

`python -m tests.field.json_lines` is the cstr-hil command with this protocol in it.
"""

import contextlib
import json
import math
import socket
from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field

from cstr_core.errors import UserError
from cstr_core.runtime.clock import monotonic
from cstr_core.tags.binding import Address
from cstr_core.tags.link import Finding, Link, LinkError, Reading
from cstr_core.tags.table import Quality
from cstr_hil import cli, protocols


class JsonAddress(Address):
    member: str | None = Field(None, pattern=r"^[a-z]+$")
    type: Literal["real", "whole"] = "real"  # Modbus has a key of this name too


class JsonLink(Link):
    def __init__(self, plan, settings, state_dir):
        self._plan, self._socket, self.faults = plan, None, {}
        self.addresses = {
            tag.name: plan.bound(tag.name, JsonAddress)[1] for tag in (*plan.reads, *plan.writes)
        }
        for name, address in self.addresses.items():
            if address.member is None:
                raise UserError(f"{name} needs a member")

    def read(self, deadline):
        held, values, self.faults = self._ask({}, deadline), [], {}
        for tag in self._plan.reads:
            member, binding = self.addresses[tag.name].member, self._plan.bindings[tag.name]
            if member not in held:
                self.faults[tag.name] = f"there is no member {member}"
            values.append(held.get(member, math.nan) * binding.scale + binding.offset)
        return [Reading(values, [Quality.BAD if math.isnan(v) else Quality.GOOD for v in values])]

    def post(self, outputs, deadline, expires=math.inf):
        changes = {}
        for tag, value in zip(self._plan.writes, outputs[0], strict=True):
            address, binding = self.addresses[tag.name], self._plan.bindings[tag.name]
            if value is not None:
                raw = (value - binding.offset) / binding.scale
                changes[address.member] = round(raw) if address.type == "whole" else raw
        self._ask(changes, deadline)
        return lambda: [None]

    def _ask(self, changes, deadline):
        url = urlsplit(self._plan.url)
        if (left := deadline - monotonic()) <= 0:
            raise LinkError("no time was left")
        try:
            self._socket = self._socket or socket.create_connection((url.hostname, url.port), left)
            self._socket.settimeout(left)
            self._socket.sendall(f"{json.dumps(changes)}\n".encode())
            with self._socket.makefile() as replies:
                return json.loads(replies.readline())
        except (OSError, ValueError) as error:
            self.close()
            raise LinkError(str(error)) from None

    def close(self):
        if self._socket:
            self._socket.close()
        self._socket = None


def probe(plan, settings, state_dir):
    with contextlib.closing(JsonLink(plan, settings, state_dir)) as link:
        (reading,) = link.read(monotonic() + 30)
    return [
        Finding(tag.name, link.addresses[tag.name].member, value, link.faults.get(tag.name))
        for tag, value in zip(plan.reads, reading.values, strict=True)
    ]


ENTRY = protocols.LinkProtocol(("jsonl",), JsonAddress, f"{__name__}:JsonLink", f"{__name__}:probe")

if __name__ in ("__main__", "__mp_main__"):  # the second is the scan, where it is not forked
    protocols.PROTOCOLS.append(ENTRY)
if __name__ == "__main__":
    cli.main()
