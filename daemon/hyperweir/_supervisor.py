"""systemd, when the daemon runs under it: readiness, status, the watchdog and the journal."""

import logging
import os
import sys
import time

from hyperweir._errors import ConfigError


class Supervisor:
    """Talks to systemd. Without systemd, it does nothing."""

    def __init__(self, notifies: bool = True) -> None:
        self._notify = None
        self._ready = False
        self._status = ""
        self._fed_at = 0.0
        self.watching = "NOTIFY_SOCKET" in os.environ and "WATCHDOG_USEC" in os.environ
        self.feed_every_s = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6 / 4 or 10.0
        if notifies and "NOTIFY_SOCKET" in os.environ:
            try:
                from systemd.daemon import notify
            except ImportError:
                raise ConfigError(
                    "running under systemd needs systemd-python: install python3-systemd, "
                    "or hyperweir with its `systemd` extra"
                ) from None
            self._notify = notify

    def _send(self, message: str) -> None:
        if self._notify:
            try:
                self._notify(message)
            except OSError as error:
                logging.getLogger(__name__).debug("cannot notify systemd: %s", error)

    def ready(self) -> None:
        self._ready = True
        self._send("READY=1")

    def stopping(self) -> None:
        self._ready = False
        self._send("STOPPING=1")

    def status(self, text: str) -> None:
        if text != self._status:
            self._status = text
            self._send("STATUS=" + " ".join(text.split()))

    def progress(self) -> None:
        """Feed the watchdog; while starting or stopping, ask for more time too."""
        if (now := time.monotonic()) - self._fed_at >= self.feed_every_s:
            self._fed_at = now
            self._send("WATCHDOG=1" if self._ready else "WATCHDOG=1\nEXTEND_TIMEOUT_USEC=120000000")

    def log_handler(self) -> logging.Handler:
        stream = os.fstat(sys.stderr.fileno())
        if self._notify and os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}":
            from systemd.journal import JournalHandler

            journal: logging.Handler = JournalHandler(SYSLOG_IDENTIFIER="hyperweir")
            return journal
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        return handler
