"""Reads one page of an answer from the store. The asker holds the place between pages."""

import os
from collections.abc import Generator, Iterator
from contextlib import suppress

from hyperweir._mqtt.link import Clock
from hyperweir._protocol.questions import LATEST, NETS, VERTICES, PageStart, Question, Request
from hyperweir._receiver.sinks.store import hours, indexes, names
from hyperweir._receiver.sinks.store.auditing import GONE
from hyperweir._receiver.sinks.store.catalog import FileEntry
from hyperweir._receiver.sinks.store.files import Store
from hyperweir_core.lines.index import holds
from hyperweir_core.lines.scanning import add_names, matching
from hyperweir_core.lines.sorting import sorted_run

_PAGE_S = 0.05  # of searching for one page, so that intake is not held up
_MAX_OPEN_FILES = 4  # each has buffers, and memory must not grow with the askers
_IN_NAMES = 1 << 61  # is added to an offset that is in a file's names, and not in its records
_NAME_BYTES = 100  # a guess at a name's line, to bound a page

_Reader = Generator[bytes, None, None]


class FileChanged(Exception):
    """A file is not what the catalog says, so the page must be begun again."""


class _Page:
    """Gathers matching lines, and keeps only what the request's mode needs of them."""

    def __init__(self, mode: str) -> None:
        self._mode = mode
        self._pieces: list[bytes] = []
        self._names: dict[bytes, int] = {}
        self.size = 0

    def add(self, lines: bytes) -> None:
        if self._mode in (NETS, VERTICES):
            add_names(lines, self._mode == VERTICES, self._names)
            self.size = _NAME_BYTES * len(self._names)
        elif self._mode == LATEST:
            self._pieces = [sorted_run(b"".join([*self._pieces, lines]), True, as_lines=True)]
            self.size = len(self._pieces[0])
        else:
            self._pieces.append(lines)
            self.size += len(lines)

    def lines(self) -> bytes:
        return b"".join([*self._pieces, names.as_lines(self._names, self._mode == VERTICES)])


class PageReader:
    """Reads the files in the order of their numbers. It keeps a few open between pages."""

    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self._clock = clock
        self._readers: dict[tuple[str, PageStart], _Reader] = {}  # gzip is slow to seek in

    def read(self, request: Request, page_bytes: int) -> tuple[bytes, PageStart | None]:
        """With where to go on, unless that was all. Raises FileChanged."""
        question = request.question
        deadline = self._clock() + _PAGE_S
        page = _Page(request.mode)
        for count, entry in enumerate(self._files(request)):
            is_resumed = entry.number == request.place.number
            place = PageStart(entry.day, entry.number, request.place.offset * is_resumed)
            if count and self._clock() > deadline:
                return page.lines(), place
            if not (place.offset or request.salvage or self._may_hold(entry, question)):
                continue
            if not (place.offset or request.salvage) and self._has_names(entry, request):
                place = place._replace(offset=_IN_NAMES)
            reader = self._readers.pop((request.asker, place), None)
            reader = reader or self._lines(entry, place.offset, request.salvage, page_bytes)
            for lines in reader:
                place = place._replace(offset=place.offset + len(lines))
                page.add(_matching(lines, entry, request))
                if page.size >= page_bytes or self._clock() > deadline:
                    self._keep((request.asker, place), reader)
                    return page.lines(), place
        return page.lines(), None

    def _files(self, request: Request) -> Iterator[FileEntry]:
        store = self._store
        question = request.question
        where = "first < ? AND last >= ? AND NOT is_open"
        span = question.until, question.since
        for entry in store.catalog.entries(where, *span, after=request.place.number - 1):
            fault = store.auditor.faults.get(entry.number)
            if fault != GONE and bool(fault) == request.salvage:
                yield entry
        if (file := store.open) and file.entry.number >= request.place.number:
            entry = file.as_closed(0, store.now_us())._replace(is_open=True)
            if question.overlaps(entry.first, entry.last) and not request.salvage:
                yield entry

    def _may_hold(self, entry: FileEntry, question: Question) -> bool:
        file = self._store.open
        for kind, keys in enumerate(question.keys):
            if not keys:
                continue
            if entry.is_open and file:
                seen = (file.index.nets, file.index.vertices)[kind]
                packed = None if seen.full else seen.packed()
            else:
                packed = indexes.read_sightings(entry.stem(self._store.root) + hours.INDEX, kind)
            if packed is not None and not holds(packed, keys, question.since, question.until):
                return False
        return True

    def _has_names(self, entry: FileEntry, request: Request) -> bool:
        """Whether its list of names can stand in for its records."""
        question = request.question
        return (
            request.mode in (NETS, VERTICES)
            and not any(question.keys)
            and question.spans(entry.first, entry.last)
            and os.path.exists(entry.stem(self._store.root) + hours.NAMES)
        )

    def _lines(self, entry: FileEntry, offset: int, salvage: bool, page_bytes: int) -> _Reader:
        store = self._store
        stem = entry.stem(store.root)
        piece_bytes = min(page_bytes, hours.READ_BYTES)
        if salvage:
            with suppress(OSError, hours.DamagedFile):
                yield from hours.read(hours.path_of(stem), offset, piece_bytes)
        elif offset >= _IN_NAMES:
            try:
                yield from hours.read(stem + hours.NAMES, offset - _IN_NAMES, piece_bytes)
            except (OSError, hours.DamagedFile):
                with suppress(OSError):
                    os.unlink(stem + hours.NAMES)
                store.recount()
                raise FileChanged from None
        else:
            yield from self._whole_lines(entry, offset, piece_bytes)

    def _whole_lines(self, entry: FileEntry, offset: int, piece_bytes: int) -> _Reader:
        store = self._store
        if not entry.is_open:
            store.auditor.look_at(entry)
        try:
            if entry.number not in store.auditor.faults:
                yield from hours.read(hours.path_of(entry.stem(store.root)), offset, piece_bytes)
                return
        except (OSError, hours.DamagedFile):
            store.auditor.found_damage(entry)
        store.recount()
        raise FileChanged

    def _keep(self, key: tuple[str, PageStart], reader: _Reader) -> None:
        if len(self._readers) >= _MAX_OPEN_FILES:
            self._readers.pop(next(iter(self._readers))).close()
        self._readers[key] = reader

    def close(self) -> None:
        while self._readers:
            self._readers.popitem()[1].close()


def _matching(lines: bytes, entry: FileEntry, request: Request) -> bytes:
    question = request.question
    if request.salvage:
        lines = b"".join(line for line in lines.splitlines(keepends=True) if hours.is_record(line))
    elif not any(question.keys) and question.spans(entry.first, entry.last):
        return lines
    timeless = question.overlaps(entry.opened, entry.closed)  # for a record without a time
    return matching(lines, *question.keys, question.since, question.until, timeless, request.texts)
