"""`where` and `query`."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

from hyperweir._client.query import Asker, Unanswered
from hyperweir._config.sections import DEFAULT_PREFIX
from hyperweir._errors import Incomplete, ServiceError
from hyperweir._mqtt.broker import DEFAULT_URL, Broker
from hyperweir._mqtt.topics import check_name
from hyperweir._protocol.ids import range_of
from hyperweir._protocol.questions import Id, Moment, Question
from hyperweir._protocol.record import Record, record_of
from hyperweir._public import public
from hyperweir._schema import build, within


@public
class Holders(NamedTuple):
    """The answer of `where`."""

    receivers: list[str]  # that hold a matching record
    unknown: list[str]  # that may


def _holders(asker: Asker, prefix: str, question: Question) -> Holders:
    if not (names := asker.survey()):
        raise ServiceError(f"no receiver is known under {prefix}/remote/")
    verdicts = {name: asker.holds(name, question) for name in names}
    return Holders(
        [name for name, verdict in verdicts.items() if verdict],
        [name for name, verdict in verdicts.items() if verdict is None],
    )


def find_holders(broker: Broker, prefix: str, question: Question) -> Holders:
    asker = Asker(broker, prefix)
    with closing(asker.client):
        return _holders(asker, prefix, question)


def _unseen(seen: sqlite3.Connection, lines: bytes, is_last: bool) -> bytes:
    """After a part has changed hands, two receivers may hold a record."""
    query = (
        "SELECT 1 FROM seen WHERE id = ?" if is_last else "INSERT OR IGNORE INTO seen VALUES (?)"
    )
    kept = []
    for line in lines.splitlines(keepends=True):
        cursor = seen.execute(query, (repr((range_of(line) or line)[1:]),))
        if cursor.fetchone() is None if is_last else cursor.rowcount:
            kept.append(line)
    return b"".join(kept)


def fetch_lines(broker: Broker, prefix: str, question: Question) -> Iterator[bytes]:
    """Pages of whole lines. Raises Incomplete at the end if any receiver's are missing."""
    asker = Asker(broker, prefix)
    missing = {}
    # A database without a name lies in a temporary file, so memory stays the same at any size.
    with closing(asker.client), closing(sqlite3.connect("")) as seen:
        seen.execute("PRAGMA cache_size = -256")
        seen.execute("CREATE TABLE seen (id BLOB PRIMARY KEY) WITHOUT ROWID")
        holders = _holders(asker, prefix, question)
        names = holders.receivers + holders.unknown
        for name in names:
            try:
                for lines in asker.records(name, question):
                    yield _unseen(seen, lines, name == names[-1]) if len(names) > 1 else lines
            except Unanswered as error:
                missing[name] = str(error)
    if missing:
        raise Incomplete(missing)


def _asking(
    nets: tuple[Id | Iterable[Id], ...], url: str, prefix: str, login: dict[str, Any]
) -> tuple[list[Id], Broker, str]:
    listed = [own for net in nets for own in ([net] if isinstance(net, int | str) else net)]
    return listed, build(Broker, {"url": url, **login}), within("prefix", check_name, prefix)


def where(
    *nets: Id | Iterable[Id],
    vertex: Id | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    url: str = DEFAULT_URL,
    prefix: str = DEFAULT_PREFIX,
    **login: Any,
) -> Holders:
    """The receivers whose stores hold a record with any of `nets`, of `vertex`, in that time.

    `since` and `until` are times, or durations that count back from now, such as "1h".
    """
    listed, broker, prefix = _asking(nets, url, prefix, login)
    return find_holders(broker, prefix, Question.of(listed, vertex, since, until))


def query(
    *nets: Id | Iterable[Id],
    vertex: Id | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    url: str = DEFAULT_URL,
    prefix: str = DEFAULT_PREFIX,
    **login: Any,
) -> Iterator[Record]:
    """Those records, each once, from one receiver after another.

    If a receiver's may be missing, `Incomplete` is raised after the last.
    """
    listed, broker, prefix = _asking(nets, url, prefix, login)
    pages = fetch_lines(broker, prefix, Question.of(listed, vertex, since, until))
    return (record_of(line) for lines in pages for line in lines.splitlines())
