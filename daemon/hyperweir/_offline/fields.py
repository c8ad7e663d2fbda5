"""A text file as rows of fields that stay as they were typed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._offline.graph import indptr_of
from hyperweir._offline.text import Text
from hyperweir_core.files.fields import BAD_QUOTE, UNFINISHED, split_rows
from hyperweir_core.files.names import Names, Words

_MAX_ROWS = 1 << 16  # at a time, so that a file streams


@dataclass
class Fields:
    """Fields are numbered through the block. A row's own are `firsts` to `firsts + widths`."""

    words: Ints
    ends: Ints
    firsts: Ints
    widths: Ints
    lines: Ints
    is_comment: Ints

    def __len__(self) -> int:
        return len(self.lines)

    def only(self, rows: Ints) -> "Fields":
        kept = (column[rows] for column in (self.firsts, self.widths, self.lines, self.is_comment))
        return Fields(self.words, self.ends, *kept)

    def size_of(self, first: Ints, stop: Ints) -> Ints:
        """The bytes in the fields from `first` up to `stop`."""
        return np.subtract(self.ends[stop], self.ends[first])

    def has_text(self) -> Ints:
        return self.size_of(self.firsts, self.firsts + self.widths) > 0

    def row(self, index: int) -> list[str]:
        first = self.firsts[index]
        ends = self.ends[first : first + self.widths[index] + 1].tolist()
        text = self.words[ends[0] : ends[-1]].tobytes()
        base = ends[0]
        spans = zip(ends, ends[1:], strict=False)  # noqa: RUF007
        return [text[start - base : end - base].decode(errors="replace") for start, end in spans]

    def filled(self) -> tuple[Ints, Ints]:
        """The fields that are not empty, and how many each row has."""
        owners = np.repeat(np.arange(len(self)), self.widths.astype(np.intp))
        fields = np.arange(len(owners)) + (self.firsts - indptr_of(self.widths)[:-1])[owners]
        kept = self.size_of(fields, fields + 1) > 0
        return fields[kept], np.bincount(owners[kept], minlength=len(self))

    def _chosen(self, fields: Ints) -> Words:
        return Words(self.words, self.ends, np.ascontiguousarray(fields, np.int64))

    def keys(self, fields: Ints) -> Ints:
        return np.frombuffer(self._chosen(fields).keys(), np.uint64)

    def numbers(self, fields: Ints, names: Names) -> Ints:
        return np.frombuffer(names.number(self._chosen(fields)), np.int32)


def texts_of(names: Names) -> list[str]:
    return list(map(names.text_of, range(len(names))))


def split(
    text: Text, chunks: Iterable[bytes], delimiter: str, attributes: bool = False
) -> Iterator[Fields]:
    """Without a `delimiter`, blanks part the fields. Empty rows and comments are rows too."""
    line = 1
    rest = memoryview(b"")
    for chunk in chunks:
        rest = memoryview(bytes(rest) + chunk)
        fault = 0
        while rest and not fault:
            words = np.empty(len(rest), np.uint8)
            ends = np.empty(len(rest) + 1, np.int32)
            table = np.empty((min(len(rest), _MAX_ROWS), 3), np.int64)
            count, line, used, fault = split_rows(
                rest, line, ord(delimiter or "\0"), attributes, words, ends, table
            )
            stops, lines, is_comment = table[:count].T
            widths = np.diff(stops, prepend=0)
            fields = Fields(words, ends, stops - widths, widths, lines, is_comment > 0)
            _check_utf8(text, fields, rest[:used])
            rest = rest[used:]
            yield fields
        if fault == BAD_QUOTE:
            raise text.error(line, "it is not CSV: a closing quote does not end its field")
        if fault == UNFINISHED:
            text.check_length(len(rest), "row with an open quote", line)
    if rest:
        raise text.error(line, "it is not CSV: a quote is not closed")


def _check_utf8(text: Text, fields: Fields, data: memoryview) -> None:
    """A comment may be in any encoding."""
    try:
        str(data, "utf-8")
    except UnicodeDecodeError:
        comments = set(fields.lines[fields.is_comment].tolist())
        for line, raw in enumerate(bytes(data).split(b"\n"), int(fields.lines[0])):
            if raw.decode(errors="replace").encode() == raw:
                continue
            if line not in comments:
                raise text.error(line, "it is not UTF-8; save the file as UTF-8") from None
            fields.widths[fields.lines == line] = 0
