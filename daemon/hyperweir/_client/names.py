"""The names that stores hold, gathered in fixed memory, and the nearest to one that none holds."""

import json
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from hyperweir._protocol.times import show_time
from hyperweir._public import public
from hyperweir_core.lines.scanning import add_names

_MAX_NEAREST = 3  # in a hint; arbitrary
_MIN_LIKENESS = 0.75  # by difflib's measure; one wrong letter in four


@public
class Name(NamedTuple):
    """A net or a vertex that stores hold."""

    name: str
    last: str | None  # the time of its latest record, written like `received`
    receivers: list[str]


class NameTable:
    """Names, each with its last time and its receivers."""

    def __init__(self, of_vertices: bool) -> None:
        import sqlite3

        self._of_vertices = of_vertices
        self._db = sqlite3.connect("")  # without a name, it lies in a temporary file
        self._db.execute("PRAGMA cache_size = -1024")
        self._db.execute(
            "CREATE TABLE names (name BLOB, receiver TEXT, last INTEGER,"
            " PRIMARY KEY (name, receiver)) WITHOUT ROWID"
        )

    def add(self, receiver: str, lines: bytes) -> None:
        found: dict[bytes, int] = {}
        add_names(lines, self._of_vertices, found)
        rows = []
        for text, last in found.items():
            with suppress(ValueError):
                name = json.loads(text) if text[:1] == b'"' else text.decode()
                rows.append((name.encode(errors="surrogatepass"), receiver, last))
        self._db.executemany(
            "INSERT INTO names VALUES (?, ?, ?)"
            " ON CONFLICT (name, receiver) DO UPDATE SET last = max(last, excluded.last)",
            rows,
        )

    def __iter__(self) -> Iterator[Name]:
        query = "SELECT name, max(last), json_group_array(receiver) FROM names GROUP BY name"
        for name, last, receivers in self._db.execute(f"{query} ORDER BY name"):
            time = show_time(last) if last >= 0 else None
            yield Name(name.decode(errors="surrogatepass"), time, sorted(json.loads(receivers)))

    def close(self) -> None:
        self._db.close()


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def nearest(wanted: str, names: Iterable[str]) -> list[str]:
    """A net is compared with and without its label, so `Kitchen` is near `room=kitchen`."""
    from difflib import SequenceMatcher

    matcher = SequenceMatcher(b=_folded(wanted).rpartition("=")[2])
    best: list[tuple[float, str]] = []
    for name in names:
        matcher.set_seq1(_folded(name).rpartition("=")[2])
        if matcher.quick_ratio() >= _MIN_LIKENESS and matcher.ratio() >= _MIN_LIKENESS:
            best = sorted([*best, (-matcher.ratio(), name)])[:_MAX_NEAREST]
    return [name for likeness, name in best if likeness == -1 or best[0][0] > -1]
