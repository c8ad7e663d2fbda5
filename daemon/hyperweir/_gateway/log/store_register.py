"""Which stores each receiver's name has."""

from collections.abc import Callable, Iterable, Iterator

from hyperweir._gateway.log.known_store import KnownStore
from hyperweir._protocol.past import with_forks
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import KINDS, UNKNOWN_ID, PositionPage, Reminder

_MAX_NAMES = 256  # of stores that reminders add, and of retired ones; so both stay small
_MAX_NOTICE_EPOCHS = 64
_MAX_NOTICE_RANGES = 4096  # one for each part of a window; they must fit the budget


class StoreRegister:
    """A store stays here until it is retired, even after its receiver has left [nodes]."""

    def __init__(self) -> None:
        self.by_name: dict[str, dict[str, KnownStore]] = {}  # and then by kind
        self.retired: list[list[str]] = []  # receiver and kind; no reminder brings these back
        self.forks: list[str] = []  # of any gateway, since a store may hold records of all
        self.notices = SeqSet()  # of refinement's latest moves; no answer brings those back
        self.must_sync = False  # for the owner to clear

    def __iter__(self) -> Iterator[KnownStore]:
        return (store for kinds in self.by_name.values() for store in kinds.values())

    def of(self, name: str) -> dict[str, KnownStore]:
        return self.by_name.get(name, {})

    def identify(self, name: str, admit: Callable[[dict[str, KnownStore]], bool]) -> bool:
        """`admit` says whether a report counts, and may change which stores the name has."""
        known = self.by_name.pop(name, {})
        ids = [store.id for store in known.values()]
        is_admitted = admit(known)
        self.must_sync |= ids != [store.id for store in known.values()]
        if known:
            self.by_name[name] = known
        return is_admitted

    def note_notices(self, epoch: str, spans: Iterable[tuple[int, int, int, int]]) -> None:
        for part, start, stop, _ in spans:
            self.notices.add(epoch, part, start, stop)
        self.notices.trim(_MAX_NOTICE_EPOCHS, _MAX_NOTICE_RANGES)

    def learn_forks(self, heard: Iterable[str]) -> None:
        forks = with_forks(self.forks, heard)
        if forks != self.forks:
            self.forks = forks
            self.must_sync = True
            for store in self:
                store.is_unchecked = True

    def can_compare(self, page: PositionPage) -> bool:
        """A store that has yet to hear of a fork takes its records for others."""
        self.learn_forks(page.forks or ())
        return page.forks is None or set(self.forks) <= set(page.forks)

    def compare(self, name: str, page: PositionPage, parts: int) -> bool:
        """Take in a store's position. True if it lacks more than before."""
        store = self.by_name[name][page.kind]
        others = [
            kinds[page.kind]
            for other, kinds in self.by_name.items()
            if other != name and page.kind in kinds
        ]
        for other in others:
            has_left = other.id != other.visitor_id  # else it is a copy of this store's folder
            if has_left and other.visitor_id == store.id == store.home_id:
                other.release_visitor(page.seqs)
        may_be_home = all(other.home_id != store.id for other in others)
        lacks_more = store.compare(page, parts, may_be_home, self.notices)
        self.must_sync |= lacks_more
        return lacks_more

    def recall(self, reminder: Reminder, forgotten_run: str = "") -> None:
        name = reminder.receiver
        kind = reminder.kind
        has_room = kind in KINDS and len(self.by_name) < _MAX_NAMES
        if kind in self.of(name) or (has_room and [name, kind] not in self.retired):
            kinds = self.by_name.setdefault(name, {})
            kinds.setdefault(kind, KnownStore(UNKNOWN_ID)).recall(reminder, forgotten_run)
            self.must_sync = True  # the receiver's copy is about to be replaced

    def retire(self, name: str, kind: str) -> None:
        self.by_name[name].pop(kind)
        others = [pair for pair in self.retired if pair != [name, kind]]
        self.retired = [*others, [name, kind]][-_MAX_NAMES:]

    def forget(self, name: str) -> None:
        for kind in list(self.of(name)):
            self.retire(name, kind)
        self.by_name.pop(name, None)
