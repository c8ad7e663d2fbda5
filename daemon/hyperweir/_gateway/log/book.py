"""The stored form of the ack table: a line of JSON, and then the arrays that it lists."""

import json
from array import array
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from hyperweir._gateway.log.known_store import KnownStore
from hyperweir._gateway.log.losses import Loss, Losses
from hyperweir._gateway.log.offsets import Offsets
from hyperweir._gateway.log.store_register import StoreRegister
from hyperweir._protocol.seqs import SeqSet


@dataclass
class Book:
    """All that an ack table keeps across a restart."""

    offsets: dict[str, Offsets] = field(default_factory=dict)  # by receiver
    ends: dict[str, "array[int]"] = field(default_factory=dict)  # next `seq`s, oldest epoch first
    losses: Losses = field(default_factory=Losses)
    stores: StoreRegister = field(default_factory=StoreRegister)
    edition: int = 0  # counts the times that it was packed

    @classmethod
    def latest(cls, copies: Iterable[bytes], last: int) -> "Book":
        """Of those copies that are not ahead of the spool, whose last batch is `last`."""
        heads = [(json.loads(copy[: copy.index(b"\n")]), copy) for copy in copies if copy]
        fitting = [(head, copy) for head, copy in heads if head["last"] <= last]
        return _read(*max(fitting, key=lambda pair: pair[0]["edition"])) if fitting else cls()

    def pack(self, last: int) -> bytes:
        self.edition += 1
        ends = self.ends if self.offsets else {}
        head = {
            "edition": self.edition,
            "last": last,
            "losses": {name: asdict(loss) for name, loss in self.losses.counts.items()},
            "given_up": {name: seqs.pack() for name, seqs in self.losses.given_up.items()},
            "stores": {
                name: {kind: store.saved() for kind, store in kinds.items()}
                for name, kinds in self.stores.by_name.items()
            },
            "retired": self.stores.retired,
            "forks": self.stores.forks,
            "notices": self.stores.notices.pack(),
            "ends": {epoch: len(seqs) for epoch, seqs in ends.items()},
            "accounts": {
                name: {
                    "parts": len(offsets.parts),
                    "binding": offsets.holds_spool,
                    "cursor": offsets.cursor,
                    "drained": offsets.is_relieved,
                    "floors": list(offsets.floors),
                    "islands": [[*key, edges] for key, edges in offsets.above_floor.items()],
                }
                for name, offsets in self.offsets.items()
            },
        }
        arrays = [
            array for kept in self.offsets.values() for array in (kept.parts, *kept.floors.values())
        ]
        return b"".join([json.dumps(head).encode(), b"\n", *ends.values(), *arrays])


def _read(head: dict[str, Any], copy: bytes) -> Book:
    at = copy.index(b"\n") + 1

    def numbers(kind: str, count: int) -> "array[int]":
        nonlocal at
        found = array(kind)
        end = at + found.itemsize * count
        found.frombytes(copy[at:end])
        at = end
        return found

    book = Book(edition=head["edition"])
    book.losses.counts = {name: Loss(**loss) for name, loss in head["losses"].items()}
    for name, text in head.get("given_up", {}).items():
        book.losses.given_up[name] = SeqSet.unpack(text)
    book.stores.by_name = {
        name: {kind: KnownStore.restored(store) for kind, store in kinds.items()}
        for name, kinds in head.get("stores", {}).items()
    }
    book.stores.retired = head.get("retired", [])
    book.stores.forks = head.get("forks", [])
    book.stores.notices = SeqSet.unpack(head.get("notices", ""))
    book.ends = {epoch: numbers("Q", count) for epoch, count in head["ends"].items()}
    for name, entry in head["accounts"].items():
        offsets = Offsets(numbers("H", entry["parts"]), entry["binding"], entry["cursor"])
        offsets.floors = {epoch: numbers("Q", entry["parts"]) for epoch in entry["floors"]}
        offsets.above_floor = {(epoch, part): (*edges,) for epoch, part, edges in entry["islands"]}
        offsets.is_relieved = entry["drained"]
        book.offsets[name] = offsets
    return book
