"""Which parts a receiver takes, and the filters that it holds at the broker for them."""

import json
import logging
import math
from typing import Any

from hyperweir._config.sections import check_parts, part_list, show_parts
from hyperweir._errors import ServiceError
from hyperweir._mqtt.link import Clock, Link
from hyperweir._mqtt.session import Session, Subscribed, Terms
from hyperweir._mqtt.topics import part_topic, remote_topic
from hyperweir._receiver.batch import Incoming

log = logging.getLogger(__name__)

_MAP_WAIT_S = 5.0  # for the retained list of its parts, before it says that there is none
_FEW_FILTERS = 7  # that every broker allows a session
_MAX_FILTERS = 1024  # for more parts we take all, and choose
_MAX_LISTED_SPANS = 1024  # of parts in a report, which must stay small


class Subscription:
    """Keeps the session's filters in step with the receiver's parts."""

    def __init__(
        self,
        link: Link,
        prefix: str,
        name: str | None,
        parts: tuple[range, ...] | None,
        saved: dict[str, Any],
        clock: Clock,
    ) -> None:
        """Without `parts`, a named receiver takes those that the gateways give it; another, all."""
        self._link = link
        self._prefix = prefix
        self._clock = clock
        self.map_topic = remote_topic(prefix, name) if name and parts is None else ""
        self._map_due = clock() + _MAP_WAIT_S
        self._is_named = bool(name)
        self._has_own_parts = parts is not None
        saved = saved if name else {}
        self._held: list[str] = list(saved.get("topics", ()))
        # Some brokers allow a session only so many filters. It then takes all, and we choose.
        self._sifts = bool(saved.get("sifts"))
        self._is_known = not self.map_topic
        if self.map_topic and saved.get("parts"):  # to choose from the queue, before the map comes
            parts = check_parts(saved["parts"])
        self._set_parts(parts)
        self._session: Session | None = None
        self._asked: set[int] = set()
        self._was_granted = False

    def _set_parts(self, spans: tuple[range, ...] | None) -> None:
        self._parts = None if spans is None else part_list(spans)
        self._shown = None if self._parts is None else show_parts(self._parts)
        self._is_taken = bytearray([spans is None]) * (1 << 16)
        for part in self._parts or ():
            self._is_taken[part] = True

    def saved(self) -> dict[str, Any]:
        if not self._is_named:
            return {}
        return {"topics": self._held, "sifts": self._sifts, "parts": self._shown}

    @property
    def own_parts(self) -> list[str] | None:
        """None if it takes those that the gateways give it."""
        return self._shown if self._has_own_parts else None

    def describe(self) -> list[str] | None:
        """For the report, which must stay small."""
        if self.has_no_map:
            return []
        if self._parts and self._shown and len(self._shown) > _MAX_LISTED_SPANS:
            return [f"{self._parts[0]}-{self._parts[-1]}"]
        return self._shown

    @property
    def is_up(self) -> bool:
        connected = self._link.terms and self._session is self._link.session
        return bool(connected and self._is_known and not self._asked)

    @property
    def has_no_map(self) -> bool:
        """Whether it has waited in vain for a gateway to give it parts."""
        return not self._is_known and self._map_due == math.inf

    def takes(self, part: int) -> bool:
        return bool(self._is_taken[part])

    def wants(self, batch: Incoming) -> bool:
        """What the broker had queued for a former part is kept, unless another is to confirm it."""
        if self.takes(batch.ids.part) or batch.floor is not None:
            return True
        return not (self._sifts or batch.has_addressee)

    def connected(self, terms: Terms) -> None:
        if self._link.login.persistent and self._held and not terms.resumed:
            log.warning("the broker has forgotten our session, and what it had queued")
        self._session = self._link.session
        self._asked = set()
        if self.map_topic:
            self._session.subscribe(self.map_topic, 1)
        self._subscribe()

    def hear_map(self, payload: bytes) -> None:
        if payload:
            self._set_parts(check_parts(json.loads(payload)["parts"]))
            self._is_known = True
            self._subscribe()

    def _wanted(self) -> list[str]:
        parts = ["+"] if self._parts is None or self._sifts else self._parts
        return [part_topic(self._prefix, part) for part in parts]

    def _subscribe(self) -> None:
        if not self._is_known:
            return
        count = len(self._parts or ())
        self._sifts = count > (_FEW_FILTERS if self._sifts else _MAX_FILTERS)
        wanted = self._wanted()
        self._drop(keeping=[*wanted, part_topic(self._prefix, "+")])
        self._asked |= {self._link.session.subscribe(topic, 1) for topic in wanted}
        self._held = sorted({*self._held, *wanted})

    def _drop(self, keeping: list[str]) -> None:
        dropped = sorted(set(self._held) - set(keeping))
        if dropped and self._link.login.persistent and not self._sifts:
            more = f" and {len(dropped) - 1} more" if len(dropped) > 1 else ""
            log.warning("the broker will no longer queue %r%s for this receiver", dropped[0], more)
        for topic in dropped:
            self._link.session.unsubscribe(topic)
        self._held = sorted(set(self._held) & set(keeping))

    def answered(self, answer: Subscribed) -> None:
        denied = max(answer.codes, default=0) >= 0x80
        if self._sifts and answer.mid not in self._asked:
            return
        was_last = self._asked == {answer.mid}
        self._asked.discard(answer.mid)
        if denied and (self._sifts or len(self._parts or ()) <= _FEW_FILTERS):
            cause = f"the broker denies subscriptions under {self._prefix!r}"
            if not self._was_granted:
                raise ServiceError(cause)
            self._link.drop(cause)  # and try again: a cluster denies while it elects a leader
        elif denied:
            self._sifts = True
            self._asked = set()
            self._subscribe()
        elif was_last:  # only now, as the filter for all parts may be the one that is allowed
            self._was_granted = True
            self._drop(keeping=self._wanted())

    def turn(self) -> None:
        if not self._is_known and self._clock() > self._map_due:
            self._map_due = math.inf
            topic = self.map_topic
            log.warning("no parts yet: %r is empty; is the receiver in a gateway's [nodes]?", topic)
