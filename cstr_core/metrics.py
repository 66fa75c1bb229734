"""Tags as Prometheus metrics."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.metrics_core import Metric as Family
from prometheus_client.registry import Collector

from cstr_core.device import Device, ServiceName
from cstr_core.tags import Metric


class TagCollector(Collector):
    """Reads the devices at each scrape, so that nothing is spent on metrics between scrapes."""

    def __init__(self, service: ServiceName, devices: Sequence[Device]) -> None:
        self._devices = devices
        self._families: dict[str, list[tuple[int, Metric]]] = {}
        for position, tag in enumerate(devices[0].tags):
            if tag.metric is not None:
                name = f"cstr_{service}_{tag.metric.name}"
                self._families.setdefault(name, []).append((position, tag.metric))

    def collect(self) -> Iterator[GaugeMetricFamily]:
        samples = [(str(device.loop), device.values) for device in self._devices]
        for name, members in self._families.items():
            family = GaugeMetricFamily(name, members[0][1].help)
            for loop, values in samples:
                for position, metric in members:
                    family.add_sample(name, {"loop": loop, **dict(metric.labels)}, values[position])
            yield family


@dataclass
class _Single(Collector):
    family: Family

    def collect(self) -> Iterable[Family]:
        return [self.family]


async def exposition(collectors: Iterable[Collector]) -> bytes:
    """The text of a scrape, a family at a time, so that a scan's request never waits for it all."""
    parts = []
    for collector in collectors:
        for family in collector.collect():
            await asyncio.sleep(0)
            parts.append(generate_latest(_Single(family)))
    return b"".join(parts)
