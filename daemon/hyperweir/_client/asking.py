"""Puts one question to a site: who may hold its records, fetching them, and the proof."""

import logging
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from typing import Protocol, TypeVar

from hyperweir._client import proof
from hyperweir._client.names import NameTable, nearest
from hyperweir._client.proof import Testimony
from hyperweir._client.query import Fetch, StoreChanged
from hyperweir._client.site import ACL_HINT, Site
from hyperweir._client.summaries import may_hold
from hyperweir._errors import ServiceError
from hyperweir._protocol.questions import NETS, VERTICES, Head, PageStart, Question, Request
from hyperweir._protocol.times import END_US, show_time

log = logging.getLogger(__name__)

_MAX_TRIES = 4  # to fetch an answer from stores that keep changing under it
_HINT_S = 3.0  # of listing names, for a hint


class AnswerSink(Protocol):
    """Takes the lines of an answer."""

    def add(self, receiver: str, lines: bytes) -> None: ...

    def close(self) -> None: ...


C = TypeVar("C", bound=AnswerSink)


class Asking:
    """After `locate` or `fetch`, `causes` says why the answer may not be whole."""

    def __init__(self, site: Site, question: Question) -> None:
        self._site = site
        self._question = question
        site.survey()
        self._names = site.receivers()
        self.verdicts: dict[str, bool | None] = {}
        self._judged: dict[str, Head | None] = {}  # a verdict says nothing of a later head
        self._judge(self._names)
        self.causes: dict[str, str] = {}

    def _judge(self, names: Iterable[str]) -> None:
        for name in names:
            self._judged[name] = self._site.heads.get(name)
            self.verdicts[name] = self._look(name, self._question)

    def _look(self, name: str, question: Question) -> bool | None:
        head = self._site.heads.get(name)
        return may_hold(self._site, name, head, question) if head else None

    def _obstacle(self, name: str) -> str:
        """Why it cannot be asked; empty if it can."""
        site = self._site
        is_live = name in site.live_receivers
        if name not in site.heads:
            has_store = any(told.get("stores") for told in site.told_of(name))
            hint = f"; {ACL_HINT}" if has_store and site.is_online(name) else ""
            return "it has left no summary of a store" + hint
        if not is_live:
            return "it does not answer" if site.is_online(name) else "it is away"
        return "" if site.heads[name].answers else "its `answer` is off"

    def _by_summary(self, name: str, speaks: bool, cause: str) -> Testimony:
        if not (head := self._judged[name]):
            return Testimony(self._obstacle(name) or cause)
        if not speaks:
            return Testimony(cause, expired=head.expired)
        may_have_expired = self._question.since <= head.expired_last
        covered = head.position - head.expired if may_have_expired else head.position
        return Testimony(covered=covered, expired=head.expired)

    def _conclude(self, testimonies: dict[str, Testimony]) -> None:
        self.causes = proof.causes(self._site, self._question, testimonies)
        for warning in proof.warnings(self._site, testimonies):
            log.warning("%s", warning)

    def locate(self) -> list[str]:
        """The receivers that hold a matching record."""
        site = self._site

        def testimonies() -> dict[str, Testimony]:
            cause = "its summary cannot tell, as it has too many ids or is being written"
            return {
                name: self._by_summary(name, verdict is not None, cause)
                for name, verdict in self.verdicts.items()
            }

        # A head may be a moment older than the stats, or a file was closed while we looked.
        if (
            doubtful := site.live_receivers
            & proof.causes(site, self._question, testimonies()).keys()
        ):
            site.refresh(sorted(doubtful))
            self._judge(doubtful)
        self._conclude(testimonies())
        holders = [name for name, verdict in self.verdicts.items() if verdict]
        for name in set(holders) - site.live_receivers:
            # Whatever else it has had, it is named; but what is lost is held by nobody.
            if not any(told.get("unaccepted") for told in site.told_of(name)):
                self.causes.pop(name, None)
        return holders

    def fetch(self, mode: str, make_collector: Callable[[], C]) -> C:
        """The caller closes the collector."""
        for _ in range(_MAX_TRIES):
            collector = make_collector()
            try:
                self._conclude(self._fetch_into(collector, mode))
                return collector
            except BaseException as error:
                collector.close()
                if not isinstance(error, StoreChanged):
                    raise
        raise ServiceError("a store keeps changing while it answers: see `hyperweir status`")

    def _fetch_into(self, collector: AnswerSink, mode: str) -> dict[str, Testimony]:
        site = self._site
        request = Request("", self._question, PageStart(), mode)
        testimonies = {
            name: self._by_summary(name, verdict is False, self._obstacle(name) or "not yet asked")
            for name, verdict in self.verdicts.items()
        }
        # One whose summary has no match is asked too, if that summary is not proof enough.
        doubtful = proof.causes(site, self._question, testimonies)
        asked = [
            name
            for name, verdict in self.verdicts.items()
            if not self._obstacle(name)
            and (verdict is not False or doubtful.get(name) or site.heads[name].has_damage)
        ]
        testimonies |= self._run(request, asked, collector)
        # Lines from a damaged file may be wrong, so they are taken only where no copy has them.
        doubtful = proof.causes(site, self._question, testimonies)
        damaged = [name for name in asked if testimonies[name].damaged and name in doubtful]
        self._run(request._replace(salvage=True), damaged, collector)
        return testimonies

    def _run(
        self, request: Request, names: list[str], collector: AnswerSink, limit_s: float = END_US
    ) -> dict[str, Testimony]:
        request = request._replace(asker=os.urandom(8).hex())
        return Fetch(self._site, request, collector.add).run(names, limit_s)

    def explain(self, is_empty: bool) -> None:
        """Log what a user needs to know of an answer that has less than they may expect."""
        question = self._question
        if is_empty and (question.since or question.until < END_US):
            since = show_time(question.since) if question.since else "the beginning"
            until = show_time(question.until) if question.until < END_US else "now"
            log.warning("no record matches from %s until %s", since, until)
        if self.causes:  # the name may be right, and its records among those that are missing
            return
        if is_empty or len(question.nets) > 1 or len(question.vertices) > 1:
            for hint in self._unknown_names():
                log.warning("%s", hint)

    def _is_unknown(self, question: Question) -> bool:
        names = list(self._site.heads)  # further heads may come while we look
        return all(self._look(name, question) is False for name in names)

    def _unknown_names(self) -> Iterator[str]:
        nets = [n for n in self._question.nets if self._is_unknown(Question.of([n]))]
        vertices = [v for v in self._question.vertices if self._is_unknown(Question.of((), [v]))]
        if not (self._site.heads and (nets or vertices)):
            return
        answering = [name for name in self._names if not self._obstacle(name)]
        with closing(NameTable(False)) as all_nets, closing(NameTable(True)) as all_vertices:
            for mode, table in ((NETS, all_nets), (VERTICES, all_vertices)):
                with suppress(StoreChanged):
                    self._run(
                        Request("", Question.of(), PageStart(), mode), answering, table, _HINT_S
                    )
            for kind, names in (("net", nets), ("device", vertices)):
                for name in names:
                    near = [_shown(net, name) for net in nearest(name, (n.name for n in all_nets))]
                    devices = nearest(name, (device.name for device in all_vertices))
                    near += [f"--vertex {_shown(device, name)}" for device in devices]
                    hint = f"did you mean {' or '.join(near)}?" if near else "see `hyperweir list`"
                    yield f"no store holds the {kind} {name!r}; {hint}"


def _shown(name: str, wanted: str) -> str:
    forms = {unicodedata.normalize("NFC", text) for text in (name, wanted)}
    return (
        f"{name!a} (in another Unicode form)" if name != wanted and len(forms) == 1 else repr(name)
    )
