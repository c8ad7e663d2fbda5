"""The file formats, and how a file's is found. docs/files.md describes each."""

import os
from collections.abc import Callable

from hyperweir._errors import OptionError
from hyperweir._files import Path
from hyperweir._offline.formats import by_net, by_vertex, edges, hif, records
from hyperweir._offline.graph import Hypergraph
from hyperweir._offline.reading import FileOptions
from hyperweir._offline.text import PACKED_SUFFIXES, Progress, Text

_READERS: dict[str, Callable[[Text, FileOptions], Hypergraph]] = {
    "netl": by_vertex.read_net_list,
    "metis": by_vertex.read_metis,
    "hmetis": by_net.read_hmetis,
    "patoh": by_net.read_patoh,
    "mtx": by_net.read_matrix_market,
    "hif": hif.read,
    "edges": edges.read,
    "records": records.read,
}
_SUFFIXES = {
    ".netl": "netl",
    **dict.fromkeys((".graph", ".metis"), "metis"),
    **dict.fromkeys((".hgr", ".hmetis"), "hmetis"),
    **dict.fromkeys((".patoh", ".u"), "patoh"),
    **dict.fromkeys((".mtx", ".mm"), "mtx"),
    ".hif": "hif",
    **dict.fromkeys((".csv", ".tsv", ".edges", ".edgelist", ".el", ".snap"), "edges"),
    **dict.fromkeys((".jsonl", ".ndjson", ".records", ".rec"), "records"),
}


def suffix_of(path: Path) -> str:
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    return os.path.splitext(stem)[1] if suffix in PACKED_SUFFIXES else suffix


def format_of(text: Text, options: FileOptions) -> str | None:
    """By the option, the name or an unmistakable start; None for plain lines of numbers."""
    start = text.peek()
    is_matrix = start.lstrip()[:14].lower() == b"%%matrixmarket"
    name = options.format or _SUFFIXES.get(suffix_of(text.name))
    if name and name != "mtx" and is_matrix:
        raise text.error(1, f"this is a Matrix Market file, not {name}; use --format mtx")
    if name or is_matrix:
        return name or "mtx"
    if start.lstrip()[:1] in (b"{", b"["):
        return "hif" if hif.looks_like(start) else "records"
    return "edges" if edges.is_snap(start) else None


def read(path: Path, options: FileOptions, progress: Progress | None = None) -> Hypergraph:
    return read_text(Text(path, progress), options)


def read_text(text: Text, options: FileOptions) -> Hypergraph:
    name = format_of(text, options)
    if name is None and suffix_of(text.name) in (".txt", ".log"):
        if edges.has_two_columns(text.peek()):
            name = "edges"
        elif not records.could_be_header(text.peek()):
            name = "records"
    if name is None:
        cause = f"the format cannot be told from the name; give --format: {', '.join(_READERS)}"
        raise text.error(None, cause)
    for key, owner in (("undirected", "edges"), ("header", "edges"), ("column_net", "metis")):
        if getattr(options, key) and name != owner:
            raise OptionError(key, f"is for the format {owner}, and this file is {name}")
    return _READERS[name](text, options)
