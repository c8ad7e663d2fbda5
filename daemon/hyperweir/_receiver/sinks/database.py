"""Runs a database's blocking client in a thread, so that the receiver's loop never waits."""

import logging
import math
import os
import select
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from hyperweir._errors import OptionError
from hyperweir._receiver.batch import Incoming

log = logging.getLogger(__name__)

_CHECK_S = 5.0  # between looks at an idle database; as often as a receiver reports
_MIN_BACKOFF_S = 0.5  # a server that restarts is often back by then
_MAX_BACKOFF_S = 10.0  # so that a mended one is soon used again
_SLOW_S = 10.0  # a write that takes longer is reported; on a working card it takes far less
_CLOSING_S = 1.0  # for a write that is under way; one that is cut off is sent again


class Unavailable(Exception):
    """The database takes nothing now, through no fault of a record. The text holds no secret."""

    def __init__(self, cause: str, wait_s: float = 0.0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s  # that the server has asked for


class Database(Protocol):
    """A blocking client. After Unavailable, each method can be called again."""

    title: str  # for messages; it holds no secret

    def write(self, batches: Sequence[Incoming]) -> None:
        """When it returns, each record is in the database for good, or is set aside."""

    def check(self) -> None:
        """Called while there is nothing to write."""

    def close(self) -> None: ...


class DatabaseSink:
    """Hands one group of batches at a time to the thread, which tries until they are written."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._changed = threading.Condition()
        self._batches: Sequence[Incoming] | None = None  # that the thread has yet to write
        self._is_waiting = False  # for the batches that were last handed over
        self._is_closed = False
        self._cause = ""  # of the last failure, until a success
        self._busy_since = math.inf
        self._bug: BaseException | None = None
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._thread = threading.Thread(target=self._run, name="database", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str:
        is_slow = time.monotonic() - self._busy_since > _SLOW_S
        cause = f"it has not answered for {_SLOW_S:.0f} s" if is_slow else self._cause
        return cause and f"it cannot write to {self._database.title}: {cause}"

    def watched(self) -> list[tuple[int, int]]:
        return [(self._wakeup, select.POLLIN)]

    def sleep_s(self) -> float:
        return math.inf

    def turn(self) -> None:
        with suppress(BlockingIOError):
            os.eventfd_read(self._wakeup)
        if self._bug:
            raise self._bug

    def is_through(self, batches: Sequence[Incoming]) -> bool:
        with self._changed:
            if not self._is_waiting:
                self._batches = batches
                self._changed.notify()
            self._is_waiting = self._batches is not None
            return not self._is_waiting

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()
            os.close(self._wakeup)
        self._thread.join(_CLOSING_S)

    def _run(self) -> None:
        backoff_s = _MIN_BACKOFF_S
        try:
            while not self._is_closed:
                asked_s = self._attempt()
                with self._changed:
                    if not self._is_closed:
                        os.eventfd_write(self._wakeup, 1)
                    if self._cause:
                        self._changed.wait_for(lambda: self._is_closed, max(asked_s, backoff_s))
                    else:
                        self._changed.wait_for(lambda: self._is_closed or self._batches, _CHECK_S)
                backoff_s = min(2 * backoff_s, _MAX_BACKOFF_S) if self._cause else _MIN_BACKOFF_S
        except BaseException as error:
            self._bug = error
        finally:
            self._database.close()

    def _attempt(self) -> float:
        """Returns how long the server wants to be left alone."""
        self._busy_since = time.monotonic()
        try:
            if batches := self._batches:
                self._database.write(batches)
                self._batches = None
            else:
                self._database.check()
        except (Unavailable, OptionError, OSError) as error:
            if str(error) != self._cause:
                log.error("cannot write to %s: %s; records wait", self._database.title, error)
            self._cause = str(error)
            return error.wait_s if isinstance(error, Unavailable) else 0.0
        finally:
            self._busy_since = math.inf
        if self._cause:
            log.warning("%s takes records again", self._database.title)
        self._cause = ""
        return 0.0


def one_line(text: str, secrets: Sequence[str | None]) -> str:
    """What a server or its library has said, made fit for a log and for `status`."""
    for secret in filter(None, secrets):
        text = text.replace(secret, "***")
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))[:200]


def middle_of(lines: bytes) -> int:
    """Where a line near the middle begins, or 0 if there is only one."""
    return lines.find(b"\n", len(lines) // 2, -1) + 1 or lines.rfind(b"\n", 0, -1) + 1
