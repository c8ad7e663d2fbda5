"""Partition files: a part a line, after `name<TAB>` if the vertices have names."""

import os
import re
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from hyperweir._errors import InputError
from hyperweir._files import Path
from hyperweir._library.arrays import Ints, as_whole
from hyperweir._library.options import MAX_PARTS, Options
from hyperweir._offline.graph import Hypergraph
from hyperweir._offline.rows import RowReader
from hyperweir._offline.text import Text

Given = Path | ArrayLike  # parts, as a file or as an array

_FREE = -1  # in place of a part, for a vertex that is not fixed
_FREE_LINE = re.compile(rb"^[ \t]*-1(\.0+)?[ \t]*$", re.MULTILINE)
_FREE_NUMBER = 1 << 62  # stands for it among numbers that have no sign
_NEEDS_ESCAPE = re.compile(r"[\\\0-\x1f\ud800-\udfff\ufeff]|^[#% ]|^B(?=Zh\d1AY)| $")
_MAY_NEED_ESCAPE = re.compile(r"[\\\0-\x1f\ud800-\udfff\ufeff#% &]")
_ESCAPE = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4})")
_WITH_TAB = re.compile(r" *(.*?) *\t[ \t,;]*([0-9]{1,9}|-1)")
_WITHOUT_TAB = re.compile(r"(?:(.*?)[ ,;]++)?([0-9]{1,9}|-1)")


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


def read_parts(
    path: Path, count: int, names: list[str] | None, k: int = MAX_PARTS, may_be_free: bool = False
) -> Ints:
    text = Text(path)
    kind = np.int32 if may_be_free else np.uint16
    if names is not None:
        return _read_named(text, names, k, may_be_free).astype(kind)
    chunks = (_FREE_LINE.sub(b"%d" % _FREE_NUMBER, c) for c in text) if may_be_free else None
    parts = np.empty(count, kind)
    found = 0
    line = 1  # of the first part too many, or else of the last
    for rows in RowReader(text, "a partition file", chunks).rest():
        rows.require(rows.sizes == 1, "expected one part a line")
        is_free = (rows.values == _FREE_NUMBER) & may_be_free
        rows.values[is_free] = 0
        rows.check_range(0, k - 1, "part")
        if len(rows) and found <= count:
            line = int(rows.lines[min(count - found, len(rows) - 1)])
            parts[found : found + len(rows)] = (rows.values - is_free)[: count - found]
        found += len(rows)
    _check_count(text, line, found, count)
    return parts


def read_fixed(given: Given, graph: Hypergraph, options: Options) -> Ints:
    return parts_from(given, "fixed", graph.count(), graph.names(), options)


def read_initial(given: Given, graph: Hypergraph, options: Options) -> Ints:
    return parts_from(given, "initial", graph.count(), graph.names(), options)


def parts_from(
    given: Given, key: str, count: int, names: list[str] | None, options: Options
) -> Ints:
    """The parts for the option `fixed` or `initial`."""
    least = _FREE if key == "fixed" else 0
    if isinstance(given, str | os.PathLike):
        place = os.fspath(given)
        parts = read_parts(given, count, names, options.parts, key == "fixed")
    else:
        place = key
        parts = as_whole(key, given)
        if len(parts) != count:
            raise InputError(f"{key}: {len(parts)} parts are given for {count} vertices")
        if count and not least <= parts.min() <= parts.max() < options.parts:
            raise InputError(f"{key}: a part is outside {least} to {options.parts - 1}")
        parts = parts.astype(np.int32 if key == "fixed" else np.uint16)
    drained = [part for part, capacity in enumerate(options.capacities or ()) if not capacity]
    if key == "fixed" and np.isin(parts, drained).any():
        raise InputError(f"{place}: a vertex is fixed to a part whose capacity is 0")
    return parts


def _check_count(text: Text, line: int, found: int, count: int) -> None:
    if found != count:
        raise text.error(line, f"{found} parts, but the hypergraph has {count} vertices")


def _named_rows(text: Text, k: int, may_be_free: bool) -> Iterator[tuple[int, str | None, int]]:
    for line, raw in enumerate(b"".join(text).split(b"\n"), 1):
        row = raw.decode(errors="replace").rstrip(" \t")
        if row and row.lstrip(" \t")[0] not in "#%":
            match = (
                _WITH_TAB.fullmatch(row) if "\t" in row else _WITHOUT_TAB.fullmatch(row.lstrip())
            )
            if not match or not -may_be_free <= int(match[2]) < MAX_PARTS:
                raise text.error(line, f"expected a name, a tab and a part, got {row[:40]!r}")
            if int(match[2]) >= k:
                raise text.error(line, f"part {match[2]} is outside 0 to {k - 1}")
            yield line, match[1] and _unescaped(match[1]), int(match[2])


def _read_named(text: Text, names: list[str], k: int, may_be_free: bool) -> Ints:
    """Lines count by position if they have no names or the same ones, and else by name."""
    rows = list(_named_rows(text, k, may_be_free))
    given = [name for _, name, _ in rows]
    if given == names or not (any(given) or (may_be_free and not rows)):
        _check_count(
            text, rows[min(len(names), len(rows) - 1)][0] if rows else 1, len(rows), len(names)
        )
        return np.array([part for _, _, part in rows], np.int64)
    known = set(names)
    parts = dict[str, int]()
    padded = {n.lstrip("0") or "0": n for n in names if n[:1] == "0" and n.isdecimal()}
    for line, name, part in rows:
        if name is not None and name not in known:  # typed loosely, or written as a number
            name = padded.get(name, name.strip(" \t").rstrip(" \t,;"))
        if name is None or name not in known:
            raise text.error(line, f"the hypergraph has no vertex {name!r}")
        if parts.setdefault(name, part) != part:
            raise text.error(line, f"{name!r} is given two parts")
    for name in names:
        if name not in parts and not may_be_free:
            raise text.error(None, f"no part is given for vertex {name!r}")
    return np.array([parts.get(name, _FREE) for name in names], np.int64)
