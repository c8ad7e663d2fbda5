"""The options for reading a file."""

import re
from dataclasses import dataclass

from hyperweir._schema import boolean, choice, describe, integer, setting

FORMATS = (
    "netl",
    "hmetis",
    "patoh",
    "metis",
    "mtx",
    "hif",
    "edges",
    "records",
    "hyperedges",
    "baskets",
)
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
    "fimi": "baskets",
}


def _format(value: object) -> str:
    return str(choice(*FORMATS)(_ALIASES.get(str(value).lower(), str(value).lower())))


def _columns(value: object) -> tuple[str | int, ...]:
    """Two names, or numbers from 1."""
    given = describe(value)
    if isinstance(value, str):
        value = [
            int(word) if word.isdecimal() else word for word in map(str.strip, value.split(","))
        ]
    if not isinstance(value, list | tuple) or len(value) != 2 or value[0] == value[1]:
        raise ValueError(f"expected two different columns, VERTEX,NET, got {given}")
    return tuple(map(_column, value))


def _column(value: object) -> str | int:
    return value if isinstance(value, str) else int(integer(1, 1 << 20)(value))


SEPARATORS = {"blank": " ", "tab": "\t", "comma": ",", "semicolon": ";"}


def _separator(value: object) -> str:
    mark = {**SEPARATORS, "space": " ", "\\t": "\t"}.get(str(value), value)
    if (
        not isinstance(mark, str)
        or not re.fullmatch(r"[\t -~]", mark)
        or re.match(r'[\w"#%]', mark)
    ):
        raise ValueError(f"expected {', '.join(SEPARATORS)} or one mark, got {describe(value)}")
    return mark


@dataclass(frozen=True)
class FileOptions:
    """The options that say how a hypergraph file is read."""

    format: str | None = setting(_format, None, ", ".join(FORMATS) + "; by default from the name")
    ids: str = setting(choice("integers", "any"), "integers", "records: `any` allows words")
    header: bool | None = setting(boolean, None, "edges: whether the first row names the columns")
    columns: tuple[str | int, str | int] | None = setting(
        _columns, None, "edges: VERTEX,NET, by name or by number from 1"
    )
    undirected: bool = setting(boolean, False, "edges: take each row both ways")
    column_net: bool = setting(boolean, False, "metis: a net for each vertex, not for each edge")
    separator: str | None = setting(
        _separator, None, f"hyperedges, baskets, edges: {', '.join(SEPARATORS)}, or a mark"
    )
    unweighted: bool = setting(boolean, False, "hif, edges, mtx: pass over all weights")
    graph: bool = setting(boolean, False, "edges, mtx: each edge is a net, for the edge cut")
    cost: str | int | None = setting(
        _column, None, "with --graph: the column that has an edge's cost, or `values` of a matrix"
    )
    by_id: bool = setting(
        boolean, False, "edges, hyperedges, hif: the ids are the vertices' numbers"
    )
