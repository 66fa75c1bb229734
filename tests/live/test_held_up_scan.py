"""A scan that is held up between its read and its write."""

import socket
import time

from controller_service.scan.channel import Channel
from controller_service.scan.messages import Begin, Notice
from controller_service.scan.scan import Scan, ScanJob
from cstr_core.tags.link import Reading
from tests.live.harness import wait_for
from tests.loop.rig import scenario


class HeldUpLink:
    def __init__(self):
        self.reads, self.delay, self.written, self.faults = 0, 0.0, [], {}

    def read(self, _):
        self.reads += 1
        time.sleep(self.delay)
        return [Reading([self.reads, self.reads, 60.0, 0.0, 0.9, 20.0], [0] * 6)]

    def post(self, outputs, _):
        self.written.append(self.delay)
        return lambda: [None]


def test_outputs_that_have_grown_old_are_not_written():
    link, (ours, theirs) = HeldUpLink(), socket.socketpair()
    quick = scenario("vdv-seom", 'controller.link={timeout="10 ms", stale_after="100 ms"}')
    with ours, theirs:
        scan = Scan(
            ScanJob(quick.block, lambda _: link, "", 1, 60), Channel(theirs), Begin([None], 0)
        )
        link.delay = 0.2
        scan.scan(0.0)
        link.delay = 0.0
        wait_for(lambda: scan.scan(0.0) or link.written, "a write")
        told = [message.event for message in Channel(ours).receive() if type(message) is Notice]
    assert link.written == [0.0]
    assert "the scan was held up; its outputs were too old to write" in told
