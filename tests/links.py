"""What the tests of every protocol's link share."""

import contextlib
import socket

from cstr_core.runtime.clock import monotonic
from cstr_core.tags.link import LinkError
from tests.live.harness import wait_for

PATIENCE = 60.0


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        return placeholder.getsockname()[1]


def soon(seconds=PATIENCE):
    return monotonic() + seconds


def read_when_up(link, budget=PATIENCE):
    """What the link reads once it stops failing."""

    def attempt():
        with contextlib.suppress(LinkError):
            return link.read(soon(budget))

    return wait_for(attempt, "the link")
