"""Reads a receiver's report of its position, which _receiver/reporter.py writes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from hyperweir._config.sections import check_parts
from hyperweir._protocol.compat import load_report, pairs_in
from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.past import Past
from hyperweir._protocol.stores import PositionPage, Reminder, read_ids

_MAX_PROBLEM_CHARACTERS = 400  # of a receiver's own words, which go into `stats`
ROOM_KEYS = "free_bytes", "disk_bytes", "days_left"  # of the disk that its store is on


def _number(value: Any) -> int | None:
    return None if value is None else int(value)


class Ack(NamedTuple):
    """The receiver has these records for good."""

    records: RecordRange
    batch: int  # as their message gave it


class Report:
    """A receiver's report, as one gateway reads it."""

    def __init__(self, payload: bytes, gateway: str) -> None:
        """Raises ValueError, TypeError, LookupError or AttributeError over what is not one."""
        fields, tables = load_report(payload)
        ours = fields["gateways"].get(gateway) or {}
        self.parts = None if fields["parts"] is None else check_parts(fields["parts"])
        self.problem = str(fields.get("problem") or "")[:_MAX_PROBLEM_CHARACTERS]
        self.epoch = str(ours.get("epoch", ""))
        self.missing = int(ours.get("missing", 0))
        self.is_exact = "receipts" in fields  # release 0.1.0 shows no holes
        self.acks = [
            Ack(RecordRange(gateway, str(epoch), str(run), *map(int, numbers)), int(batch))
            for epoch, run, batch, *numbers in fields.get("receipts", ())
        ]
        self.stores = read_ids(fields.get("stores", {}))
        self.process = str(fields.get("process", ""))[:32]  # tells apart two with one store's id
        self.position = PositionPage.read(fields) if "position" in fields else None
        reminder = Reminder.read(fields["reminder"]) if "reminder" in fields else None
        self.reminder = reminder if reminder and reminder.gateway == gateway else None
        self.past = Past.read(fields["past"]) if fields.get("past") else None  # of the reminder
        # The runs of this gateway whose word on the stores the receiver has kept.
        self.remembered_runs = set(map(str, fields.get("remembers", {}).get(gateway, ())))
        self.newest_us = int(fields.get("newest", -1))  # no record in its folder is later
        self.set_aside = int(fields.get("set_aside") or 0)  # records that a sink has refused
        self.set_aside_in = str(fields.get("set_aside_in") or "")[:_MAX_PROBLEM_CHARACTERS]
        self.alert = str(fields.get("alert") or "")[:_MAX_PROBLEM_CHARACTERS]
        self.version = str(fields.get("version") or "")[:32] or None
        self.room = {key: _number(fields.get(key)) for key in ROOM_KEYS}
        self.is_last = bool(fields.get("last"))  # it is stopping
        self._next = tables[ours["next"]] if "next" in ours else memoryview(b"")

    def reached(self) -> Iterator[tuple[int, int]]:
        """Parts, each with the `seq` after the highest that has come in `epoch`."""
        return pairs_in(self._next)
