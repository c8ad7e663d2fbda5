"""The receivers' accounts: who is owed which records, and what was given up.

A confirmation that is forgotten costs only a record sent twice. So the book is synced just
before batches are deleted or its receivers change, and kept in an unsynced file in between.
"""

import json
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from hyperweir._gateway.log.inventory import Survey
from hyperweir._gateway.log.offsets import Account, zeros
from hyperweir._gateway.log.spool import Row
from hyperweir_core.stream.packing import Packer

_NO_BATCH = 1 << 62  # later than any


@dataclass
class Loss:
    lost: int = 0  # records that were given up, ever
    accepted: int = 0  # of those, by the operator
    missing_accepted: int = 0  # likewise, of the gaps that the receiver itself reports


class Book:
    def __init__(self, epoch: str, seqs: "array[int]", copies: Iterable[bytes], last: int) -> None:
        """`seqs` are the live counters of `epoch`. The latest of `copies` that fits is read."""
        self.accounts: dict[str, Account] = {}
        self.losses: dict[str, Loss] = {}
        self.ends: dict[str, array[int]] = {}  # the next `seq`s of each epoch, the oldest first
        self.must_sync = False
        self.inherited_from: dict[str, list[str]] = {}  # by heir, in the order of its parts
        self._edition = 0
        self._last_of_run: dict[tuple[str, str], int] = {}
        heads = [(json.loads(copy[: copy.index(b"\n")]), copy) for copy in copies if copy]
        if fitting := [(head, copy) for head, copy in heads if head["last"] <= last]:
            self._load(*max(fitting, key=lambda pair: pair[0]["edition"]))
        self.ends.pop(epoch, None)
        self.ends[epoch], self._epoch, self._turned_at = seqs, epoch, last

    def _load(self, saved: dict[str, Any], copy: bytes) -> None:
        at = copy.index(b"\n") + 1

        def numbers(kind: str, count: int) -> "array[int]":
            nonlocal at
            found = array(kind)
            found.frombytes(copy[at : (at := at + found.itemsize * count)])
            return found

        self._edition = saved["edition"]
        self.losses = {name: Loss(**loss) for name, loss in saved["losses"].items()}
        self.ends = {epoch: numbers("Q", count) for epoch, count in saved["ends"].items()}
        for name, own in saved["accounts"].items():
            account = Account(numbers("H", own["parts"]), own["binding"], own["cursor"])
            account.floors = {epoch: numbers("Q", own["parts"]) for epoch in own["floors"]}
            account.islands = {(epoch, part): (*edges,) for epoch, part, edges in own["islands"]}
            account.drained, self.accounts[name] = own["drained"], account

    def pack(self, last: int) -> bytes:
        """A line of JSON, and then the arrays that it lists."""
        self._edition += 1
        ends = self.ends if self.accounts else {}
        head = {
            "edition": self._edition,
            "last": last,
            "losses": {name: asdict(loss) for name, loss in self.losses.items()},
            "ends": {epoch: len(seqs) for epoch, seqs in ends.items()},
            "accounts": {
                name: {
                    "parts": len(account.parts),
                    "binding": account.binding,
                    "cursor": account.cursor,
                    "drained": account.drained,
                    "floors": list(account.floors),
                    "islands": [[*key, edges] for key, edges in account.islands.items()],
                }
                for name, account in self.accounts.items()
            },
        }
        own = [array for a in self.accounts.values() for array in (a.parts, *a.floors.values())]
        return b"".join([json.dumps(head).encode(), b"\n", *ends.values(), *own])

    @property
    def cursor(self) -> int:
        """No receiver is owed anything up to this batch."""
        return min((a.cursor for a in self.accounts.values() if a.binding), default=_NO_BATCH)

    def loss(self, name: str) -> Loss:
        return self.losses.setdefault(name, Loss())

    def turn_page(self, epoch: str, last: int) -> None:
        """Call just before the live counters start again for a new `epoch`."""
        live = self.ends[self._epoch]
        self.ends[self._epoch], self.ends[epoch] = live[:], live
        self._epoch, self._turned_at = epoch, last

    def forget_settled_epochs(self) -> None:
        accounts = self.accounts.values()
        if len(self.ends) > 1 and all(
            account.cursor >= self._turned_at for account in accounts if account.parts
        ):
            self.ends = {self._epoch: self.ends[self._epoch]}
            for account in accounts:
                account.floors = {self._epoch: account.floors_of(self._epoch)}
                account.islands = {k: v for k, v in account.islands.items() if k[0] == self._epoch}

    def made_here(self, epoch: str, run: str, batch: int) -> bool:
        """Whether this state holds that batch of an earlier run. A restored one may not."""
        return batch <= self._last_of_run.get((epoch, run), 0)

    def close_run(self, run: str, last: int) -> None:
        self._last_of_run.update({(epoch, run): last for epoch in self.ends})

    def assign(
        self,
        owners: Mapping[str, "array[int]"],
        parts: int,
        rows_after: Callable[[int], Iterator[Row]],
        sent: int,
    ) -> None:
        """Open an account for each of `owners`, with what its parts are owed.

        That goes on from the part's former account. Where it had none, the unsent records are owed.
        """
        former = {name: account for name, account in self.accounts.items() if account.binding}
        survey = Survey(rows_after(min(self.cursor, sent)) if owners else (), sent)
        self._last_of_run = survey.last_of_run
        self._take_ends(survey, parts)
        heirs = self._with_removed_parts(owners, former, parts, survey)
        observed = {name: a for name, a in self.accounts.items() if not (a.binding or owners)}
        self.accounts = observed | {
            name: self._inherit(name, heirs, former, survey, sent) for name in heirs
        }
        self.must_sync |= {name: a.parts for name, a in former.items()} != heirs

    def _take_ends(self, survey: Survey, parts: int) -> None:
        live = self.ends.pop(self._epoch)
        for epoch in survey.epochs:
            if epoch != self._epoch:
                self.ends.setdefault(epoch, array("Q"))
        owned = (account.parts[-1] + 1 for account in self.accounts.values() if account.parts)
        held = (len(holdings.ends) for holdings in survey.epochs.values())
        width = max(parts, len(live), *owned, *held, *map(len, self.ends.values()))
        for epoch, seqs in self.ends.items():
            survey.of(epoch).widen(width)
            self.ends[epoch] = array("Q", map(max, seqs + zeros(width), survey.of(epoch).ends))
        survey.of(self._epoch).widen(width)
        self.ends[self._epoch] = live

    def _with_removed_parts(
        self,
        owners: Mapping[str, "array[int]"],
        former: Mapping[str, Account],
        parts: int,
        survey: Survey,
    ) -> dict[str, "array[int]"]:
        """After `parts` was lowered, a part that is gone has an owner until it is settled."""
        heirs = {name: own[:] for name, own in owners.items()}
        for part in range(parts, len(survey.of(self._epoch).ends)) if owners else ():
            ends = {epoch: seqs[part] for epoch, seqs in self.ends.items() if part < len(seqs)}
            debtors = [
                name
                for name, account in former.items()
                if any(account.unsettled(epoch, part, 0, end) for epoch, end in ends.items())
            ]
            if debtors or any(survey.of(e).first_unsent[part] < end for e, end in ends.items()):
                heirs[next(name for name in (*debtors, *heirs) if name in heirs)].append(part)
        return heirs

    def _inherit(
        self,
        name: str,
        heirs: Mapping[str, "array[int]"],
        former: Mapping[str, Account],
        survey: Survey,
        sent: int,
    ) -> Account:
        account = Account(heirs[name], True, sent)
        same = name in former and former[name].parts == account.parts
        account.drained = same and former[name].drained
        # Its own account counts first, then that of a receiver that has left.
        names = sorted(former, key=lambda other: (other != name, other in heirs))
        sources = self.inherited_from[name] = []
        for part in account.parts:
            source = next((other for other in names if former[other].index(part) is not None), "")
            sources.append(source)
            for epoch, ends in self.ends.items():
                end, held = ends[part] if part < len(ends) else 0, survey.of(epoch)
                if not source:
                    account.settle(epoch, part, 0, min(held.first_unsent[part], end))
                    continue
                account.cursor, settled = min(account.cursor, former[source].cursor), 0
                for start, stop in (*former[source].unsettled(epoch, part, 0, end), (end, end)):
                    account.settle(epoch, part, settled, start)
                    settled = stop
                self._lose(name, account, epoch, part, 0, min(held.first[part], end))
                self._lose(name, account, epoch, part, held.ends[part], end)
        for epoch, held in survey.epochs.items():
            for gap in held.gaps:
                self._lose(name, account, epoch, *gap)
        return account

    def _lose(
        self, name: str, account: Account, epoch: str, part: int, start: int, stop: int
    ) -> None:
        if (count := account.settle(epoch, part, start, stop)) and not account.drained:
            self.loss(name).lost += count

    def _debts(self, rows: Iterable[Row]) -> Iterator[tuple[str, Account, str, int, int, int]]:
        for row in rows:
            debtors = {n: a for n, a in self.accounts.items() if a.binding and a.cursor < row.id}
            epoch = row.origin.epoch
            for part, start, stop, _ in Packer(row.body).spans() if epoch in self.ends else ():
                for name, account in debtors.items():
                    if account.unsettled(epoch, part, start, stop):
                        yield name, account, epoch, part, start, stop

    def debtors(self, rows: Iterable[Row]) -> set[str]:
        """The receivers that have not confirmed all of these."""
        return {name for name, *_ in self._debts(rows)}

    def give_up(self, rows: Iterable[Row], upto: int) -> None:
        """`rows` are those from `cursor` up to that batch. What they owe counts as lost."""
        for debt in self._debts(rows):
            self._lose(*debt)
        for account in self.accounts.values():
            if account.binding:
                account.cursor = max(account.cursor, upto)

    def excuse(self, epoch: str, part: int, start: int, stop: int) -> None:
        """Nobody is to wait for these records, and they are reported in another way."""
        for account in self.accounts.values() if epoch in self.ends else ():
            account.settle(epoch, part, start, stop)
