"""The tables in PostgreSQL that say which records the table of readings has taken.

NAME_position has the `seq`s of each epoch, run and part. NAME_store has one row, with the id of
the whole. Every transaction locks that row first, so several receivers may share the tables.
The readings need no unique index, which would stand in the way of partitioning them.
"""

import logging
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from psycopg import Connection, sql

from hyperweir._protocol.ids import RecordRange, listed_epoch, split_alias
from hyperweir._protocol.ranges import Edges, Span, absent, spans_of, with_span
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import Position
from hyperweir._receiver.sinks.database import Unavailable
from hyperweir_core.lines.rows import COLUMNS

log = logging.getLogger(__name__)

_FORMAT = 1
_ALL_RUNS = "*"  # in place of a run: the union of them all
_MAX_HOLES = 512  # of a part, that are reported after a rebuild; a report must fit a packet
_READINGS = """
    CREATE TABLE {readings} ({columns});
    CREATE INDEX ON {readings} (time);
    CREATE INDEX ON {readings} (vertex, time);
    CREATE INDEX ON {readings} USING gin (nets)
"""
_STORE_COLUMNS = {"id": "text", "format": "integer", "newest": "timestamp with time zone"}
_POSITION_COLUMNS = {"run": "text", "epoch": "text", "part": "integer", "edges": "bigint[]"}
_STORE = "CREATE TABLE {store} (id text NOT NULL, format integer, newest timestamptz)"
_POSITION = """
    CREATE TABLE {position} (
        run text, epoch text, part integer, edges bigint[], PRIMARY KEY (run, epoch, part))
"""
# The server does not time out a COPY whose client has gone, and a proxy hides that it has.
_END_CUT_OFF = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE usename = session_user AND application_name = current_setting('application_name')
      AND wait_event = 'ClientRead' AND state_change < now() - interval '60 seconds'
      AND pid IN (SELECT pid FROM pg_locks WHERE granted AND mode = 'RowShareLock'
                  AND relation = to_regclass(%s)) AND datname = current_database()
"""
# Consecutive `seq`s have the same difference from their rank.
_RANGES = """
    SELECT run, epoch, part, min(seq), max(seq) + 1
    FROM (SELECT run, epoch, part, seq,
                 seq - dense_rank() OVER (PARTITION BY run, epoch, part ORDER BY seq) AS island
          FROM {readings} WHERE (run, epoch, part, seq) IS NOT NULL) AS numbered
    GROUP BY run, epoch, part, island ORDER BY 4
"""
_Key = tuple[str, str, int]  # a run, an epoch and a part


class PositionTables:
    """Call each method within a transaction, and `lock` first."""

    def __init__(self, connection: Connection[Any], table: str) -> None:
        self._connection = connection
        *schema, name = table.split(".")
        self._table = table
        self._names = {
            "readings": sql.Identifier(*schema, name),
            "position": sql.Identifier(*schema, f"{name}_position"),
            "store": sql.Identifier(*schema, f"{name}_store"),
            "columns": sql.SQL(", ".join(f"{name} {kind}" for name, kind in COLUMNS.items())),
        }
        self._edges: dict[_Key, Edges] = {}  # that this transaction has read
        self._changed: set[_Key] = set()

    def statement(self, text: str) -> sql.Composed:
        return sql.SQL(text).format(**self._names)

    def _rows(self, text: str, *values: object) -> list[Any]:
        cursor = self._connection.execute(self.statement(text), values or None)
        return cursor.fetchall() if cursor.description else []

    def _quoted(self, table: str) -> str:
        return self._names[table].as_string(self._connection)

    def _columns(self, table: str) -> dict[str, str]:
        """With their types. Empty if there is no such table."""
        query = "SELECT attname, format_type(atttypid, NULL) FROM pg_attribute"
        return dict(self._rows(query + " WHERE attrelid = to_regclass(%s)", self._quoted(table)))

    def prepare(self) -> None:
        """Make the tables that are absent. Those that are there need no right to make tables."""
        self._rows("SELECT pg_advisory_xact_lock(hashtext(%s))", f"hyperweir {self._table}")
        self._make("readings", _READINGS, COLUMNS)
        self._make("store", _STORE, _STORE_COLUMNS)
        is_new = self._make("position", _POSITION, _POSITION_COLUMNS)
        # A publication refuses updates to a table that has neither a key nor this.
        query = "SELECT 1 FROM pg_class WHERE oid = to_regclass(%s) AND relreplident = 'd'"
        if self._rows(query + " AND pg_has_role(relowner, 'USAGE')", self._quoted("store")):
            self._rows("ALTER TABLE {store} REPLICA IDENTITY FULL")
        if not self._rows("SELECT 1 FROM {store}"):
            self._rows("INSERT INTO {store} VALUES (%s, %s)", secrets.token_hex(8), _FORMAT)
            is_new = True
        if is_new:
            self._rebuild()

    def _make(self, table: str, definition: str, columns: Mapping[str, str]) -> bool:
        """True if it was absent. One of another shape is someone else's, and is left alone."""
        if not (found := self._columns(table)):
            self._rows(definition)
            return True
        name = self._table if table == "readings" else f"{self._table}_{table}"
        for column, kind in columns.items():
            if found.get(column) != kind:
                remedy = "add that" if table == "readings" else "rename that table"
                raise Unavailable(
                    f"its table {name} has no column {column} of the type {kind}; "
                    f"{remedy}, or set postgres_table to a new name"
                )
        return False

    def end_cut_off_sessions(self) -> None:
        """Those of receivers that took the lock, and then fell silent. It needs no lock itself."""
        if self._rows(_END_CUT_OFF, self._quoted("store")):
            log.warning(
                "a session that was cut off held the lock on %s, and was ended", self._table
            )

    def lock(self) -> str:
        """Returns the id. If the newest row is gone, the position is made anew from the rest.

        Deleting old rows is the user's retention, and changes nothing. But a table that was
        emptied, or restored without its position, must not go on claiming what it has lost.
        """
        self._edges.clear()
        self._changed.clear()
        if not (rows := self._rows("SELECT id, format FROM {store} FOR UPDATE")):
            raise Unavailable(f"its table {self._table}_store has been emptied")
        store_id, version = rows[0]
        if version > _FORMAT:
            raise Unavailable(f"a later release has written to its table {self._table}")
        is_there = "EXISTS (SELECT FROM {readings} WHERE time = (SELECT newest FROM {store}))"
        if self._rows("SELECT 1 FROM {store} WHERE newest IS NOT NULL AND NOT " + is_there):
            log.error("the newest rows of %s are gone, so its records are counted", self._table)
            self._rebuild()
        return str(store_id)

    def _rebuild(self) -> None:
        self._rows("DELETE FROM {position}")
        exact: dict[_Key, list[int]] = {}
        with self._connection.cursor("ranges") as cursor:  # a named one is read in pieces
            for run, epoch, part, start, stop in cursor.execute(self.statement(_RANGES)):
                exact.setdefault((run, epoch, part), []).extend((start, stop))
                # Only the union is kept short, for reports. The runs decide what is new.
                edges = with_span(self._edges.get((_ALL_RUNS, epoch, part), ()), start, stop)
                is_long = len(edges) > 2 * _MAX_HOLES
                self._edges[_ALL_RUNS, epoch, part] = edges[:1] + edges[3:] if is_long else edges
        self._edges |= {key: tuple(edges) for key, edges in exact.items()}
        self._changed.update(self._edges)
        self.save()

    def _edges_of(self, key: _Key) -> Edges:
        if key not in self._edges:
            query = "SELECT edges FROM {position} WHERE (run, epoch, part) = (%s, %s, %s)"
            self._edges[key] = tuple(edge for row in self._rows(query, *key) for edge in row[0])
        return self._edges[key]

    def take(self, ids: RecordRange) -> list[Span]:
        """Add the records to the position. Returns those that were not in it."""
        key, union = (ids.run, ids.epoch, ids.part), (_ALL_RUNS, ids.epoch, ids.part)
        new = absent(self._edges_of(union), ids.start, ids.stop)
        if ids.run and new != [(ids.start, ids.stop)]:
            # A restored gateway uses `seq`s again, under another run. A record that came without
            # a run may be of any.
            had = self._edges_of(key)
            for span in spans_of(self._edges_of(("", ids.epoch, ids.part))):
                had = with_span(had, *span)
            new = absent(had, ids.start, ids.stop)
        for span in new:
            for changed in key, union:
                self._edges[changed] = with_span(self._edges_of(changed), *span)
                self._changed.add(changed)
        return new

    def save(self) -> None:
        """Call after the rows have been added."""
        upsert = self.statement(
            "INSERT INTO {position} VALUES (%s, %s, %s, %s::bigint[]) "
            "ON CONFLICT (run, epoch, part) DO UPDATE SET edges = excluded.edges"
        )
        rows = [(*key, list(self._edges[key])) for key in self._changed]
        self._connection.cursor().executemany(upsert, rows)
        # A row with a time far ahead would stay the newest, whatever was lost after it.
        newest = "SELECT max(time) FROM {readings} WHERE time < now() + interval '1 hour'"
        self._rows("UPDATE {store} SET newest = (" + newest + ")")
        self._changed.clear()

    def position(self, forks: Sequence[str]) -> Position:
        """An epoch that has a fork is read run by run, and any other as the union."""
        found = SeqSet()
        forked = [split_alias(alias)[0] for alias in forks]
        query = """SELECT run, epoch, part, edges FROM {position}
            WHERE (run = %s) != (epoch = ANY(%s::text[]))"""
        for run, epoch, part, edges in self._rows(query, _ALL_RUNS, forked):
            for span in spans_of(edges):
                found.add(listed_epoch(epoch, run, forks), part, *span)
        return Position(found, forks=forks)
