"""A receiver's SQLite table of vertices."""

import sqlite3
from collections.abc import Sequence

from hyperweir._errors import InputError
from hyperweir._files import Path
from hyperweir._receiver.record import Record


class VertexTable:
    """The vertices that each part holds now, moves applied. Applying twice changes nothing."""

    def __init__(self, path: Path) -> None:
        try:
            self._db = sqlite3.connect(path)
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute(
                "CREATE TABLE IF NOT EXISTS vertices (part INTEGER, vertex TEXT, record TEXT,"
                " PRIMARY KEY (part, vertex)) WITHOUT ROWID"
            )
        except sqlite3.Error as error:
            raise InputError(f"{path}: {error}") from None

    def apply(self, records: Sequence[Record]) -> None:
        with self._db:
            for record in records:
                key = record.part, str(record.vertex).encode(errors="backslashreplace").decode()
                if record.moved_to is None:
                    self._db.execute(
                        "REPLACE INTO vertices VALUES (?, ?, ?)", (*key, record.line.decode())
                    )
                else:
                    self._db.execute("DELETE FROM vertices WHERE part = ? AND vertex = ?", key)

    def close(self) -> None:
        self._db.close()
