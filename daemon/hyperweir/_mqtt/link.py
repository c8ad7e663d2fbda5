"""A connection to a broker that comes back by itself, driven by its owner's loop.

The owner calls `take` for as long as it wants input, and `tick` once a turn. Not calling
`take` is the backpressure: input then waits in the socket and at the broker.
"""

import logging
import select
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from hyperweir._errors import OptionError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.dialect import Dialect
from hyperweir._mqtt.framing import Message, Plain, ProtocolError
from hyperweir._mqtt.network import READ_BYTES, Attempt, Dial
from hyperweir._mqtt.session import (
    PINGREQ,
    Acked,
    Login,
    Refused,
    Session,
    Subscribed,
    Terms,
    Unsubscribed,
)
from hyperweir._mqtt.stream import Stream

log = logging.getLogger(__name__)
Clock = Callable[[], float]

# It doubles; a broker that is back is found within seconds.
_FIRST_RETRY_S = 0.2
_LAST_RETRY_S = 5.0
_STEADY_S = 15.0  # a connection that lasts this long was a good one
_PUBLISH_OVERHEAD_BYTES = 10  # the fixed header, the topic's length, the id and the properties
_CONNACK_TIMEOUT_S = 10.0  # a port may accept, and have no broker behind it
_BAD_VERSION = 0x84
_BAD_LOGIN = 0x86
_NOT_AUTHORIZED = 0x87
_TAKEN_OVER = 0x8E
_NO_RETAIN = 0x9A


class Lost(NamedTuple):
    """The connection ended; nothing sent on it will be acknowledged."""


Event = Message | Terms | Lost | Acked | Subscribed | Unsubscribed


class Link:
    """A connection that reconnects. `terms` is set while it is up, and each loss is an event."""

    def __init__(self, broker: Broker, login: Login, dial: Dial, clock: Clock) -> None:
        self.broker = broker
        self.login = login
        self.terms: Terms | None = None  # set while connected
        self.error = ""  # why it is not
        self.is_login_refused = False  # whether that is why
        self._dial = dial
        self._clock = clock
        self._attempt: Attempt | None = None
        self._stream: Stream | None = None
        self._session: Session | None = None
        self._dialect = Dialect(broker.protocol, login.will is not None)
        self._servers = deque(broker.servers())  # the one in use is first
        self._untried = len(self._servers) - 1  # since the last connection
        self._lost = False
        self.is_read_out = True  # whether the last read found little
        self.negotiating = False  # the last attempt failed, and another offer may succeed
        self._retry_s = _FIRST_RETRY_S
        self._dial_at = self._opened_at = self._heard_at = self._pinged_at = clock()
        self._short_lived = 0
        self._logged = ""
        self._has_logged_size = False

    @property
    def session(self) -> Session:
        assert self._session is not None
        return self._session

    @property
    def flushed(self) -> bool:
        return self._session is None or not self._session.outbound

    @property
    def is_caught_up(self) -> bool:
        """After `take` has given None: whether there is nothing more to read for now."""
        return self.is_read_out or not self.terms

    def max_payload(self, topic: str) -> int:
        """The largest message that the broker has said it takes. Call while connected."""
        assert self.terms
        return self.terms.packet_bytes - len(topic.encode()) - _PUBLISH_OVERHEAD_BYTES

    def fits(self, topic: str, payload: bytes) -> bool:
        """Whether the broker takes a message of this size. The first that does not is logged."""
        if len(payload) <= self.max_payload(topic):
            return True
        if not self._has_logged_size:
            self._has_logged_size = True
            log.warning(
                "%s takes at most %d bytes on %r, and a message has %d: raise its limit",
                self._servers[0].url,
                self.max_payload(topic),
                topic,
                len(payload),
            )
        return False

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> int:
        """At QoS 1. Returns the id that its `Acked` will carry. Call while connected."""
        assert self.terms and self.fits(topic, payload), "the broker would hang up"
        return self.session.publish(topic, payload, retain and self.terms.retain)

    def watched(self, reading: bool = True) -> list[tuple[int, int]]:
        """What to wait on: a descriptor and its poll events."""
        events = select.POLLIN * reading | select.POLLOUT * (not self.flushed)
        return [(self._stream.fileno(), events)] if self._stream and events else []

    def sleep_s(self) -> float:
        """How long the owner may sleep before the next `tick`."""
        if self._lost:
            return 0.0
        if self._attempt:
            return min(0.002 + (self._clock() - self._opened_at) / 2, 0.25)
        return self.broker.keepalive / 4 if self._stream else self._dial_at - self._clock()

    def take(self, read: bool = True) -> Event | None:
        """The next event. Reads from the socket once at most, and only if `read`."""
        try:
            while self._session and self._stream and not self._lost:
                event = self._session.take()
                if isinstance(event, Refused):
                    self._refused(event)
                elif isinstance(event, Terms):
                    retains = event.retain and self._dialect.offer.retain_will
                    if self._dialect.accepted():
                        return self._connected(event._replace(retain=retains))
                    self.session.disconnect()
                    self._stream.write(self.session.outbound)
                    self.drop("")
                elif event is not None:
                    return event
                elif read and (data := self._stream.read()):
                    self._session.feed(data)
                    self._heard_at = self._clock()
                    read = False
                    self.is_read_out = len(data) < READ_BYTES // 4
                else:
                    self.is_read_out |= read
                    break
        except (OSError, ProtocolError) as error:
            self._broken(error)
        lost = self._lost
        self._lost = False
        return Lost() if lost else None

    def take_plain(self) -> list[Plain]:
        """The ordinary messages that `take` would give next without reading."""
        return self._session.take_plain() if self._session and self.terms and not self._lost else []

    def tick(self) -> None:
        """Connect, ping and write, as is due."""
        now = self._clock()
        try:
            if self._stream is None:
                self._connect(now)
            elif self.terms:
                self._keep_alive(now, self.terms.keepalive_s)
            elif now - self._opened_at > _CONNACK_TIMEOUT_S and not self._stream.has_input():
                self._unanswered("the broker does not answer")
            if self._stream and (outbound := self.session.outbound):
                del outbound[: self._stream.write(outbound)]
        except (OSError, OptionError) as error:
            self._broken(error)

    def _connect(self, now: float) -> None:
        if self._attempt is None and now >= self._dial_at:
            self._opened_at, self._attempt = now, self._dial(self._servers[0])
        if self._attempt and (stream := self._attempt()):
            self._attempt = None
            self._stream = stream
            self._opened_at = now
            self._session = Session(
                self.login,
                (self.broker.username, self.broker.password()),
                self.broker.keepalive,
                **self._dialect.offer._asdict(),
            )

    def _keep_alive(self, now: float, keepalive_s: float) -> None:
        # paho's own check would end a connection that we have only paused.
        assert self._stream is not None
        if now - self._pinged_at >= keepalive_s / 2 and self.flushed:
            if now - self._pinged_at > keepalive_s:  # it was we who were away
                self._heard_at = max(self._heard_at, now - keepalive_s / 2)
            self._pinged_at = now
            self.session.outbound += PINGREQ
        if now - self._heard_at > 1.5 * keepalive_s:
            if not self._stream.has_input():
                self.drop(f"no answer from the broker for {now - self._heard_at:.0f} s")
            self._heard_at = now

    def _connected(self, terms: Terms) -> Terms:
        self.terms = terms
        self.error = ""
        self.negotiating = False
        self._heard_at = self._pinged_at = self._clock()
        self._untried = len(self._servers) - 1
        if self._short_lived < 3:
            self._logged = ""
            version = "5" if self.session.version5 else "3.1.1"
            self._log(logging.INFO, f"connected to {self._servers[0].url} (MQTT {version})")
        return terms

    def _log(self, level: int, text: str) -> None:
        log.log(
            logging.DEBUG if self.login.optional else level, "%s: %s", self.login.client_id, text
        )

    def _refused(self, refusal: Refused) -> None:
        if (refusal.code == _BAD_VERSION and self._dialect.refuse_version5()) or (
            refusal.code == _NO_RETAIN and self._dialect.refuse_retain()
        ):
            self.drop("")
        elif refusal.code == _TAKEN_OVER:
            self.drop("the broker gave our session to another client with the same client id")
        elif refusal.code in (_BAD_LOGIN, _NOT_AUTHORIZED):
            self.drop(f"login refused ({refusal.reason}); check username and password_file")
            self.is_login_refused = True
        else:
            self.drop(f"the broker refused or ended the connection ({refusal.reason})")

    def _broken(self, error: Exception) -> None:
        cause = getattr(error, "strerror", None) or str(error)
        if self.terms:
            short = self._clock() - self._opened_at < _STEADY_S
            self._short_lived = self._short_lived + 1 if short else 0
            if self._short_lived >= 2:
                cause = (
                    "the broker keeps closing the connection: another client may have the same "
                    "client id (two gateways with one name), or it dislikes a message"
                )
        elif self._stream:
            if self.broker.address.tls:
                cause += "; it may require a client certificate, or refuse ours"
            return self._unanswered(cause)
        else:
            self._short_lived = 0
            self._dialect.unreachable()
        return self.drop(cause)

    def _unanswered(self, cause: str) -> None:
        self._dialect.unanswered()
        self.drop(cause, same_server=not self._dialect.is_at_first)
        if not self._dialect.exhausted:
            self._try_soon()

    def _try_soon(self) -> None:
        self.negotiating = True
        self._retry_s = _FIRST_RETRY_S
        self._dial_at = self._clock() + _FIRST_RETRY_S / 2

    def drop(self, cause: str, same_server: bool = False) -> None:
        """End the connection and plan the next. An empty cause retries at once, unlogged."""
        now = self._clock()
        if self.terms and now - self._opened_at >= _STEADY_S:
            self._retry_s = _FIRST_RETRY_S
            self._logged = ""
        self._lost = self._lost or self.terms is not None
        self._release()
        self.negotiating = not cause
        self.is_login_refused = False
        self._dial_at = now + (self._retry_s if cause else 0)
        if cause:
            self.error = cause
            self._retry_s = min(self._retry_s * 2, _LAST_RETRY_S)
            if cause != self._logged:
                self._logged = cause
                self._log(logging.WARNING, f"{self._servers[0].url}: {cause}; retrying")
        if cause and not same_server:
            self._servers.rotate(-1)
            if self._untried:
                self._untried -= 1
                self._try_soon()

    def hurry(self) -> None:
        """The owner has changed what it will send, so the next attempt need not wait long."""
        self._retry_s = _FIRST_RETRY_S
        self._dial_at = min(self._dial_at, self._clock() + _FIRST_RETRY_S)

    def close(self) -> None:
        """Say goodbye, so that the will is not sent, and hang up."""
        if self.terms and self._stream:
            self.session.disconnect()
            with suppress(OSError):
                self._stream.write(self.session.outbound)
                # Closing with unread input resets the connection, and what we wrote may be lost.
                for _ in range(256):
                    if not self._stream.read():
                        break
        self._release()

    def _release(self) -> None:
        if self._stream:
            self._stream.close()
        self.terms = self._attempt = self._stream = self._session = None
