"""The small records that make the spool's batches a stream: the ledger and the mark."""

import json
import os
import struct
import zlib
from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

from hyperweir._gateway.log.spool import SALVAGED, Batch, Spool

KEYS = ("ledger", "seqs", "loads", "subscriptions", "session", "book")
_MAX_RUNS = 64  # that are remembered, as the ledger is written whole


def new_epoch() -> str:
    return os.urandom(6).hex()


@dataclass
class Ledger:
    """The counters as they stood after batch `upto`. Kept in the spool."""

    epoch: str = field(default_factory=new_epoch)
    upto: int = 0
    sent: int = 0
    accepted: int = 0
    stamp_ms: int = 0
    learn_after: int = 0  # earlier batches belong to a core that is gone
    # The runs, oldest first, each with its last batch. Up to the batch `runs_after` they are no
    # longer listed.
    runs: dict[str, int] = field(default_factory=dict)
    runs_after: int = 0
    first_epochs: dict[str, str] = field(default_factory=dict)  # by run
    places_after: int = 0  # the vertices' places up to this batch are forgotten
    seqs: "array[int]" = field(default_factory=lambda: array("Q"))
    loads: "array[int]" = field(default_factory=lambda: array("Q"))

    @classmethod
    def read(cls, spool: Spool) -> "Ledger | None":
        text, seqs, loads = map(spool.get, KEYS[:3])
        if text is None or seqs is None or loads is None:
            return None
        fields = json.loads(text)
        fields.setdefault("runs_after", fields["upto"])
        return cls(**fields, seqs=array("Q", seqs), loads=array("Q", loads))

    def note_run(self, batch: Batch) -> None:
        epoch, run, _ = batch.origin
        self.runs[run] = batch.id
        self.first_epochs.setdefault(run, epoch)
        if len(self.runs) > _MAX_RUNS:
            oldest = next(iter(self.runs))
            self.runs_after = self.runs.pop(oldest)
            self.first_epochs.pop(oldest, None)

    def forget_places(self) -> None:
        self.places_after = max(self.runs.values(), default=self.runs_after)

    def history(self, current_run: str) -> dict[str, object]:
        """The runs that led to the present places. Receivers drop the places of any other."""
        runs = {run: last for run, last in self.runs.items() if last > self.places_after}
        after = self.runs_after if self.runs_after > self.places_after else 0
        return {"after": after, "runs": {**runs, current_run: None}}

    def write(self, spool: Spool, ack_table: bytes) -> None:
        fields = {key: value for key, value in vars(self).items() if key not in KEYS}
        text = json.dumps(fields).encode()
        seqs = self.seqs.tobytes().rstrip(b"\0").ljust(8 * len(self.loads), b"\0")
        seqs += bytes(-len(seqs) % 8)
        loads = self.loads.tobytes()
        spool.put({"ledger": text, "seqs": seqs, "loads": loads, "book": ack_table, SALVAGED: b""})


class Mark(NamedTuple):
    """Written after each commit and never synced, so it can only lag behind the truth.

    A spool that ends before `last` has lost batches, which SQLite itself would not say.
    A `sent` that lags costs duplicates, where syncing it would double the writes.
    """

    last: int = 0
    sent: int = 0

    @classmethod
    def unpack(cls, data: bytes) -> "Mark":
        if len(data) >= 20 and zlib.crc32(data[:16]) == int.from_bytes(data[16:20], "little"):
            return cls(*struct.unpack("<2Q", data[:16]))
        return cls()

    def pack(self) -> bytes:
        data = struct.pack("<2Q", *self)
        return data + zlib.crc32(data).to_bytes(4, "little")
