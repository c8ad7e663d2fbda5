"""Whether an edge list has a header, and which of its columns are the vertex and the net."""

import re
from typing import NamedTuple

from hyperweir._offline.formats.costs import choose_cost, column_named
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.formats.sample import Sample
from hyperweir._offline.text import Text

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_MISSING = re.compile(r"#?n/?a|nan|null|none|nil|\\N|[-?]+", re.IGNORECASE)
_FROM = "source|src|from"
_TO = "target|dst|dest|destination|to"
_VERTEX = f"{_FROM}|vertex|vertices|node|row"
_NET = f"{_TO}|net|edge|hyperedge|col|column"
_ENDING = r"s?([ _-]?(node|id|name|[12]))*"
_KNOWN = re.compile(f"({_VERTEX}|{_NET}|id){_ENDING}", re.IGNORECASE)
# Names that go together, and whether they tell even after two columns with names of their own.
_PAIRS = (
    ("source|src", "target|dst|dest|destination", True),
    ("vertex|vertices|node", "net|edge|hyperedge", True),
    (_FROM, _TO, False),
    ("row", "col|column", False),
    (_VERTEX, _NET, False),
)
_NO_ID = re.compile(
    r"|id|(edge|link|row)[ _-]?id|index|key|unnamed.*|.*(time|date).*|ts"
    r"|weight|value|count|type|label",
    re.IGNORECASE,
)


class Guess(NamedTuple):
    """What the columns of a file are taken to be."""

    told: list[str]
    flags: list[str]
    doubt: str | None  # None if there is none; else what to say first, if anything


def _find(names: list[str], words: str, exactly: bool) -> int | None:
    """The first column that has one of the words as its name, or else as its first word."""
    ending = f"(?i:{_ENDING})" + ("" if exactly else r"([ _.-].*|(?<=[a-z])[A-Z].*)?")
    fitting = re.compile(f"(?i:{words}){ending}").fullmatch
    return next((i for i, name in enumerate(names) if fitting(name)), None)


def _stands_for_a_number(field: str) -> bool:
    """Spreadsheets and loggers write a word such as `n/a` where a number is missing."""
    return bool(_NUMBER.fullmatch(field) or _MISSING.fullmatch(field))


def _is_header(first: list[str], rest: list[list[str]]) -> bool | None:
    """None if nothing speaks for or against it."""
    if not first[0] and len(first) > 2 and all(row[0] for row in rest):
        return True  # pandas leaves its index without a name
    columns = [[row[i] for row in rest if i < len(row) and row[i]] for i in range(len(first))]
    numeric = [sum(map(_stands_for_a_number, c)) > 0.9 * len(c) for c in columns]
    if any(name in column for name, column in zip(first[:2], columns, strict=False)):
        return False
    known = [i for i, name in enumerate(first) if _KNOWN.fullmatch(name)]
    if len(known) > 1 and not (rest and any(map(_KNOWN.fullmatch, rest[0][:2]))):
        return True
    if first == [str(i) for i in range(len(first))] and rest and not any(numeric[:2]):
        return True  # pandas numbers columns that have no names
    if any(map(_NUMBER.fullmatch, first[:2])):
        return False
    differs = [not _stands_for_a_number(name) for name, n in zip(first, numeric, strict=True) if n]
    if differs:
        return any(differs) if all(differs) or not any(differs) else None
    return None if rest else False


def _by_names(names: list[str]) -> tuple[tuple[int, int], bool]:
    """The columns, and whether they are beyond doubt. The first two, unless names tell."""
    first = int(not names[0] and len(names) > 2)
    for vertex_words, net_words, is_telling in _PAIRS:
        vertex = _find(names, vertex_words, True)
        net = _find(names, net_words, True)
        if vertex is None or net is None:
            continue
        passed_over = [names[i] for i in (first, first + 1) if i not in (vertex, net)]
        if is_telling or all(map(_NO_ID.fullmatch, passed_over)):
            return (vertex, net), max(vertex, net) == first + 1
    if (_find(names, _NET, False), _find(names, _VERTEX, False)) == (first, first + 1):
        return (first + 1, first), False
    has_others = any(map(_KNOWN.fullmatch, names[first + 2 :]))
    return (first, first + 1), len(names) == first + 2 or not (
        has_others or names[first].lower() == "id"
    )


def _has(row: list[str], layout: Layout) -> bool:
    return all(column < len(row) and row[column] for column in layout.columns)


def _names_one_graph(vertex: str, net: str) -> bool:
    directed = _find([vertex], _FROM, False) == _find([net], _TO, False) == 0
    return directed or vertex[:-1] == net[:-1]


def guess_columns(text: Text, sample: Sample, layout: Layout) -> Guess:
    """Fills the layout in."""
    if not sample.rows:
        return Guess([], [], None)
    options = layout.options
    (first, *rest) = sample.rows
    while len(first) > 2 and not first[-1] and sample.delimiter == "\t":
        first = first[:-1]
    layout.delimiter = sample.delimiter
    layout.first_line = sample.first_line
    layout.width = len(first)
    told = []
    flags = []
    doubt = None
    header = options.header
    if header is None and (
        any(isinstance(column, str) for column in options.columns or ()) or options.cost in first
    ):
        header = True
    if header is None:
        header = _is_header(first, rest)
        told.append("with a header" if header else "without a header")
        flags.append("--no-header" if header else "--header")
        if header is None:
            doubt = "taken as data, though its names occur nowhere else; the file is "
    layout.header = bool(header)
    if options.columns:
        vertex_at, net_at = (column_named("columns", first, one) for one in options.columns)
        layout.columns = vertex_at, net_at
    elif len(first) > 1:
        if header:
            layout.columns, is_sure = _by_names(first)
            if max(layout.columns) > 1 and first[0] and not all(_has(row, layout) for row in rest):
                layout.columns = (0, 1)
                is_sure = False
            doubt = doubt if is_sure else ""
        vertex, net = (repr(first[i][:40]) if header else f"column {i + 1}" for i in layout.columns)
        roles = f"{vertex} as the vertex and {net} as the net"
        told.append(f"{vertex} and {net} as the ends of an edge" if options.graph else roles)
        if not (header or options.graph) and len(first) > 2 and first[2][:1] != "{":
            told.append("the other columns passed over")
        flags.append("--columns")
        layout.may_be_graph = not header or _names_one_graph(*(first[i] for i in layout.columns))
    if options.graph:
        choose_cost(text, sample.rows, layout)
    return Guess(told, flags, doubt)
