"""The controller's tags: the loop block's, and those of the service's health."""

from functools import lru_cache
from typing import NamedTuple

from controller_service.loop.config import LoopConfig
from controller_service.loop.tags import acknowledge_tags, alarm_tags, block_tags
from controller_service.supervisor.alarms import SERVICE_ALARMS
from controller_service.supervisor.health import Health
from controller_service.supervisor.start import Start
from cstr_core.tags.field import HEARTBEAT, VERSION, WORD_ORDER_TEST
from cstr_core.tags.sources import TagSources
from cstr_core.tags.table import MAP_VERSION, TEST_FLOAT, Metric, Tag, TagTable, TagType, choices_of

_WRAP = 2**32


def _seconds(name: str, slot: int, text: str) -> Tag:
    return Tag(name, slot, text, unit="s")


def _counter(name: str, slot: int, text: str) -> Tag:
    return Tag(name, slot, text, TagType.COUNTER)


def _flag(name: str, slot: int, text: str) -> Tag:
    return Tag(name, slot, text, TagType.FLAG)


HEALTH = (
    TagSources[Health]()
    .add(HEARTBEAT, lambda health: health.scans % _WRAP)
    .add(VERSION, lambda _: MAP_VERSION)
    .add(WORD_ORDER_TEST, lambda _: TEST_FLOAT)
    .add(
        _counter("scan.skipped", 250, "Scans skipped since the start"),
        lambda health: health.skipped % _WRAP,
    )
    .add(_seconds("scan.period", 251, "The scan's period"), lambda health: health.last.period)
    .add(
        _seconds("scan.duration", 252, "How long the last scan took"),
        lambda health: health.last.duration,
    )
    .add(
        _seconds("scan.lateness", 253, "How late the last scan began"),
        lambda health: health.last.lateness,
    )
    .add(
        _seconds("scan.sustainable_period", 254, "The shortest period that recent scans fit"),
        lambda health: health.sustainable,
    )
    .add(
        _counter("scan.restarts", 255, "Restarts of the scan process"),
        lambda health: health.restarts,
    )
    .add(
        _counter("scan.unreported", 256, "Scans that the supervisor missed"),
        lambda health: health.unreported % _WRAP,
    )
    .add(
        _counter("record.dropped", 257, "Rows missing from the recording"),
        lambda health: health.dropped_rows % _WRAP,
    )
    .add(
        Tag("start", 258, "How the controller started", TagType.CHOICE, choices=choices_of(Start)),
        lambda health: health.start,
    )
    .add(_flag("scan.running", 1, "The scan process is running"), lambda health: health.running)
    .add(
        _flag("retain.failing", 2, "The retained state cannot be written"),
        lambda health: health.retain_failing,
    )
    .add(
        _flag("scan.standby_ready", 3, "A second scan process is ready to take over"),
        lambda health: health.standby_ready,
    )
)
_LINK_UP = Tag(
    "link_up",
    0,
    "The plant answers, and takes our writes",
    TagType.FLAG,
    metric=Metric("link_up", "1 while the plant answers and takes our writes."),
)


class LoopStatus(NamedTuple):
    """What the supervisor knows of one loop. All loops share the values of `health`."""

    block: list[float]
    health: list[float]
    link_up: float
    alarms: list[float]


@lru_cache(maxsize=64)
def controller_sources(config: LoopConfig) -> TagSources[LoopStatus]:
    return (
        TagSources[LoopStatus]()
        .add_each(list(block_tags(config)), lambda loop: loop.block)
        .add_each(HEALTH.tags, lambda loop: loop.health)
        .add(_LINK_UP, lambda loop: loop.link_up)
        .add_each(alarm_tags(SERVICE_ALARMS), lambda loop: loop.alarms)
        .add_commands(acknowledge_tags(SERVICE_ALARMS))
    )


@lru_cache(maxsize=64)
def controller_tags(config: LoopConfig) -> TagTable:
    return TagTable(controller_sources(config).tags)
