"""Decides how a file is read where the options do not say, and tells the user in one line."""

import json
import logging
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise

from hyperweir._files import Path
from hyperweir._offline.formats.columns import guess_columns
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.formats.sample import Sample, take_sample
from hyperweir._offline.reading import FORMATS, FileOptions
from hyperweir._offline.text import PACKED_SUFFIXES, Text

log = logging.getLogger(__name__)

SNAP_COUNTS = re.compile(rb"^#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,18})", re.MULTILINE)
_SUFFIXES = {
    ".netl": "netl",
    **dict.fromkeys((".graph", ".metis"), "metis"),
    **dict.fromkeys((".hgr", ".hmetis"), "hmetis"),
    **dict.fromkeys((".patoh", ".u"), "patoh"),
    **dict.fromkeys((".mtx", ".mm"), "mtx"),
    ".hif": "hif",
    **dict.fromkeys((".csv", ".tsv", ".edges", ".edgelist", ".el", ".snap"), "edges"),
    **dict.fromkeys((".jsonl", ".ndjson", ".records", ".rec"), "records"),
    ".hyperedges": "hyperedges",
    ".baskets": "baskets",
}
_MEANINGS = {
    "mtx": "Matrix Market",
    "hif": "HIF",
    "hmetis": "hMETIS (a header, then a net a line)",
    "metis": "a METIS graph",
    "edges": "an edge list",
    "records": "records (a vertex a line, then its nets)",
    "hyperedges": "hyperedges (a net a line)",
}
_HIF_KEY = re.compile(rb'"(incidences|nodes|edges|network-type|metadata)"\s*:')
_RECORD_KEY = re.compile(rb'"nets"\s*:')


def _suffix_of(path: Path) -> str:
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    return os.path.splitext(stem)[1] if suffix in PACKED_SUFFIXES else suffix


def _is_hif(start: bytes) -> bool:
    with suppress(ValueError, RecursionError):
        first, _ = json.JSONDecoder().raw_decode(start.decode(errors="replace"))
        if isinstance(first, list) or "nets" in first or "incidences" in first:
            return isinstance(first, dict) and "incidences" in first and "nets" not in first
    return start[:1] == b"{" and bool(_HIF_KEY.search(start)) and not _RECORD_KEY.search(start)


def plain_format(text: Text, options: FileOptions, wait: bool = True) -> str | None:
    """By the option, the name or an unmistakable start; None for mere lines of ids."""
    start = text.peek(wait).lstrip()
    is_matrix = start[:14].lower() == b"%%matrixmarket"
    name = options.format or _SUFFIXES.get(_suffix_of(text.name))
    if name and name != "mtx" and is_matrix:
        raise text.error(1, f"this is a Matrix Market file, not {name}; use --format mtx")
    if name or is_matrix:
        return name or "mtx"
    if start[:1] in (b"{", b"["):
        return "hif" if _is_hif(start) else "records"
    return "edges" if SNAP_COUNTS.search(start[:4096]) else None


def _share(some: Iterable[str], among: Iterable[str]) -> float:
    own = set(some)
    return len(own & set(among)) / max(len(own), 1)


def _as_numbers(rows: list[list[str]]) -> list[list[int]]:
    """Empty unless all are."""
    if all(word.isascii() and word.isdigit() and len(word) < 21 for row in rows for word in row):
        return [list(map(int, row)) for row in rows]
    return []


def _is_numbered(numbers: list[list[int]]) -> bool:
    """Whether the rows begin with their own numbers."""
    steps = [second[0] - first[0] == 1 for first, second in pairwise(numbers)]
    return len(steps) > 1 and sum(steps) >= 0.9 * len(steps)


def _with_header(numbers: list[list[int]], is_all: bool) -> str | None:
    """The format, if the first row counts what follows it and most of its ids occur."""
    (count, size, code, *_), rows = [*numbers[0], 0, 0], numbers[1:]
    if len(numbers[0]) not in (2, 3) or code not in (0, 1, 10, 11) or len(rows) < 2:
        return None
    pins = {(i, pin) for i, row in enumerate(rows[:count], 1) for pin in row[code % 10 :]}
    if is_all and len(rows) == count and len(pins) == 2 * size and {p[::-1] for p in pins} == pins:
        return "metis"
    ids, due = {pin for _, pin in pins}, count + size * (code >= 10)
    fits = len(rows) == due and 4 * len(ids) >= 3 * size if is_all else len(rows) < due
    return "hmetis" if fits and ids and 0 < min(ids) <= max(ids) <= size else None


def _is_weighted_edges(rows: list[list[str]], is_numbered: bool) -> bool:
    """Three columns, the last of which is not of a kind with the second."""
    first, second, third = zip(*rows, strict=True)
    if any(word[:1] == "{" or re.fullmatch(r"-?\d*\.\d+(e-?\d+)?", word) for word in third):
        return True
    if _share(third, second) >= 0.5 and _share(second, third) >= 0.5:
        return False
    is_graph = _share(second, first) >= 0.5  # else the first column may as well be of devices
    return is_graph and all(map(str.isdigit, third[1:])) and not (is_numbered and len(rows) > 9)


def _is_hyperedges(sample: Sample, numbers: list[list[int]], options: FileOptions) -> bool:
    """A record begins with its vertex; in a hyperedge, the first id is one like the others."""
    rows = sample.rows
    if sample.delimiter in (",", ";") and any(
        re.fullmatch(r"[\d ;]*\d[ ;]\d[\d ;]*", row[0]) for row in rows
    ):
        return False  # records may mix their separators
    if any(len(row) == 1 for row in rows):
        return True
    if options.ids == "any" or _is_numbered(numbers) or any(row[0] in row[1:] for row in rows):
        return False
    is_shared = _share((row[0] for row in rows), (w for row in rows for w in row[1:])) >= 0.3
    is_sorted = sum(row == sorted(row) for row in numbers) >= 0.9 * len(numbers)
    return is_shared and (is_sorted or bool(sample.delimiter))


def _text_format(text: Text, options: FileOptions) -> str | None:
    if b'"nets"' in text.peek():
        return "records"
    if "hyperedges" in os.path.basename(text.name).lower():
        return "hyperedges"
    sample = take_sample(text, ragged=True)
    sample.rows = rows = [[word for word in row if word] for row in sample.rows]
    if not rows:
        return "records"
    numbers, table = _as_numbers(rows), take_sample(text).rows
    is_numbered, widths = _is_numbered(numbers), {len(row) for row in table}
    if numbers and not is_numbered and (name := _with_header(numbers, sample.is_all)):
        return name
    if widths == {2} or (
        widths == {3} and options.ids != "any" and _is_weighted_edges(table, is_numbered)
    ):
        return "edges"
    counts_rest = len(numbers) > 1 and len(rows[0]) <= 3 and numbers[0][0] >= len(rows) - 1
    if counts_rest and sample.is_all and numbers[0][0] == len(rows) - 1 != numbers[1][0] - 1:
        return None  # as well a net-list as hMETIS
    return "hyperedges" if _is_hyperedges(sample, numbers, options) else "records"


def _is_ragged(sample: Sample) -> bool:
    return len({len(row) for row in sample.rows}) > 1


def decide(text: Text, options: FileOptions) -> Layout:
    name, suffix = plain_format(text, options), _suffix_of(text.name)
    is_guess, doubt = not options.format and suffix not in _SUFFIXES, None
    if name is None and (options.header is not None or options.columns or options.undirected):
        name, is_guess = "edges", False
    elif name is None and suffix in (".txt", ".log"):
        name, doubt = _text_format(text, options), ""
    elif not options.format and suffix == ".edgelist" and _is_ragged(take_sample(text)):
        name, is_guess, doubt = "hyperedges", True, ""  # as XGI names them
    if name is None:
        raise text.error(None, f"the format cannot be told; give --format: {', '.join(FORMATS)}")
    layout = Layout(name, options)
    told, flags = [_MEANINGS.get(name, name)], ["--format"] * is_guess
    if name == "edges":
        columns = guess_columns(text, take_sample(text), layout)
        told, flags = told + columns.told, flags + columns.flags
        doubt = doubt if columns.doubt is None else columns.doubt
    elif name in ("hyperedges", "baskets"):
        layout.delimiter = take_sample(text, ragged=True).delimiter
    notice = f"read as {', '.join(told)}; overrule that with {' or '.join(flags)}"
    if flags and doubt is not None:
        text.warn(layout.first_line if doubt else None, doubt + notice)
    elif flags and not text.quiet:
        log.info("%s: %s", text.name, notice)
    return layout
