"""The scan's Modbus client, for our own plant and for anybody else's."""

import math
from collections.abc import Sequence

from cstr_core.link import LinkError, LinkPlan, Reading
from cstr_core.tags import Quality, Tag
from modbus_config.batches import Header, point_of, read_batches, write_batches
from modbus_config.endpoint import channel_to
from modbus_config.pdus import fault_in_reply
from modbus_config.settings import ModbusSettings

_QUALITIES = {float(quality): quality for quality in Quality}


class ModbusLink:
    """A `cstr_core.link.Link`. It checks the plan at once, and connects on first use."""

    def __init__(self, plan: LinkPlan, settings: ModbusSettings) -> None:
        ours = plan.bindings is None
        self._channel, self._units = channel_to(plan.url, plan.loops, pipelined=ours)
        self._header = Header(settings.word_order) if ours else None
        # Why each loop's last read failed, if it did. None unless that read reached some loop.
        self._failures: dict[int, str] | None = None

        qualities = [_quality_tag(tag, plan) for tag in plan.reads]
        tags = [*plan.reads, *filter(None, qualities)]
        points = {tag.name: point_of(tag, plan, settings) for tag in tags}
        if self._header:
            points |= {point.tag.name: point for point in self._header.points}
        self._reads = read_batches(points.values(), gaps=ours)
        self._writes = write_batches([point_of(tag, plan, settings) for tag in plan.writes])
        self._requests = [(unit, batch.request) for unit in self._units for batch in self._reads]

        # For each tag: its decoder, which of a loop's replies holds it, and at which byte.
        sources = {
            point.tag.name: (point.decode, number, at)
            for number, batch in enumerate(self._reads)
            for point, at in batch.offsets.items()
        }
        self._header_source = sources["map_version"][1:] if ours else (0, 0)
        self._value_sources = [sources[tag.name] for tag in plan.reads]
        self._quality_sources = [(i, *sources[tag.name]) for i, tag in enumerate(qualities) if tag]

    def read(self, deadline: float) -> list[Reading]:
        """One reading for each loop. A loop that fails alone is NO_LINK; if all do, LinkError."""
        self._failures = None
        replies = []
        if self._requests:
            replies = self._channel.exchange(self._requests, deadline, writing=False)
        size, count = len(self._reads), len(self._value_sources)
        readings, failures = [], {}
        for loop in range(len(self._units)):
            try:
                readings.append(self._decode(replies[loop * size : (loop + 1) * size]))
            except LinkError as failure:
                failures[loop] = str(failure)
                readings.append(Reading([math.nan] * count, [Quality.NO_LINK] * count))
        if len(failures) == len(readings):
            raise LinkError(failures[0])
        self._failures = failures
        return readings

    def write(self, outputs: Sequence[Sequence[float] | None], deadline: float) -> list[str | None]:
        """Write each loop's outputs, skipping None, and give each loop's refusal.

        Raises LinkError if the plant answers none of them.
        """
        refusals: list[str | None] = [None] * len(outputs)
        if all(values is None for values in outputs):
            return refusals
        unchecked = self._unchecked_loops(deadline)
        requests, senders = [], []
        for loop, (unit, values) in enumerate(zip(self._units, outputs, strict=True)):
            if values is None:
                continue
            if loop in unchecked:
                refusals[loop] = unchecked[loop]
                continue
            try:
                requests += [(unit, batch.request(values)) for batch in self._writes]
                senders += [(loop, batch) for batch in self._writes]
            except ValueError as error:
                refusals[loop] = str(error)
        if not requests:
            return refusals
        replies = self._channel.exchange(requests, deadline, writing=True)
        for (loop, batch), (_, request), reply in zip(senders, requests, replies, strict=True):
            if fault := fault_in_reply(request, reply):
                refusals[loop] = refusals[loop] or f"writing {batch.description}: {fault}"
        return refusals

    def close(self) -> None:
        self._channel.close()

    def _unchecked_loops(self, deadline: float) -> dict[int, str]:
        """The loops of our own plant whose last read did not confirm the word order, and why.

        In the wrong order a command can still be in range, and would be obeyed.
        """
        if self._header is None:
            return {}
        if self._failures is None:
            self.read(deadline)
        return self._failures or {}

    def _decode(self, replies: Sequence[bytes | None]) -> Reading:
        data = []
        for batch, reply in zip(self._reads, replies, strict=True):
            fault = fault_in_reply(batch.request, reply)
            if fault or reply is None:
                raise LinkError(f"reading {batch.description}: {fault}")
            data.append(reply)
        if self._header:
            number, at = self._header_source
            if fault := self._header.fault_in(data[number][at : at + self._header.size]):
                raise LinkError(fault)
        values = [decode(data[number], at) for decode, number, at in self._value_sources]
        qualities = [Quality.GOOD] * len(values)
        for position, decode, number, at in self._quality_sources:
            qualities[position] = _QUALITIES.get(decode(data[number], at), Quality.BAD)
        for position, value in enumerate(values):
            if not math.isfinite(value):
                values[position] = math.nan
                qualities[position] = max(qualities[position], Quality.BAD)
        return Reading(values, qualities)


def _quality_tag(tag: Tag, plan: LinkPlan) -> Tag | None:
    """The tag that holds this one's quality, if the plant has it."""
    name = tag.quality_tag
    if name is None or (plan.bindings is not None and name not in plan.bindings):
        return None
    return plan.tags[name]
