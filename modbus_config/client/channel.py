"""What the links need of a way to a plant, whatever carries it."""

from collections.abc import Callable, Sequence
from typing import Protocol


class Channel(Protocol):
    """A way to a plant, which carries requests and connects when it needs to."""

    def exchange(
        self, requests: Sequence[tuple[int, bytes]], deadline: float, *, writing: bool
    ) -> list[bytes | None]:
        """The reply to each (unit, PDU), or None where none came. LinkError if none did."""

    def post(
        self, requests: Sequence[tuple[int, bytes]], deadline: float
    ) -> Callable[[], list[bytes | None]]:
        """Send writes. Gives the function that waits for their replies."""
        replies = self.exchange(requests, deadline, writing=True)
        return lambda: replies

    @property
    def may_be_deaf(self) -> bool:
        """A connection has been made, and nothing has been heard on it yet."""

    def ready_at(self, unit: int) -> float:
        """Until this `clock.monotonic`, after a failure, requests to `unit` fail unsent."""

    def close(self) -> None: ...
