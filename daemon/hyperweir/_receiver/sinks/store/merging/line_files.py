"""Files of records, as a source for `merge`. They are sorted in a temporary database.

An answer is in order of the sensors' times, in which `seq`s can lie far apart.
Here they are brought back into the order in which the gateway read them, hour by hour.
"""

import sqlite3
from collections.abc import Iterator
from itertools import groupby

from hyperweir._errors import InputError
from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver.sinks.store.merging import Piece, exports

_HOUR_US = 3600 * 10**6
_PIECE_BYTES = 16 << 10  # far below the size of a store's file, under any `max_size`
_NAMED_LINES = 5  # of a file's refused ones; the others are counted
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE records (node, epoch, run, part, seq, received, moved_from, line);
    CREATE INDEX moves ON records (epoch, moved_from, received) WHERE moved_from NOT NULL;
"""


class LineFiles:
    """Any method may raise sqlite3.Error, as when the temporary folder is full."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # a file without a name, which no kill leaves behind
        self._db.executescript(_SCHEMA)
        self._notices = SeqSet()
        self.faults: list[str] = []  # each names a line that was refused, or a damaged file

    def read(self, path: str) -> None:
        self._db.executemany("INSERT INTO records VALUES (?,?,?,?,?,?,?,?)", self._rows(path))

    def _rows(self, path: str) -> Iterator[tuple[object, ...]]:
        refused = 0
        try:
            for number, record in exports.read(path):
                if not isinstance(record, str):
                    yield *record.ids[:5], record.received_us, record.moved_from, record.line
                elif (refused := refused + 1) <= _NAMED_LINES:
                    self.faults.append(f"{path}:{number}: {record}")
        except InputError as error:
            self.faults.append(str(error))
        if refused > _NAMED_LINES:
            self.faults.append(f"{path}: {refused - _NAMED_LINES:,} more records were refused")

    def records(self) -> SeqSet:
        """By run, with the notices. Call this once all files are read, and before `pieces`."""
        found = SeqSet()
        rows = self._db.execute(
            "SELECT epoch, part, seq, run, received, line IS NULL FROM records ORDER BY 1, 2, 3"
        )
        for (epoch, part), of_part in groupby(rows, key=lambda row: row[:2]):
            next_seq = 0
            before_us = -1
            for _, _, seq, run, received_us, is_notice in of_part:
                alias = f"{epoch}_{run}"
                if is_notice:
                    self._notices.add(alias, part, seq, seq + 1)
                elif 0 < seq - next_seq == self._moves(epoch, part, before_us, received_us):
                    self._notices.add(alias, part, next_seq, seq)
                found.add(alias, part, seq, seq + 1)
                next_seq = seq + 1
                before_us = received_us if received_us else 1 << 62
        return found | self._notices

    def _moves(self, epoch: str, part: int, after_us: int, before_us: int) -> int:
        """How many devices left the part between these times.

        Each left a notice there, which has a `seq` but is in no answer.
        So a hole of just that size holds no reading.
        """
        query = """SELECT count(DISTINCT received) FROM records
            WHERE epoch = ? AND moved_from = ? AND received > ? AND received < ?"""
        return int(self._db.execute(query, (epoch, part, after_us, before_us)).fetchone()[0])

    def pieces(self) -> Iterator[Piece]:
        rows = self._db.execute(
            f"""SELECT node, epoch, run, part, seq, line FROM records WHERE line NOT NULL
            ORDER BY received / {_HOUR_US}, epoch, run, part, seq"""
        )
        ids = None
        text = bytearray()
        for node, epoch, run, part, seq, line in rows:
            follows = ids and (*ids[:4], ids.stop) == (node, epoch, run, part, seq)
            if ids and not (follows and len(text) < _PIECE_BYTES):
                yield ids, bytes(text)
                ids = None
                text.clear()
            ids = RecordRange(node, epoch, run, part, ids.start if ids else seq, seq + 1)
            text += line
        if ids:
            yield ids, bytes(text)
        yield self._notices

    def close(self) -> None:
        self._db.close()
