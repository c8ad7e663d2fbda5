"""Puts batches into the outputs, the table and the journal, in the order that a crash allows."""

import errno
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from hyperweir._config.receiver import Settings
from hyperweir._mqtt.connection import Outside
from hyperweir._receiver.batch import Batch
from hyperweir._receiver.sinks.file import Keeper, Output
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.table import VertexTable
from hyperweir._receiver.state_file import Journal, Marks

_REPLAYED_LINES = 4096  # that go to the table in one commit


class Keeping:
    """Any method may raise OSError, as over a full disk, and can then be called again."""

    def __init__(self, settings: Settings, outside: Outside) -> None:
        self._keepers: dict[str, Keeper] = {}
        self._written: set[str] = set()  # the keepers that have the batches in hand
        with ExitStack() as stack:
            self.store = None
            if settings.store:
                limits = settings.keep, settings.max_size
                self._keepers["store"] = self.store = Store(
                    settings.store, *limits, outside.wall_clock
                )
                stack.callback(self.store.close)
            if settings.output:
                self._keepers["output"] = Output(settings.output)
                stack.callback(self._keepers["output"].close)
            self.table = VertexTable(settings.table, outside.clock) if settings.table else None
            if self.table:
                stack.callback(self.table.close)
            self.journal = Journal(settings.state_file)
            stack.callback(self.journal.close)
            self._recover()
            self.close = stack.pop_all().close

    @property
    def has_output(self) -> bool:
        return bool(self._keepers)

    def _recover(self) -> None:
        marks = self.journal.marks
        for name, keeper in self._keepers.items():
            # Two may have got unequally far. Their journal is synced, so it decides.
            if len(self._keepers) > 1 and marks.keys() == self._keepers.keys():
                keeper.roll_back(marks[name])
            for count, (piece, line) in enumerate(keeper.since(marks.get(name)), 1):
                self.journal.position.retake(piece)
                if self.table:
                    self.table.add(line)
                    if not count % _REPLAYED_LINES:
                        self.table.commit()
        try:
            self.save()
            if self.store:
                self.store.catch_up()
        except OSError as error:
            if not is_lack_of_room(error):
                raise

    def _sync(self) -> Marks:
        marks = {name: keeper.sync() for name, keeper in self._keepers.items()}
        if self.table:
            self.table.commit()
        return marks

    def save(self) -> None:
        """Call only when all that the position holds has been written."""
        self.journal.save(self._sync())

    @property
    def is_due(self) -> bool:
        """Whether `turn_over` must come before the next write."""
        return self.journal.is_long or any(own.is_due for own in self._keepers.values())

    def turn_over(self) -> None:
        """Call only when all is committed."""
        for keeper in self._keepers.values():
            if keeper.is_due:
                keeper.turn_over()
        self.save()

    def write(self, batches: Sequence[Batch]) -> None:
        if self.table and "table" not in self._written:
            for batch in batches:
                self.table.add(batch.lines, batch.piece.run, batch.number, batch.again)
            self._written.add("table")
            self.table.show()
        for name, keeper in self._keepers.items():
            if name not in self._written:
                keeper.write(batches)
                self._written.add(name)
        self._written.clear()

    def commit(self, batches: Sequence[Batch], is_whole: bool) -> None:
        """`is_whole`: the position holds nothing beyond what has been written."""
        marks, journal = self._sync(), self.journal
        pieces = [(batch.piece, batch.floor is not None) for batch in batches if batch.fresh]
        if journal.is_long and is_whole:
            journal.save(marks)
        elif pieces:
            # One output has all that the journal would say, unless it leaves notices out.
            has_all = "output" in self._keepers or all(batch.are_readings for batch in batches)
            journal.append(pieces, marks, sync=not (len(self._keepers) == 1 and has_all))

    def finish(self) -> None:
        with suppress(OSError):
            if self.table:
                self.table.commit(apply=True)
            self.save()
            if self.store:
                self.store.turn_over()
                self.save()


def is_lack_of_room(error: OSError) -> bool:
    return error.errno in (0, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
