"""Where messages come from. An input is one connection or one port."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from hyperweir._daemon.intake.decoder import Decoder


@dataclass
class Feed:
    """One configured source, as the intake sees it."""

    name: str
    decoder: Decoder
    counts: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys(("messages", "records", "rejected", "ignored"), 0)
    )


class Delivery(NamedTuple):
    feed: Feed
    data: bytes | memoryview
    topic: str = ""


class Input(Protocol):
    @property
    def settled(self) -> bool:
        """Whether it is past its first attempt to connect or open."""

    def take(self) -> Delivery | None:
        """The next message, if one is ready."""

    def finish(self, refused: bool, vertex: bytes) -> None:
        """All records of the last delivery are in the router."""

    def committed(self) -> None:
        """All finished deliveries are on disk, and may be acknowledged."""

    def tick(self) -> None: ...

    def watched(self, reading: bool) -> list[tuple[int, int]]: ...

    def patience_s(self) -> float: ...

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]: ...

    def stop(self) -> None:
        """Take no more from outside. What is in memory can still be taken."""

    def close(self) -> None: ...
