"""The start of a text file, as rows of words to guess from."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hyperweir._errors import InputError
from hyperweir._offline.fields import split
from hyperweir._offline.text import COMMENT, Text

# So that guessing is quick whatever the file's size.
_MAX_ROWS = 2000
_MAX_FIELDS = 50_000
_MAX_BYTES = 2 << 20
_DATA_LINE = re.compile(rb"^(?![ \t]*[#%]|sep=.$)[ \t,;]*+[^\s,;].*", re.MULTILINE)
_NOT_SYNTAX = re.compile(rb"""(?:^|(?<=[,;\t])) *"[^"]*+"|\{['"].*""", re.MULTILINE)
_NAME_WITH_BLANK = re.compile(rb"[^\d\s] \S|\S [^\d\s]")
_DECLARED = re.compile(rb"sep=(.)\n")


@dataclass
class Sample:
    """The first lines of a file, from which its layout is guessed."""

    delimiter: str  # empty for blanks
    rows: list[list[str]]  # without comments and empty rows
    first_line: int
    is_all: bool


def _list_delimiter(data: bytes) -> str:
    """A row of one id has none, so any row may be the first to show it."""
    bare = COMMENT.sub(b"", _NOT_SYNTAX.sub(b"x", data))
    marks = b",;\t" if _NAME_WITH_BLANK.search(bare) else b",;"
    return next((chr(mark) for mark in marks if mark in bare), "")


def _delimiter(data: bytes, ragged: bool) -> str:
    declared = _DECLARED.match(data)
    if declared and declared[1].isascii() and declared[1] in data[declared.end() :]:
        return declared[1].decode()
    if ragged:
        return _list_delimiter(data)
    bare = _NOT_SYNTAX.sub(b"x", data[: 1 << 17])
    lines = [line.strip() for line in _DATA_LINE.findall(bare)[:_MAX_ROWS]]
    lines = lines[:-1] or lines if len(data) > 1 << 17 else lines
    everywhere = [mark for mark in b"\t;," if lines and all(mark in line for line in lines)]
    regular = [mark for mark in everywhere if len({line.count(mark) for line in lines}) == 1]
    # If some line lacks it, that is an error in CSV; with tabs, it may have blanks instead.
    in_first = [mark for mark in b";," if lines and mark in lines[0]]
    return next(map(chr, regular + everywhere + in_first), "")


def take_sample(text: Text, ragged: bool = False, separator: str | None = None) -> Sample:
    data = text.peek()
    is_all = text.is_all_ahead and len(data) <= _MAX_BYTES
    data = data[:_MAX_BYTES]
    data = data + b"\n" if is_all else data[: data.rfind(b"\n") + 1] or data + b"\n"
    delimiter = separator.strip(" ") if separator else _delimiter(data, ragged)
    sample = Sample(delimiter, [], 1, is_all)
    skipped = bool(_DECLARED.match(data))
    size = 0
    with suppress(InputError):  # the reader will come to it
        for fields in split(text, [data], sample.delimiter, attributes=not ragged):
            wanted = fields.has_text() & ~fields.is_comment & (fields.lines > skipped)
            for index in np.flatnonzero(wanted)[: _MAX_ROWS + 1].tolist():
                if len(sample.rows) == _MAX_ROWS or size > _MAX_FIELDS:
                    sample.is_all = False
                    return sample
                if not sample.rows:
                    sample.first_line = int(fields.lines[index])
                sample.rows.append(fields.row(index))
                size += len(sample.rows[-1])
    return sample
