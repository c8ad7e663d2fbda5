"""Repeats the gateway's state, stats and discovery at the broker of a source, for dashboards."""

from hyperweir._mqtt.link import Link, Lost
from hyperweir._mqtt.outbox import Outbox
from hyperweir._mqtt.session import Acked, Terms

_WINDOW = 4  # messages in flight; each topic waits with its latest message alone


class Mirror:
    """It never says goodbye, so the broker publishes its will, `offline`, at every kind of stop."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self._outbox: Outbox[str] = Outbox(link, _WINDOW)
        self._retained: dict[str, bytes] = {}
        self._due: dict[str, None] = {}  # in order
        self._denied: set[str] = set()

    @property
    def trouble(self) -> str:
        if self._denied:
            return f"it denies publishing to {min(self._denied)!r}"
        return self.link.error

    def announce(self, topic: str, payload: bytes) -> None:
        self._retained[topic] = payload
        self._due[topic] = None

    def turn(self) -> None:
        while (event := self.link.take()) is not None:
            if isinstance(event, Terms | Lost):
                self._outbox.take_back()
                self._due = dict.fromkeys(self._retained)
            elif isinstance(event, Acked) and (topic := self._outbox.answered(event)):
                self._denied.discard(topic)
                if event.reason:
                    self._denied.add(topic)
        while self._due and self._outbox.has_room:
            del self._due[topic := next(iter(self._due))]
            if self.link.fits(topic, self._retained[topic]):
                self._outbox.publish(topic, topic, self._retained[topic], retain=True)
        self.link.tick()

    def retry_denied(self) -> None:
        """The broker's ACL may have been mended."""
        self._due |= dict.fromkeys(self._denied)

    def close(self) -> None:
        self.link.drop("")
