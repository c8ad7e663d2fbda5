"""Edge lists (SNAP, CSV): each row is a vertex and one of its nets."""

import csv
import re
import warnings
from array import array
from collections.abc import Iterator
from itertools import islice

import numpy as np

from hyperweir._arrays import Ints
from hyperweir._offline.graph import Hypergraph, from_pins, join
from hyperweir._offline.reading import FileOptions
from hyperweir._offline.text import Text
from hyperweir_core.base.keys import keys_of
from hyperweir_core.files.numbers import scan_rows

_DATA_LINE = re.compile(rb"^(?![ \t]*[#%]|sep=.$)[ \t,;]*[^\s,;].*", re.MULTILINE)
_SNAP_COUNTS = re.compile(rb"^#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,18})", re.MULTILINE)
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_COLUMN_NAME = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|vertex|net|node|edge|hyperedge|row|col|column|id)"
    r"([ _-]?(node|id|name|[12]))*",
    re.IGNORECASE,
)
_VERTEX_COLUMN = re.compile("source|src|from|vertex|node|row", re.IGNORECASE)
_NET_COLUMN = re.compile("target|dst|dest|to|net|edge|hyperedge|col", re.IGNORECASE)
_COMMENTED_ROW = re.compile(rb"^[#%][^\s,;]+[,;]", re.MULTILINE)
_TO_BLANKS = bytes.maketrans(b",;", b"  ")


def is_snap(start: bytes) -> bool:
    return bool(_SNAP_COUNTS.search(start[:4096]))


def has_two_columns(start: bytes) -> bool:
    lines = [match[0] for match in islice(_DATA_LINE.finditer(start), 1000)]
    return all(len(line.translate(_TO_BLANKS).split()) == 2 for line in lines)


def _rows(text: Text, data: bytes, delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """The line number, end offset and fields of each row."""
    line, counted = 1, 0
    for match in _DATA_LINE.finditer(data):
        line, counted = line + data.count(b"\n", counted, match.start()), match.start()
        try:
            row = match[0].decode()
            if not delimiter:
                fields = row.split()
            elif '"' in row:
                fields = next(
                    csv.reader(
                        [row.strip()], delimiter=delimiter, skipinitialspace=True, strict=True
                    )
                )
            else:
                fields = row.split(delimiter)
        except UnicodeDecodeError:
            raise text.error(line, "it is not UTF-8; save the file as UTF-8") from None
        except csv.Error as error:
            raise text.error(line, f"it is not CSV: {error}") from None
        fields = [field.strip() for field in fields]
        if len(fields) < 2 or not (fields[0] and fields[1]):
            raise text.error(line, f"expected a vertex and a net, got {row[:40]!r}")
        yield line, match.end(), fields


def _delimiter(data: bytes) -> str:
    lines = [match[0].strip() for match in islice(_DATA_LINE.finditer(data), 100)]
    for mark in b"\t;,":
        if all(mark in re.sub(rb'"[^"]*"', b"", line) for line in lines):
            return chr(mark)
    # Some line lacks it. That is an error in CSV; with tabs, it may have blanks instead.
    return next((chr(mark) for mark in b";," if mark in lines[0]), "")


def _is_header(first: list[str], second: list[str] | None) -> bool:
    if all(_COLUMN_NAME.fullmatch(field) for field in first[:2]):
        return second is None or not any(_COLUMN_NAME.fullmatch(field) for field in second[:2])
    if second is None or any(map(_NUMBER.fullmatch, first[:2])):
        return False
    return any(map(_NUMBER.fullmatch, second))


def _integer_pairs(data: bytes, width: int) -> tuple[Ints, Ints] | None:
    """The quick way, for the usual file of nothing but numbers."""
    view, pieces = memoryview(data.translate(_TO_BLANKS)), []
    while view:
        size = bytes(view[: 1 << 20]).rfind(b"\n") + 1 or len(view)
        values, ends, lines = (np.empty(size // d + 2, np.int64) for d in (2, 1, 1))
        count, _, _, bad = scan_rows(view[:size], 1, values, ends, lines[1:])
        if bad or not np.isin(np.diff(ends[: count + 1]), (0, width)).all():
            return None
        pieces.append(values[: ends[count]].reshape(-1, width)[:, :2].copy().ravel())
        view = view[size:]
    pairs = join(pieces)
    return pairs[0::2], pairs[1::2]


def _named_pairs(
    text: Text, data: bytes, delimiter: str, skip: int, width: int
) -> tuple[Ints, list[str]]:
    numbers: dict[str, int] = {}
    pairs = array("q")
    for line, _, fields in islice(_rows(text, data, delimiter), skip, None):
        if len(fields) < width or any(fields[width:]):
            raise text.error(
                line,
                f"{len(fields)} columns, where the first row has {width}; is this an edge list?",
            )
        pairs.extend(numbers.setdefault(name, len(numbers)) for name in fields[:2])
    return np.array(pairs, np.int64), list(numbers)


def _warn(text: Text, line: int | None, cause: str) -> None:
    warnings.warn(str(text.error(line, cause)), stacklevel=2)


def _doubt_words(text: Text, names: list[str], *columns: Ints) -> None:
    """A few words in a column of numbers are more likely faults than ids."""
    is_word = np.array([not (name.isascii() and name.isdigit()) for name in names], bool)
    for column in columns:
        words = column[is_word[column]]
        if 0 < 4 * len(words) <= len(column):
            _warn(
                text, None, f"{names[words[0]][:40]!r} is taken for an id, in a column of numbers"
            )


def read(text: Text, options: FileOptions) -> Hypergraph:
    data = b"".join(text)
    if data.lstrip()[:1] in (b"{", b"["):
        raise text.error(1, "this is JSON, not an edge list")
    delimiter = _delimiter(data)
    start = list(islice(_rows(text, data, delimiter), 2))
    if not start:
        raise text.error(1, "the file has no rows")
    first, header = start[0][2], options.header
    if header is None:
        header = _is_header(first, start[1][2] if start[1:] else None)
    names: list[str] | None = None
    quick = _integer_pairs(data[start[0][1] :] if header else data, len(first))
    if quick:
        left, right = quick
    else:
        pairs, names = _named_pairs(text, data, delimiter, header, len(first))
        left, right = pairs[0::2], pairs[1::2]
        _doubt_words(text, names, left, right)
        if options.header is None and not header and len(pairs) > 2 and pairs[2:].min() >= 2:
            cause = "taken as data, though its names occur nowhere else; is --header meant?"
            _warn(text, start[0][0], cause)
    if header and _NET_COLUMN.match(first[0]) and _VERTEX_COLUMN.match(first[1]):
        left, right = right, left
    if delimiter in (",", ";") and (row := _COMMENTED_ROW.search(data, start[0][1])):
        line = data.count(b"\n", 0, row.start()) + 1
        _warn(text, line, "passed over as a comment; if it is a row, put its first field in quotes")
    if (declared := _SNAP_COUNTS.search(data[:4096])) and len(left) < int(declared[1]):
        line = data.count(b"\n", 0, declared.start()) + 1
        raise text.error(
            line, f"the header has {int(declared[1])} edges, but the file has {len(left)}"
        )
    if options.undirected:
        left, right = np.column_stack((left, right)).ravel(), np.column_stack((right, left)).ravel()
    ids, seen_at, vertices = np.unique(left, return_index=True, return_inverse=True)
    order = np.argsort(seen_at)
    nets = right if names is None else np.array(keys_of(names), np.uint64)[right]
    block = from_pins(len(ids), np.argsort(order)[vertices], nets)
    block.names = [str(i) if names is None else names[i] for i in ids[order].tolist()]
    return Hypergraph([block], len(block))
