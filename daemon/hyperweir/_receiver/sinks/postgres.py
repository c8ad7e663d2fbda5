"""Writes records to a table in PostgreSQL, each once."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from hyperweir._config.receiver import ReceiverSettings
from hyperweir._errors import OptionError
from hyperweir._files import read_secret
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import UNKNOWN_ID, Position
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.sinks.database import Unavailable, middle_of, one_line
from hyperweir._receiver.sinks.postgres_position import PositionTables
from hyperweir._receiver.sinks.set_aside import SetAside
from hyperweir_core.lines.rows import COLUMNS, as_rows

# So that a server that has vanished from the network is noticed within a minute.
_DEFAULTS = {
    "connect_timeout": 10,
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
    "tcp_user_timeout": 60_000,
    "application_name": "hyperweir",
    "target_session_attrs": "read-write",  # of several hosts, the one that is no standby
}
_PLACE = "host", "port", "dbname"
# These last for one transaction, so they reach no other client of a connection pool.
# A commit is an ack, so it must be on disk, whatever the server's default is.
# A receiver that lost its power must not hold the lock against its own next start.
_SETTINGS = """
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') = 'off';
    SET LOCAL idle_in_transaction_session_timeout = '60s';
    SET LOCAL tcp_keepalives_idle = 30;
    SET LOCAL tcp_keepalives_interval = 10;
    SET LOCAL tcp_keepalives_count = 3;
    SET LOCAL lock_timeout = '15s'
"""


def read_connection(settings: ReceiverSettings) -> dict[str, Any]:
    try:
        login = conninfo_to_dict(settings.postgres or "")
    except psycopg.Error:  # its text may hold the password
        raise OptionError("postgres", "is not a URL or a string that libpq can read") from None
    # libpq would take a piece of the password for one of these, and they are shown.
    if "://" in str(settings.postgres) and any("@" in str(login.get(key)) for key in _PLACE):
        raise OptionError("postgres", "write / and @ in its password as %2F and %40")
    return login


def _may_be_the_rows_fault(error: psycopg.Error) -> bool:
    """Bad data, a value too large for an index, or a constraint of the user's own."""
    kind = (error.sqlstate or "")[:2]
    is_constraint = bool(error.diag.constraint_name or error.diag.column_name in COLUMNS)
    return kind in ("22", "54") or (kind == "23" and is_constraint)


def _blame_the_table(
    connection: psycopg.Connection[Any], tables: PositionTables, error: psycopg.Error
) -> None:
    """Raises `error` if the table refuses even a row that it has, or has never met a good one."""
    if isinstance(error, psycopg.errors.UniqueViolation | psycopg.errors.ExclusionViolation):
        return  # any copy of a row would be refused so
    columns = ", ".join(COLUMNS)
    newest = f"SELECT {columns} FROM {{readings}} ORDER BY time DESC LIMIT 1"
    try:
        with connection.transaction(force_rollback=True):
            insert = tables.statement(f"INSERT INTO {{readings}} ({columns}) {newest}")
            is_empty = not connection.execute(insert).rowcount
    except psycopg.Error as other:
        is_same = other.diag.constraint_name == error.diag.constraint_name
        if is_same and other.sqlstate == error.sqlstate:
            raise error from None
    else:
        if is_empty and isinstance(error, psycopg.IntegrityError):
            raise error


class Postgres:
    """Rows and the position are committed together, and the position decides what is new.

    So it does not matter whether a commit went through before a connection was lost.
    `id`, `position` and `forks` are replaced and never changed, since two threads use them.
    """

    def __init__(self, settings: ReceiverSettings, set_aside: SetAside) -> None:
        self._login = read_connection(settings)
        place = (self._login.get(key) for key in _PLACE)
        self.title = f"PostgreSQL ({' '.join(map(str, filter(None, place))) or 'local'})"
        self.id = UNKNOWN_ID
        self.position = Position(SeqSet())
        self.forks: list[str] = []
        self._settings = settings
        self._set_aside = set_aside
        self._open: tuple[psycopg.Connection[Any], PositionTables] | None = None
        self._password: str | None = None

    def write(self, batches: Sequence[Incoming]) -> None:
        with self._transaction() as (connection, tables):
            lines = b"".join(
                batch.readings_between(*span)
                for batch in batches
                for span in tables.take(batch.ids)
            )
            refused = []
            if lines:
                connection.execute("SET CONSTRAINTS ALL IMMEDIATE")  # so that a row can be blamed
                refused = self._copy(connection, tables, lines)
            if refused and len(refused) == lines.count(b"\n"):
                _blame_the_table(connection, tables, refused[0][0])
            tables.save()
            for error, line in refused:
                self._set_aside.add("postgres", self._describe(error), line)

    def check(self) -> None:
        with self._transaction():
            pass

    def close(self) -> None:
        if self._open:
            self._open[0].close()
            self._open = None

    def _connect(self) -> tuple[psycopg.Connection[Any], PositionTables]:
        self._password = read_secret(
            "postgres_password_file", self._settings.postgres_password_file
        )
        login = {**_DEFAULTS, **self._login, "client_encoding": "UTF8"}
        login |= {"password": self._password} if self._password else {}
        # PgBouncer may give each transaction another session, which has no prepared statements.
        connection = psycopg.connect(autocommit=True, prepare_threshold=None, **login)
        # Each statement must see what another receiver has committed while we waited for the lock.
        connection.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
        tables = PositionTables(connection, self._settings.postgres_table)
        self._open = connection, tables
        if (encoding := connection.info.parameter_status("server_encoding")) != "UTF8":
            raise Unavailable(
                f"its encoding is {encoding}, which cannot hold every record; move to a database "
                "made with `createdb --encoding UTF8 --template template0`"
            )
        with connection.transaction():
            connection.execute(_SETTINGS)
            tables.prepare()
        return self._open

    @contextmanager
    def _transaction(self) -> Iterator[tuple[psycopg.Connection[Any], PositionTables]]:
        try:
            connection, tables = self._open or self._connect()
            with connection.transaction():
                connection.execute(_SETTINGS)
                store_id = tables.lock()
                yield connection, tables
                position = tables.position(self.forks)
            self.position = position
            self.id = store_id
        except psycopg.Error as error:
            if isinstance(error, psycopg.errors.LockNotAvailable) and self._open:
                with suppress(psycopg.Error):
                    self._open[1].end_cut_off_sessions()
            self.close()
            raise Unavailable(self._describe(error)) from None
        except BaseException:
            self.close()
            raise

    def _copy(
        self, connection: psycopg.Connection[Any], tables: PositionTables, lines: bytes
    ) -> list[tuple[psycopg.Error, bytes]]:
        """Returns the refused lines. A refused COPY is halved until those are found."""
        statement = tables.statement(f"COPY {{readings}} ({', '.join(COLUMNS)}) FROM STDIN")
        try:
            with connection.transaction(), connection.cursor().copy(statement) as copy:
                copy.write(as_rows(lines, time.time_ns() // 1000))
            return []
        except psycopg.Error as error:
            if not _may_be_the_rows_fault(error):
                raise
            if not (cut := middle_of(lines)):
                return [(error.with_traceback(None), lines)]
        first_half = self._copy(connection, tables, lines[:cut])
        return first_half + self._copy(connection, tables, lines[cut:])

    def _describe(self, error: psycopg.Error) -> str:
        text = error.diag.message_primary or str(error)
        return one_line(text, [self._password, self._login.get("password")])
