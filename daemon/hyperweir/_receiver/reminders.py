"""A receiver's copy of what the gateways know each store to have acked.

A gateway and a store may die together, as they do on one board. The new gateway would then take
the blank store for a whole one. So the other receivers remind it of what that store once had.
"""

import json
import logging
import math
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from hyperweir._errors import ODD_MESSAGE
from hyperweir._files import replacing
from hyperweir._mqtt.link import Clock
from hyperweir._protocol.past import Past
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import FOLDER, Reminder

log = logging.getLogger(__name__)

_FILE_NAME = "reminders"
_VERSION = 1
_SAVE_S = 60.0  # between saves, to spare the card; a stale copy only gives too low a count
_MAX_COPIES = 256  # so that strangers cannot fill our memory
_MAX_TRIES = 10  # a gateway keeps only so many epochs, so it may never list all that it is told

_Key = tuple[str, str, str]  # the gateway, the receiver, and the kind of store


@dataclass
class _Copy:
    """What one run of a gateway last said of one store."""

    run: str
    reminder: Reminder
    past: Past | None  # None from release 0.5.0
    tries: int = 0

    def is_forgotten_in(self, store: dict[str, Any], past: Past | None) -> bool:
        if past and self.past and past.lacks(self.past):  # new records may have the same `seq`s
            return bool(store["reminded_of"] != self.past.latest_run)
        return bool(SeqSet.unpack(self.reminder.acked) - SeqSet.unpack(store["acked"]))


class Reminders:
    """A copy is replaced only by the run that it is from, or by a later one that knows as much."""

    def __init__(self, folder: str, clock: Clock) -> None:
        self._path = os.path.join(folder, _FILE_NAME)
        self._clock = clock
        self._copies: dict[_Key, _Copy] = {}
        self._due: set[_Key] = set()
        try:
            self._load()
        except FileNotFoundError:
            pass
        except (OSError, *ODD_MESSAGE):
            log.warning("%s cannot be read, and is made anew", self._path)
            self._copies = {}
        self._has_changed = False  # since the last save
        self._saved_at = -math.inf

    def _load(self) -> None:
        with open(self._path, "rb") as file:
            saved = json.load(file)
        if saved["v"] != _VERSION:
            raise ValueError
        for run, *fields in saved["copies"]:
            reminder = Reminder.read(fields)
            past = saved.get("pasts", {}).get(run)
            self._copies[reminder[:3]] = _Copy(str(run), reminder, past and Past.read(past))

    def _saved(self) -> dict[str, Any]:
        copies = self._copies.values()
        return {
            "v": _VERSION,
            "copies": [(copy.run, *copy.reminder) for copy in copies],
            "pasts": {copy.run: copy.past for copy in copies},
        }

    def hear(self, stats: dict[str, Any]) -> bool:
        """Take in live stats. True if their gateway has forgotten something."""
        gateway = str(stats["node"])
        run = str(stats["run"])
        past = Past.read(stats["past"]) if "past" in stats else None
        before = self._saved()
        listed = {
            (gateway, name, kind): store
            for name, told in stats["receivers"].items()
            for kind, store in told.get("stores", {}).items()
        }
        for key, copy in list(self._copies.items()):
            if key[0] != gateway or key in listed:
                continue
            is_retired = copy.run == run or [*key[1:]] in stats.get("retired", ())
            if is_retired or copy.tries >= _MAX_TRIES:
                del self._copies[key]
            else:
                self._due.add(key)
        for key, store in listed.items():
            kept = self._copies.get(key)
            is_earlier = kept and kept.run != run and kept.tries < _MAX_TRIES
            if kept and is_earlier and kept.is_forgotten_in(store, past):
                self._due.add(key)
            elif kept or len(self._copies) < _MAX_COPIES:
                owed = store["acked"]
                if expired := store.get("expired"):
                    owed = (SeqSet.unpack(owed) - SeqSet.unpack(expired)).pack()
                fields = *key, owed, store["accepted"], store["newest_us"]
                self._copies[key] = _Copy(run, Reminder.read(fields), past)
                self._due.discard(key)
        self._has_changed |= self._saved() != before
        return bool(self._due)

    def folders(self) -> list[tuple[str, str]]:
        """Each gateway with each receiver that has stored records for it."""
        copies = self._copies.items()
        return [key[:2] for key, copy in copies if key[2] == FOLDER and copy.reminder.acked]

    def runs(self) -> dict[str, list[str]]:
        """By gateway, the runs that the copies are from."""
        found: dict[str, set[str]] = {}
        for (gateway, _, _), copy in self._copies.items():
            found.setdefault(gateway, set()).add(copy.run)
        return {gateway: sorted(runs) for gateway, runs in found.items()}

    def past_of(self, reminder: Reminder) -> Past | None:
        return self._copies[reminder[:3]].past

    def take_due(self) -> list[Reminder]:
        """For the next report."""
        due = [self._copies[key] for key in sorted(self._due & self._copies.keys())]
        self._due.clear()
        for copy in due:
            copy.tries += 1
        return [copy.reminder for copy in due]

    def save(self, is_last: bool = False) -> None:
        """Call often. A full disk only puts it off."""
        if self._has_changed and (is_last or self._clock() >= self._saved_at + _SAVE_S):
            self._saved_at = self._clock()
            with suppress(OSError):
                with replacing(self._path, durable=True, draft=".tmp") as file:
                    file.write(json.dumps(self._saved()).encode())
                self._has_changed = False
