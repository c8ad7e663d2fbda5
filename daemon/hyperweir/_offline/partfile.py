"""Files with a number for each vertex: one a line, after `name<TAB>` if the vertices have names.

They hold parts or weights. The library takes an array or a dict in place of such a file.
"""

import logging
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hyperweir._errors import InputError
from hyperweir._files import Path
from hyperweir._library.arrays import Ints, as_whole
from hyperweir._library.options import MAX_AMOUNT, MAX_PARTS, Options
from hyperweir._offline.graph import Hypergraph, join
from hyperweir._offline.rows import RowReader
from hyperweir._offline.text import Text

Given = Path | ArrayLike | Mapping[Any, int]

NO_PART = -1
_NO_PART_LINE = re.compile(rb"^[ \t]*-1(\.0+)?[ \t]*$", re.MULTILINE)
_NO_PART_NUMBER = 1 << 62  # stands for it among numbers that have no sign
_NEEDS_ESCAPE = re.compile(r"[\\\0-\x1f\ud800-\udfff\ufeff]|^[#% ]|^B(?=Zh\d1AY)| $")
_MAY_NEED_ESCAPE = re.compile(r"[\\\0-\x1f\ud800-\udfff\ufeff#% &]")
_ESCAPE = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4})")
_NUMBER = r'"?([0-9]{1,10}|-1)(?:\.0+)?"?'
_WITH_TAB = re.compile(rf" *(.*?) *\t[ \t,;]*{_NUMBER}")
_WITHOUT_TAB = re.compile(rf"(?:(.*?)[ ,;]++)?{_NUMBER}")

log = logging.getLogger(__name__)


class _Kind(NamedTuple):
    """What one option takes."""

    key: str
    what: str = "part"
    most: int = MAX_PARTS - 1
    least: int = 0
    unlisted: int | None = None  # for a name that is left out; None if that is an error
    may_be_outdated: bool = False  # whether vertices may have come or left since it was written


class _Row(NamedTuple):
    place: str  # for an error
    name: str | None
    number: int


def _escape(match: re.Match[str]) -> str:
    return (r"\x%02x" if ord(match[0]) < 0x100 else r"\u%04x") % ord(match[0])


def _unescaped(name: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1][1:], 16)), name) if "\\" in name else name


@cache
def _lines(bits: int) -> Ints:
    return np.array([b"%d\n" % part for part in range(1 << bits)])


def format_parts(parts: Ints, names: list[str] | None) -> bytes:
    if names is None:
        lines = _lines(int(parts.max(initial=0)).bit_length())
        return bytes(lines[parts].tobytes()).replace(b"\0", b"")
    if _MAY_NEED_ESCAPE.search("".join(names)):
        names = [_NEEDS_ESCAPE.sub(_escape, name) for name in names]
    pairs = zip(names, parts.tolist(), strict=True)
    return "".join(f"{name}\t{part}\n" for name, part in pairs).encode()


def read_assignment(given: Given, graph: Hypergraph) -> Ints:
    return _read(given, graph, _Kind("assignment")).astype(np.uint16)


def read_weights(given: Given, graph: Hypergraph) -> Ints:
    return _read(given, graph, _Kind("weights", "weight", MAX_AMOUNT, unlisted=1))


def read_fixed(given: Given, graph: Hypergraph, options: Options) -> Ints:
    parts = _read(given, graph, _Kind("fixed", "part", options.parts - 1, NO_PART, NO_PART))
    drained = [part for part, capacity in enumerate(options.capacities or ()) if not capacity]
    if np.isin(parts, drained).any():
        place = os.fspath(given) if isinstance(given, str | os.PathLike) else "fixed"
        raise InputError(f"{place}: a vertex is fixed to a part whose capacity is 0")
    return parts


def read_initial(given: Given, graph: Hypergraph) -> Ints:
    """NO_PART for a vertex that is new."""
    kind = _Kind("initial", least=NO_PART, unlisted=NO_PART, may_be_outdated=True)
    return _read(given, graph, kind)


def _read(given: Given, graph: Hypergraph, kind: _Kind) -> Ints:
    """As 32-bit numbers, in the order of the vertices."""
    count = graph.count()
    names = graph.names()
    if isinstance(given, Mapping):
        numbers = _checked(kind, list(given.values())).tolist()
        rows = [_Row(kind.key, str(name), n) for name, n in zip(given, numbers, strict=True)]
        return _by_name(rows, list(map(str, graph.ids())), kind, kind.key)
    if not isinstance(given, str | os.PathLike):
        if doubt := doubt_order(names):
            log.info("%s: %s", kind.key, doubt)
        return _by_position(_checked(kind, given), count, kind, kind.key)
    text = Text(given)
    if names is None:
        numbers, line = _plain_numbers(text, kind, count)
        return _by_position(numbers, count, kind, f"{text.name}:{line}")
    rows = list(_named_rows(text, kind))
    listed = [row.name for row in rows]
    if any(listed) and listed != names:
        return _by_name(rows, names, kind, text.name)
    if not any(listed) and (doubt := doubt_order(names)):
        warnings.warn(f"{text.name}: {doubt}", stacklevel=4)
    place = rows[min(count, len(rows) - 1)].place if rows else f"{text.name}:1"
    return _by_position(np.array([row.number for row in rows], np.int32), count, kind, place)


def doubt_order(names: list[str] | None) -> str:
    """Empty unless the names are numbers, and other tools would put the vertices otherwise."""
    if not names or not all(name.isdecimal() and len(name) < 11 for name in names):
        return ""
    first = int(names[0])
    if first <= 1 and list(map(int, names)) == [*range(first, first + len(names))]:
        return ""
    return (
        "the vertices count in the order of their first mention; if they should count by their "
        "numbers, as for METIS, give --by-id"
    )


def _checked(kind: _Kind, given: ArrayLike) -> Ints:
    numbers = as_whole(kind.key, given)
    if len(numbers) and not kind.least <= numbers.min() <= numbers.max() <= kind.most:
        raise InputError(f"{kind.key}: a {kind.what} is outside {kind.least} to {kind.most}")
    return numbers.astype(np.int32)


def _by_position(numbers: Ints, count: int, kind: _Kind, place: str) -> Ints:
    """Vertices that have come or left are taken to be the last ones."""
    if len(numbers) == count:
        return numbers
    mismatch = f"{place}: {len(numbers)} {kind.what}s, but the hypergraph has {count} vertices"
    if not (kind.may_be_outdated and len(numbers)):
        raise InputError(mismatch)
    log.info("%s, so its last ones are taken to have come or left", mismatch)
    return np.pad(numbers[:count], (0, max(count - len(numbers), 0)), constant_values=NO_PART)


def _plain_numbers(text: Text, kind: _Kind, count: int) -> tuple[Ints, int]:
    """With the line of the first one too many, or else of the last."""
    chunks = iter(text)
    if kind.least == NO_PART:
        chunks = (_NO_PART_LINE.sub(b"%d" % _NO_PART_NUMBER, chunk) for chunk in chunks)
    pieces = []
    found = 0
    line = 1
    for rows in RowReader(text, f"a file of {kind.what}s", chunks).rest():
        rows.require(rows.sizes == 1, f"expected one {kind.what} a line")
        has_none = (rows.values == _NO_PART_NUMBER) & (kind.least == NO_PART)
        rows.values[has_none] = 0
        rows.check_range(0, kind.most, kind.what)
        if len(rows) and found <= count:
            line = int(rows.lines[min(count - found, len(rows) - 1)])
        pieces.append((rows.values - has_none).astype(np.int32))
        found += len(rows)
    return join(pieces).astype(np.int32, copy=False), line


def _named_rows(text: Text, kind: _Kind) -> Iterator[_Row]:
    for line, raw in enumerate(b"".join(text).split(b"\n"), 1):
        row = raw.decode(errors="replace").rstrip(" \t")
        if not row or row.lstrip(" \t")[0] in "#%":
            continue
        match = _WITH_TAB.fullmatch(row) if "\t" in row else _WITHOUT_TAB.fullmatch(row.lstrip())
        if not match or int(match[2]) < kind.least:
            raise text.error(line, f"expected a name, a tab and a {kind.what}, got {row[:40]!r}")
        if int(match[2]) > kind.most:
            raise text.error(line, f"{kind.what} {match[2]} is outside 0 to {kind.most}")
        yield _Row(f"{text.name}:{line}", match[1] and _unescaped(match[1]), int(match[2]))


def _spellings(name: str, padded: Mapping[str, str]) -> Iterator[str]:
    """As it stands, and then as it may have been typed, quoted, or written as a number."""
    yield name
    bare = name.strip(" \t").rstrip(" \t,;")
    yield bare
    if len(bare) > 1 and bare[0] == bare[-1] == '"':
        bare = bare[1:-1].replace('""', '"')
        yield bare
    number = re.sub(r"^(\d+)\.0+$", r"\1", bare)
    yield number
    yield padded.get(number, number)


def _by_name(rows: Iterable[_Row], names: list[str], kind: _Kind, place: str) -> Ints:
    known = set(names)
    numbers = dict[str, int]()
    padded = {n.lstrip("0") or "0": n for n in names if n[:1] == "0" and n.isdecimal()}
    for row in rows:
        spellings = () if row.name is None else _spellings(row.name, padded)
        name = next(filter(known.__contains__, spellings), None)
        if name is None and (row.name is None or not kind.may_be_outdated):
            raise InputError(f"{row.place}: the hypergraph has no vertex {row.name!r}")
        if name is not None and numbers.setdefault(name, row.number) != row.number:
            raise InputError(f"{row.place}: {name!r} is given two {kind.what}s")
    if kind.may_be_outdated and names and not numbers:
        raise InputError(f"{place}: it names none of the hypergraph's vertices")
    if kind.unlisted is None and len(numbers) < len(known):
        name = next(name for name in names if name not in numbers)
        raise InputError(f"{place}: no {kind.what} is given for vertex {name!r}")
    return np.array([numbers.get(name, kind.unlisted) for name in names], np.int32)
