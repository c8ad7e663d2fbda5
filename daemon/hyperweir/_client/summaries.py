"""Reads from a receiver's summary whether its store holds something."""

from hyperweir._client.site import Site
from hyperweir._mqtt.framing import Message
from hyperweir._protocol import questions
from hyperweir._protocol.questions import Head, Question, Stretch
from hyperweir_core.lines.index import holds, page_of

_PAGES_AT_ONCE = 32  # some brokers allow a session few filters
_PAGES_S = 2.0  # before the pages that have not come are given up


def may_hold(site: Site, name: str, head: Head, question: Question) -> bool | None:
    """Of the records that the head covers. None if the summary cannot tell."""
    topic = questions.holds_topic(site.prefix, name)
    stretches = [s for s in reversed(head.stretches) if question.overlaps(s.first, s.last)]
    is_sure = True
    while stretches:
        wanted: dict[Stretch, list[list[str]]] = {}
        topics: list[str] = []
        while stretches and len(topics) < _PAGES_AT_ONCE:
            stretch = stretches.pop()
            wanted[stretch] = _topics_for(topic, stretch, question)
            topics += [page for of_kind in wanted[stretch] for page in of_kind]
        pages = _fetch(site, topics)
        for stretch, both in wanted.items():
            found = [[pages.get(page, b"") for page in of_kind] for of_kind in both]
            if verdict := _verdict(stretch, found, question):
                return True
            is_sure &= verdict is not None
    return False if is_sure else None


def _fetch(site: Site, topics: list[str]) -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    awaited: set[str] = set()

    def hear(message: Message) -> None:
        if message.topic in awaited:
            awaited.remove(message.topic)
            found[message.topic] = bytes(message.payload)

    site.on_other_message = hear
    for start in range(0, len(topics), _PAGES_AT_ONCE):
        some = topics[start : start + _PAGES_AT_ONCE]
        awaited.update(some)
        site.client.subscribe(some)
        site.client.until(lambda: not awaited, _PAGES_S)
        site.client.unsubscribe(some)
        awaited.clear()
    return found


def _topics_for(topic: str, stretch: Stretch, question: Question) -> list[list[str]]:
    """For nets, and for vertices."""
    found = []
    for kind, (count, keys) in enumerate(zip(stretch.pages, question.keys, strict=True)):
        numbers = sorted({page_of(key, count) for key in keys if count > 0})
        found.append([questions.page_topic(topic, stretch.name, kind, n) for n in numbers])
    return found


def _verdict(stretch: Stretch, pages: list[list[bytes]], question: Question) -> bool | None:
    is_sure = True
    for count, keys, of_kind in zip(stretch.pages, question.keys, pages, strict=True):
        prefix = questions.page_prefix(max(count, 0))
        whole = [page[len(prefix) :] for page in of_kind if page.startswith(prefix)]
        if keys and not any(holds(page, keys, question.since, question.until) for page in whole):
            if count >= 0 and len(whole) == len(of_kind):
                return False
            is_sure = False
    return True if is_sure else None
