"""A serial source, as the main loop sees it: lines from its reader, and replies to the sensor."""

import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

from hyperweir._config import SerialSource
from hyperweir._gateway.intake.rejects import Rejects
from hyperweir._gateway.intake.sources import Delivery, Feed
from hyperweir._gateway.intake.sources.port import PortReader
from hyperweir._gateway.intake.sources.sharing import ports_matching
from hyperweir._mqtt.link import Clock
from hyperweir._mqtt.pacing import Window

log = logging.getLogger(__name__)

_LINE = re.compile(rb"[^\r\n]+")
_MAX_UNENDED_S = 60.0  # no sensor takes longer over one line
_MAX_REPLIES = 4096  # that wait for a commit; they must fit the budget


class SerialInput:
    """Hands the lines of one port to the intake, and answers them after their commit."""

    def __init__(
        self,
        source: SerialSource,
        rejects: Rejects,
        max_record: int,
        clock: Clock,
        wake: Callable[[], None],
    ) -> None:
        self._feed = Feed(source, max_record, clock)
        self.window = Window()
        self._clock = clock
        self._rejects = rejects
        self._ack = source.port.ack
        self._pattern = source.port.port
        self._line_end = source.port.line_end
        self._is_unended = False
        # A reply answers one line, and a mapper takes what it is given for one message.
        self._singly = source.port.ack or bool(source.reading.nets)
        self._lines: Iterator[re.Match[bytes]] = iter(())
        self._replies: list[bytes] = []
        self._reader = PortReader(source, max_record, clock, wake)
        self._reader.start()

    @property
    def has_started(self) -> bool:
        return self._reader.state != "opening"

    def take(self) -> Delivery | None:
        while True:
            for line in self._lines:
                if line[0].strip(b" \t\0"):
                    return Delivery(self._feed, [("", line[0])])
            if not self._reader.has_input or not (lines := self._collect()):
                return None
            if not self._singly:
                return Delivery(self._feed, [("", lines)])
            self._lines = _LINE.finditer(lines)

    def _collect(self) -> bytes:
        lines, faults, unlisted = self._reader.take()
        for fault in faults:
            self._rejects.add(self._feed.name, *fault)
        for reason, count in unlisted.items():
            cause = f"{count} lines came while intake was stopped or behind"
            self._rejects.add(self._feed.name, reason, cause, b"", count=count)
        self._feed.counts["rejected"] += len(faults) + unlisted.total()
        if faults:
            self._feed.note(0, len(faults))
        return lines

    def finish(self, refused: bool, vertex: bytes) -> None:
        if self._ack and len(self._replies) < _MAX_REPLIES:
            self.window.took(self._clock())
            name = vertex[1:-1] if vertex[:1] == b'"' else vertex
            self._replies.append(b"NAK\n" if refused else b"ACK %b\n" % name if name else b"ACK\n")

    def committed(self) -> None:
        if self._replies:
            self._reader.reply(b"".join(self._replies))
            self._replies.clear()

    def tick(self) -> None:
        if self._reader.failure:
            raise RuntimeError(f"the reader of {self._feed.name} failed") from self._reader.failure
        was_unended = self._is_unended
        self._is_unended = self._clock() - self._reader.unended_since >= _MAX_UNENDED_S
        if self._is_unended and not was_unended:
            log.warning("%s: bytes have made no line for a minute; see line_end", self._feed.name)

    def watched(self, reading: bool) -> list[tuple[int, int]]:
        return []

    def sleep_s(self) -> float:
        return 3600.0  # the reader wakes the loop

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]:
        reader = self._reader
        status = self._feed.describe(reader.state) | (
            {"error": reader.error} if reader.error else {}
        )
        dropped = {"dropped_lines": reader.dropped_lines, "dropped_bytes": reader.dropped_bytes}
        if reader.state == "up":
            unread = [path for path in ports_matching(self._pattern) if path != reader.path]
            status |= {"port": reader.path, "other_ports": unread, "clash": reader.clash}
            if self._is_unended:
                status["waits_for"] = self._line_end
        yield self._feed.name, {"type": "serial", **status, **dropped}

    def stop(self) -> None:
        self._reader.stop()

    def close(self) -> None:
        self._reader.close()
