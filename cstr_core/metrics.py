"""Tags as Prometheus metrics."""

from collections.abc import Iterator, Sequence

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from cstr_core.device import Device, ServiceName


class TagCollector(Collector):
    """Reads the devices at each scrape, so that nothing is spent on metrics between scrapes."""

    def __init__(self, service: ServiceName, devices: Sequence[Device]) -> None:
        self._service = service
        self._devices = devices

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families: dict[str, GaugeMetricFamily] = {}
        for device in self._devices:
            loop = str(device.loop)
            for tag, value in zip(device.tags, device.values, strict=True):
                if tag.metric is None:
                    continue
                name = f"cstr_{self._service}_{tag.metric.name}"
                if name not in families:
                    families[name] = GaugeMetricFamily(name, tag.metric.help)
                families[name].add_sample(name, {"loop": loop, **dict(tag.metric.labels)}, value)
        yield from families.values()
