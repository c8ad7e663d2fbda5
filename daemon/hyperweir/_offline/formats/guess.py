"""Decides how a file is read where the options do not say, and tells the user in one line."""

import json
import os
import re
from contextlib import suppress
from itertools import chain

from hyperweir._files import Path
from hyperweir._offline.formats.columns import guess_columns
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.formats.plain import text_format
from hyperweir._offline.formats.sample import Sample, take_sample
from hyperweir._offline.reading import FORMATS, SEPARATORS, FileOptions
from hyperweir._offline.text import PACKED_SUFFIXES, Text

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
_ALIKE = ("records", "hyperedges", "baskets", "edges")
_FIRST_COMMENTS = re.compile(rb"\A(?:[#%].*\n\s*)++(?=[{\[])")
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
    is_snap = SNAP_COUNTS.search(start[:4096])
    start = _FIRST_COMMENTS.sub(b"", start)
    name = options.format or _SUFFIXES.get(_suffix_of(text.name))
    if name and name != "mtx" and is_matrix:
        raise text.error(1, f"this is a Matrix Market file, not {name}; use --format mtx")
    if name or is_matrix:
        return name or "mtx"
    if start[:1] in (b"{", b"["):
        return "hif" if _is_hif(start) else "records"
    return "edges" if is_snap else None


def _is_ragged(sample: Sample) -> bool:
    return len({len(row) for row in sample.rows}) > 1


def decide(text: Text, options: FileOptions) -> Layout:
    name = plain_format(text, options)
    suffix = _suffix_of(text.name)
    is_guess = not options.format and suffix not in _SUFFIXES
    doubt = None
    has_edges = options.columns or options.undirected or options.graph
    if name is None and (options.header is not None or has_edges):
        name = "edges"
        is_guess = False
    elif name is None and suffix in (".txt", ".log"):
        name, is_told = text_format(text, options)
        others = ", ".join(other for other in _ALIKE if other != name)
        doubt = "" if is_told else f"nothing tells it from the formats {others}; it is "
    elif not options.format and suffix == ".edgelist" and _is_ragged(take_sample(text)):
        # As XGI names them.
        name = "hyperedges"
        is_guess = True
        doubt = ""
    if name is None:
        raise text.error(None, f"the format cannot be told; give --format: {', '.join(FORMATS)}")
    layout = Layout(name, options)
    told = [_MEANINGS.get(name, name)]
    flags = ["--format"] * is_guess
    if name == "edges":
        columns = guess_columns(text, take_sample(text, False, options.separator), layout)
        told += columns.told
        flags += columns.flags
        doubt = doubt if columns.doubt is None else columns.doubt
    elif name in ("hyperedges", "baskets"):
        sample = take_sample(text, True, options.separator)
        layout.delimiter = sample.delimiter
        is_plain = not sample.delimiter and all(map(str.isdigit, chain(*sample.rows)))
        if not (options.separator or (is_plain and not flags)):
            marks = {mark: word for word, mark in SEPARATORS.items()}
            told.append(f"split at each {marks.get(sample.delimiter or ' ', sample.delimiter)}")
            flags.append("--separator")
    notice = f"read as {', '.join(told)}; overrule that with {' or '.join(flags)}"
    if flags and doubt is not None:
        text.warn(layout.first_line if doubt else None, doubt + notice)
    elif flags:
        text.tell(notice)
    return layout
