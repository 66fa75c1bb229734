"""Reads that the loop can do without, and that therefore must not disturb it."""

from typing import NamedTuple

from cstr_core.runtime.clock import monotonic
from cstr_core.tags.link import Deadlines, LinkError, SilenceError
from modbus_config.client.requester import Requester, sleep_until
from modbus_config.pdus import fault_in_reply, is_answer

# A request may have been missed only because it came too soon after a reply.
_PAUSE_AFTER_A_MISS = 0.1
_LONGEST_REST = 16  # scans, for a request that has been answered before


class _Misses(NamedTuple):
    """A request's run of misses, and the scan in which it is tried again."""

    in_a_row: int = 0
    next_scan: int = 0
    cause: str = ""


class OptionalReads:
    """A sender of reads in the time that a scan has left. One that is missed is sent ever less."""

    def __init__(self, requester: Requester) -> None:
        self._requester = requester
        self._misses: dict[tuple[int, bytes], _Misses] = {}
        self._answered: set[tuple[int, bytes]] = set()
        self._scan, self._scan_to_pause_in = 0, -1
        self._deadlines = Deadlines(0.0)

    def begin_scan(self, deadlines: Deadlines) -> None:
        self._scan, self._deadlines = self._scan + 1, deadlines

    def misses(self, unit: int, pdu: bytes) -> int:
        return self._misses.get((unit, pdu), _Misses()).in_a_row

    def ask(self, unit: int, pdu: bytes, writing: bool = False) -> bytes:
        """The unit's answer. Every failure is a SilenceError."""
        request, channel = (unit, pdu), self._requester.channel
        misses = self._misses.get(request, _Misses())
        if self._scan < misses.next_scan:
            raise SilenceError(misses.cause)
        each, last = self._deadlines.each, self._deadlines.last
        pause = min(_PAUSE_AFTER_A_MISS, each / 2) if self._scan == self._scan_to_pause_in else 0
        send_at = max(monotonic() + pause, channel.ready_at(unit))
        if send_at + each > last:
            raise SilenceError(misses.cause or "the scan had no time left for it")
        sleep_until(send_at)
        try:
            reply = self._requester.ask(unit, pdu, send_at + each)
        except LinkError as error:
            cause = str(error)
        else:
            if is_answer(pdu, reply):
                self._misses.pop(request, None)
                self._answered.add(request)
                return reply
            cause = str(fault_in_reply(pdu, reply))
        rest = 4**misses.in_a_row
        rest = min(rest, _LONGEST_REST) if request in self._answered else rest
        self._misses[request] = _Misses(misses.in_a_row + 1, self._scan + rest, cause)
        self._scan_to_pause_in = self._scan + 1
        # The channel rests after a failure, and the write that follows must find it ready.
        if channel.ready_at(unit) < last:
            sleep_until(channel.ready_at(unit))
        raise SilenceError(cause)
