"""The sinks on other servers: PostgreSQL, InfluxDB, and the broker of `republish`.

Each is imported only when it is used, since a module that is not loaded takes no RAM.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Protocol

from hyperweir._config.receiver import ReceiverSettings
from hyperweir._errors import OptionError
from hyperweir._files import read_secret
from hyperweir._mqtt.connection import Outside, make_link
from hyperweir._protocol.past import with_forks
from hyperweir._protocol.stores import POSTGRES, UNKNOWN_ID, Position
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.sinks.database import DatabaseSink
from hyperweir._receiver.sinks.republish import Republisher
from hyperweir._receiver.sinks.set_aside import SetAside

_MAX_STATS_BYTES = 256 << 10  # the largest message that the other broker may send us


class RemoteSink(Protocol):
    """Takes records in its own time. No method blocks."""

    @property
    def problem(self) -> str:
        """Why it takes no records now; else empty."""

    def is_through(self, batches: Sequence[Incoming]) -> bool:
        """Call with the same batches until each record is taken for good, or is set aside."""

    def turn(self) -> None: ...

    def watched(self) -> list[tuple[int, int]]: ...

    def sleep_s(self) -> float: ...

    def close(self) -> None: ...


def check_databases(settings: ReceiverSettings) -> None:
    """All that can be known without a server."""
    if settings.postgres:
        try:
            from hyperweir._receiver.sinks.postgres import read_connection
        except ImportError:
            remedy = "`apt install python3-psycopg`, or `pip install 'psycopg[binary]'`"
            raise OptionError("postgres", f"needs psycopg 3: {remedy}") from None
        read_connection(settings)
    read_secret("postgres_password_file", settings.postgres_password_file)
    read_secret("influx_token_file", settings.influx_token_file)


class RemoteSinks:
    """Gives the same batches to all of them, side by side."""

    def __init__(self, settings: ReceiverSettings, prefix: str, outside: Outside) -> None:
        check_databases(settings)
        self.set_aside = SetAside(settings.state_file, settings.name)
        self.republisher = self._postgres = None
        self._sinks: list[RemoteSink] = []
        self._waiting: list[RemoteSink] | None = None  # that do not have the batches in hand
        if broker := settings.republish_broker():
            link = make_link(broker, "republish", None, outside, _MAX_STATS_BYTES)
            self.republisher = Republisher(
                link, prefix, settings.republish_prefix, self.set_aside, outside.clock
            )
            self._sinks.append(self.republisher)
        if settings.postgres:
            from hyperweir._receiver.sinks.postgres import Postgres

            self._postgres = Postgres(settings, self.set_aside)
            self._sinks.append(DatabaseSink(self._postgres))
        if settings.influx:
            from hyperweir._receiver.sinks.influx import Influx

            influx = Influx(settings.influx, settings.influx_token_file, self.set_aside)
            self._sinks.append(DatabaseSink(influx))

    def __bool__(self) -> bool:
        return bool(self._sinks)

    @property
    def problem(self) -> str:
        return "; ".join(filter(None, (sink.problem for sink in self._sinks)))

    @property
    def wants_copies(self) -> bool:
        """PostgreSQL goes by its own position, and may lack what the receiver has had."""
        return self._postgres is not None

    def store_ids(self) -> dict[str, str]:
        return {POSTGRES: self._postgres.id} if self._postgres else {}

    def learn_forks(self, forks: Iterable[str]) -> None:
        if self._postgres:
            self._postgres.forks = with_forks(self._postgres.forks, forks)

    def positions(self) -> dict[str, Position]:
        postgres = self._postgres
        return {POSTGRES: postgres.position} if postgres and postgres.id != UNKNOWN_ID else {}

    def is_through(self, batches: Sequence[Incoming]) -> bool:
        """Once it is true, it stays so until `next_batches`."""
        waiting = self._sinks if self._waiting is None else self._waiting
        self._waiting = [sink for sink in waiting if not sink.is_through(batches)]
        return not self._waiting

    def next_batches(self) -> None:
        self._waiting = None

    def turn(self) -> None:
        for sink in self._sinks:
            sink.turn()

    def watched(self) -> list[tuple[int, int]]:
        return [pair for sink in self._sinks for pair in sink.watched()]

    def sleep_s(self) -> float:
        return min((sink.sleep_s() for sink in self._sinks), default=math.inf)

    def close(self) -> None:
        for sink in self._sinks:
            sink.close()
