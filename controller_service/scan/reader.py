"""Reads the plant, and tells the log what changes about the link and its signals."""

import math
from collections.abc import Sequence

from controller_service.scan.supervisor_link import SupervisorLink
from cstr_core.formats.durations import format_duration
from cstr_core.runtime.clock import monotonic
from cstr_core.tags.link import Link, LinkError, LinkPlan, Reading

_CAUSES_WORTH_TELLING = 10


class Reader:
    """The scan's input stage. `has_contact` says that the last read came through."""

    def __init__(
        self, link: Link, plan: LinkPlan, timeout: float, supervisor: SupervisorLink
    ) -> None:
        self._link, self._plan, self._timeout, self._supervisor = link, plan, timeout, supervisor
        self.has_contact = False
        self._causes: set[str] = set()  # of the present loss of contact
        self._no_contact = "info", "waiting for the plant"
        self._faults: dict[str, str] = {}
        self._was_halted = False

    def read(self, oldest: float = math.inf) -> Sequence[Reading | None]:
        """A reading that takes longer than `oldest` counts as lost."""
        began = monotonic()
        try:
            readings = self._link.read(began + self._timeout)
        except LinkError as error:
            return self._lose(str(error))
        if monotonic() - began > oldest:
            return self._lose(
                f"every read takes over {format_duration(oldest)}, which is too old to act on; "
                "lengthen controller.sample_time or controller.fail_safe.grace"
            )
        if not self.has_contact:
            self.has_contact, self._causes, self._no_contact = True, set(), ("warning", "link down")
            self._supervisor.notice("info", "link up", plant=self._plan.url)
        if self._link.faults != self._faults:
            for tag, cause in self._link.faults.items() - self._faults.items():
                self._supervisor.notice(
                    "recurring", "a signal cannot be read", tag=tag, cause=cause
                )
            self._faults = dict(self._link.faults)
        return readings

    def _lose(self, cause: str) -> Sequence[Reading | None]:
        """What stands in for a read that failed."""
        self.has_contact = False
        if cause not in self._causes and len(self._causes) < _CAUSES_WORTH_TELLING:
            self._causes.add(cause)
            self._supervisor.notice(*self._no_contact, cause=cause)
        return [None] * self._plan.loops

    def peek(self) -> Sequence[Reading]:
        """A read between scans. If it fails, the next scan is the one to say so."""
        try:
            return self._link.read(monotonic() + self._timeout)
        except LinkError:
            return []

    def note_halt(self, cause: str | None) -> None:
        if cause and not self._was_halted:
            self._supervisor.notice("warning", "the plant has halted", cause=cause)
        elif self._was_halted and not cause:
            self._supervisor.notice("info", "the plant runs again")
        self._was_halted = bool(cause)
