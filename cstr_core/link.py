"""The scan's view of the field, the same on every protocol."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from pydantic import Field, field_validator

from cstr_core.settings import Settings
from cstr_core.tags import Quality, Tag, TagTable

WordOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]
RegisterType = Literal["float32", "float64", "int16", "uint16", "int32", "uint32"]


class Binding(Settings):
    """Where a tag lives in somebody else's plant. Its value is `raw * scale + offset`."""

    node_id: str | None = None
    table: Literal["input", "holding"] | None = None
    address: int | None = Field(None, ge=0, le=65535)
    type: RegisterType = "float32"
    word_order: WordOrder | None = None
    scale: float = 1.0
    offset: float = 0.0

    @field_validator("scale")
    @classmethod
    def _can_be_inverted(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be zero")
        return scale


@dataclass(frozen=True)
class LinkPlan:
    """What one scan reads and writes for each loop.

    With no `bindings` the tags are where our own plant serves them. Otherwise each has a
    binding, and there is one loop. `tags` is there to look up a read tag's `quality_tag`.
    """

    url: str
    tags: TagTable
    reads: tuple[Tag, ...]
    writes: tuple[Tag, ...]
    loops: int = 1
    bindings: dict[str, Binding] | None = None


class Reading(NamedTuple):
    """One loop's values and qualities, in the order of `LinkPlan.reads`. NaN where none came."""

    values: list[float]
    qualities: list[Quality]


class Finding(NamedTuple):
    """What a read-only probe of the plant learnt about one tag."""

    tag: str
    where: str
    value: float | None
    problem: str | None


class LinkError(Exception):
    """The plant could not be reached in time. The message says why."""


class Link(Protocol):
    """A blocking client that connects and reconnects by itself.

    No call returns later than its `deadline`, on `time.monotonic`. A late reply is discarded,
    and a write is never sent twice or after its deadline.
    """

    def read(self, deadline: float) -> list[Reading]:
        """One consistent reading for each loop. A loop that fails alone reads as NO_LINK."""

    def write(self, outputs: Sequence[Sequence[float] | None], deadline: float) -> list[str | None]:
        """Write each loop's outputs in one request, skipping None. Gives each loop's refusal."""

    def close(self) -> None: ...
