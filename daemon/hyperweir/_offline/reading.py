"""The options for reading a file."""

from dataclasses import dataclass

from hyperweir._schema import boolean, choice, setting

FORMATS = ("netl", "hmetis", "patoh", "metis", "mtx", "hif", "edges", "records")
_ALIASES = {
    "freight": "netl",
    "hgr": "hmetis",
    "graph": "metis",
    "matrix-market": "mtx",
    "mm": "mtx",
    "snap": "edges",
    "csv": "edges",
    "edgelist": "edges",
    "jsonl": "records",
}


def _format(value: object) -> str:
    return str(choice(*FORMATS)(_ALIASES.get(str(value).lower(), str(value).lower())))


@dataclass(frozen=True)
class FileOptions:
    format: str | None = setting(_format, None, ", ".join(FORMATS) + "; by default from the name")
    ids: str = setting(choice("integers", "any"), "integers", "records: `any` allows words")
    header: bool | None = setting(boolean, None, "edges: whether the first row names the columns")
    undirected: bool = setting(boolean, False, "edges: take each row both ways")
    column_net: bool = setting(boolean, False, "metis: a net for each vertex, not for each edge")
