"""A text file as rows of integers, each with its line number for errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._library.options import MAX_AMOUNT
from hyperweir._offline.graph import indptr_of, most_vertices, sizes_of
from hyperweir._offline.text import Text
from hyperweir_core.files.numbers import scan_rows

_MAX_ROWS = 1 << 16  # at a time, so that a file streams


@dataclass
class Rows:
    """Some lines of a file, as numbers."""

    text: Text
    values: Ints
    ends: Ints  # as `indptr`
    lines: Ints

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def sizes(self) -> Ints:
        return sizes_of(self.ends)

    def between(self, start: int, stop: int) -> "Rows":
        ends = self.ends[start : stop + 1]
        return Rows(
            self.text, self.values[ends[0] : ends[-1]], ends - ends[0], self.lines[start:stop]
        )

    def without_blanks(self) -> "Rows":
        filled = self.sizes > 0
        if filled.all():
            return self
        return Rows(self.text, self.values, indptr_of(self.sizes[filled]), self.lines[filled])

    def require(self, good: Ints, cause: str) -> None:
        """`good` has an entry for each row."""
        if not good.all():
            raise self.text.error(self.lines[good.argmin()], cause)

    def check_range(self, least: int, most: int, what: str) -> None:
        if len(self.values) and not least <= self.values.min() <= self.values.max() <= most:
            at = ((self.values < least) | (self.values > most)).argmax()
            line = self.lines[np.searchsorted(self.ends, at, "right") - 1]
            raise self.text.error(line, f"{what} {self.values[at]} is outside {least} to {most}")

    def take_column(self, column: int, what: str) -> tuple[Ints, "Rows"]:
        """Split off one value of each row, which is a weight or a cost."""
        self.require(self.sizes > column, f"the {what} is missing")
        steps = np.arange(len(self) + 1)
        places = (self.ends[:-1] + column).astype(np.intp)
        taken = Rows(self.text, self.values[places], steps, self.lines)
        taken.check_range(0, MAX_AMOUNT, what)
        rest = np.delete(self.values, places)
        return taken.values, Rows(self.text, rest, self.ends - steps, self.lines)

    def split_pairs(self, what: str) -> tuple["Rows", "Rows"]:
        self.require(self.sizes % 2 == 0, f"expected pairs of {what}")
        first, second = (np.ascontiguousarray(self.values[i::2]) for i in (0, 1))
        ends = self.ends // 2
        return Rows(self.text, first, ends, self.lines), Rows(self.text, second, ends, self.lines)


class RowReader:
    """Reads a file of numbers a run of lines at a time."""

    def __init__(self, text: Text, format_name: str, chunks: Iterator[bytes] | None = None) -> None:
        self.text = text
        self._format = format_name
        self.columns = 0  # from now on, pass over the fields after this many
        self.header_line = 0
        self.shortfall: Exception | None = None
        self._line = 1
        self._chunks = chunks or iter(text)
        self._unscanned = memoryview(b"")
        self._ahead: Rows | None = None

    def _next(self, max_rows: int = _MAX_ROWS) -> Rows | None:
        if self._ahead:
            rows = self._ahead
            self._ahead = None
            return rows
        data = self._unscanned or memoryview(next(self._chunks, b""))
        if not data:
            return None
        values = np.empty(len(data) // 2 + 1, np.int64)
        ends = np.empty(max_rows + 1, np.int64)
        lines = np.empty(max_rows, np.int64)
        count, self._line, used, bad = scan_rows(
            data, self._line, values, ends, lines, self.columns
        )
        if bad:
            word = bytes(data[used : used + 30]).split(b"\n")[0].split(b" ")[0].split(b"\t")[0]
            kind = (
                "is too large"
                if word.isdigit()
                else f"is not a whole number; is this {self._format}?"
            )
            raise self.text.error(self._line, f"{word.decode(errors='replace')!r} {kind}")
        self._unscanned = data[used:]
        return Rows(self.text, values[: ends[count]], ends[: count + 1], lines[:count])

    def header(self, form: str) -> list[int]:
        """The first row, padded with zeros. In `form`, optional fields are in brackets."""
        while (rows := self._next(1)) is not None and not len(rows.values):
            pass
        if rows is None:
            raise self.text.error(self._line, f"the file has no header {form!r}")
        self.header_line = int(rows.lines[0])
        fields = form.split()
        if not len(form.split("[")[0].split()) <= len(rows.values) <= len(fields):
            raise self.header_error(f"expected the header {form!r}; is this {self._format}?")
        return [*map(int, rows.values), *[0] * (len(fields) - len(rows.values))]

    def header_error(self, cause: str) -> Exception:
        return self.text.error(self.header_line, cause)

    def check_vertices(self, count: int, pins: int) -> None:
        if count > most_vertices(pins):
            raise self.header_error(
                f"the header has {count} vertices, but the file only {pins} pins"
            )

    def take(self, count: int, what: str, blanks_count: bool, spare: int = 0) -> Iterator[Rows]:
        """If up to `spare` rows are missing, they come as empty ones, and `shortfall` is set."""
        left = count
        while left:
            rows = self._next()
            if rows is None:
                self.shortfall = self.text.error(
                    self._line - 1,
                    f"the file ends after {count - left} {what}, but its header has {count}",
                )
                if left > spare:
                    raise self.shortfall
                zeros = np.zeros(left + 1, np.int64)
                rows = Rows(self.text, zeros[:0], zeros, zeros[1:])
            rows = rows if blanks_count else rows.without_blanks()
            if len(rows) > left:
                rows, self._ahead = rows.between(0, left), rows.between(left, len(rows))
            left -= len(rows)
            yield rows

    def rest(self) -> Iterator[Rows]:
        while (rows := self._next()) is not None:
            yield rows.without_blanks()

    def expect_end(self, declared: str) -> None:
        for rows in self.rest():
            if len(rows):
                raise self.text.error(rows.lines[0], f"more lines than the header's {declared}")
