"""Puts batches into the outputs, the table and the state file, in the order that a crash allows."""

import errno
from collections.abc import Sequence
from contextlib import ExitStack, suppress

from hyperweir._config.receiver import ReceiverSettings
from hyperweir._mqtt.connection import Outside
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.sinks.file import FileSink, OutputFile
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.retention import Retention
from hyperweir._receiver.sinks.table import VertexTable
from hyperweir._receiver.state_file import Marks, StateFile

_REPLAYED_LINES = 4096  # that go to the table in one commit


class LocalSinks:
    """Any method may raise OSError, as over a full disk, and can then be called again."""

    def __init__(self, settings: ReceiverSettings, outside: Outside) -> None:
        self._sinks: dict[str, FileSink] = {}
        self._written: set[str] = set()  # the sinks that have the batches in hand
        self._count_id = ""  # the store's, when the deduplicator last followed it
        with ExitStack() as stack:
            self.state_file = StateFile(settings.state_file)
            stack.callback(self.state_file.close)
            self.store = None
            if settings.store:
                limits = Retention(settings.keep, settings.max_size)
                known = self.state_file.dedupe.seqs()
                self._sinks["store"] = self.store = Store(settings.store, limits, outside, known)
                stack.callback(self.store.close)
                self.store.catalog.change(meta={"max_size": limits.max_size})  # for `merge`
            if settings.output:
                self._sinks["output"] = OutputFile(settings.output)
                stack.callback(self._sinks["output"].close)
            self.table = VertexTable(settings.table, outside.clock) if settings.table else None
            if self.table:
                stack.callback(self.table.close)
            self._recover()
            self.close = stack.pop_all().close

    @property
    def has_output(self) -> bool:
        return bool(self._sinks)

    def _recover(self) -> None:
        marks = self.state_file.marks
        for name, sink in self._sinks.items():
            # Two may have got unequally far. Their state file is synced, so it decides.
            if len(self._sinks) > 1 and marks.keys() == self._sinks.keys():
                sink.roll_back(marks[name])
            if self.store and sink is self.store:
                self.store.recover()
            for count, (ids, lines) in enumerate(sink.since(marks.get(name)), 1):
                self.state_file.dedupe.retake(ids)
                if self.table and lines:
                    self.table.add(lines)
                    if not count % _REPLAYED_LINES:
                        self.table.commit()
        try:
            self.save()
            while self.store and self.store.summarise():
                pass
        except OSError as error:
            if not is_lack_of_room(error):
                raise

    def _sync(self) -> Marks:
        marks = {name: sink.sync() for name, sink in self._sinks.items()}
        if self.table:
            self.table.commit()
        return marks

    def save(self) -> None:
        """Call only when all that the deduplicator holds has been written."""
        marks = self._sync()
        if self.store and self._has_lost_records:
            dedupe = self.state_file.dedupe
            dedupe.forget(dedupe.seqs() - self.store.position.without_runs())
            self._count_id = self.store.count_id
        self.state_file.save(marks)

    @property
    def _has_lost_records(self) -> bool:
        """Whether the store may lack records that the deduplicator would take for copies."""
        return self.store is not None and self.store.count_id != self._count_id

    @property
    def is_mid_write(self) -> bool:
        return bool(self._written)

    @property
    def is_due(self) -> bool:
        """Whether `turn_over` must come before the next write."""
        is_any_due = any(sink.is_due for sink in self._sinks.values())
        return is_any_due or self.state_file.is_long or self._has_lost_records

    def turn_over(self) -> None:
        """Call only when all is committed."""
        for sink in self._sinks.values():
            if sink.is_due:
                sink.turn_over()
        self.save()

    def write(self, batches: Sequence[Incoming]) -> None:
        if self.table and "table" not in self._written:
            for batch in batches:
                self.table.add(batch.lines, batch.ids.run, batch.number, batch.again)
            self._written.add("table")
            self.table.show()
        for name, sink in self._sinks.items():
            if name not in self._written:
                sink.write(batches)
                self._written.add(name)
        self._written.clear()

    def commit(self, batches: Sequence[Incoming], is_whole: bool) -> None:
        """`is_whole`: the deduplicator holds nothing beyond what has been written."""
        marks = self._sync()
        state_file = self.state_file
        ranges = [(batch.ids, batch.floor is not None) for batch in batches if batch.fresh]
        if state_file.is_long and is_whole:
            state_file.save(marks)
        elif ranges:
            # One output has all that the state file would say, unless it leaves notices out.
            has_all = "output" in self._sinks or all(batch.are_readings for batch in batches)
            state_file.append(ranges, marks, sync=not (len(self._sinks) == 1 and has_all))

    def finish(self) -> None:
        with suppress(OSError):
            if self.table:
                self.table.commit(apply=True)
            self.save()
            if self.store:
                self.store.turn_over()
                self.save()
                while self.store.summarise():
                    pass


def is_lack_of_room(error: OSError) -> bool:
    return error.errno in (0, errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
