"""Partition files: a part a line, after `name<TAB>` if the vertices have names."""

import re
from collections.abc import Iterator
from functools import cache

import numpy as np

from hyperweir._files import Path
from hyperweir._library.arrays import Ints
from hyperweir._library.options import MAX_PARTS
from hyperweir._offline.rows import RowReader
from hyperweir._offline.text import Text

_NEEDS_ESCAPE = re.compile(r"[\\\0-\x1f\ud800-\udfff\ufeff]|^[#% ]|^B(?=Zh\d1AY)| $")
_MAY_NEED_ESCAPE = re.compile(r"[\\\0-\x1f\ud800-\udfff\ufeff#% &]")
_ESCAPE = re.compile(r"\\(x[0-9a-f]{2}|u[0-9a-f]{4})")
_WITH_TAB = re.compile(r" *(.*?) *\t[ \t,;]*([0-9]{1,9})")
_WITHOUT_TAB = re.compile(r"(?:(.*?)[ ,;]++)?([0-9]{1,9})")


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


def read_parts(path: Path, count: int, names: list[str] | None) -> Ints:
    text = Text(path)
    if names is not None:
        return _read_named(text, names)
    reader = RowReader(text, "a partition file")
    rows = reader.gather(reader.rest())
    rows.require(rows.sizes == 1, "expected one part a line")
    rows.check_range(0, MAX_PARTS - 1, "part")
    _check_count(text, rows.lines.tolist(), count)
    return rows.values


def _check_count(text: Text, lines: list[int], count: int) -> None:
    if len(lines) != count:
        line = lines[min(count, len(lines) - 1)] if lines else 1
        raise text.error(line, f"{len(lines)} parts, but the hypergraph has {count} vertices")


def _named_rows(text: Text) -> Iterator[tuple[int, str | None, int]]:
    for line, raw in enumerate(b"".join(text).split(b"\n"), 1):
        row = raw.decode(errors="replace").rstrip(" \t")
        if row and row.lstrip(" \t")[0] not in "#%":
            match = (
                _WITH_TAB.fullmatch(row) if "\t" in row else _WITHOUT_TAB.fullmatch(row.lstrip())
            )
            if not match or int(match[2]) >= MAX_PARTS:
                raise text.error(line, f"expected a name, a tab and a part, got {row[:40]!r}")
            yield line, match[1] and _unescaped(match[1]), int(match[2])


def _read_named(text: Text, names: list[str]) -> Ints:
    """Lines count by position if they have no names or the same ones, and else by name."""
    rows = list(_named_rows(text))
    given = [name for _, name, _ in rows]
    if given == names or not any(given):
        _check_count(text, [line for line, _, _ in rows], len(names))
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
        if name not in parts:
            raise text.error(None, f"no part is given for vertex {name!r}")
    return np.array([parts[name] for name in names], np.int64)
