"""Edge lists (SNAP, CSV): each row is a vertex and one of its nets, or an edge of a graph."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._offline.fields import Fields, split, texts_of
from hyperweir._offline.formats.costs import read_costs
from hyperweir._offline.formats.guess import SNAP_COUNTS
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Hypergraph
from hyperweir._offline.text import Text
from hyperweir._offline.transposing import Transposer
from hyperweir_core.base.keys import key_of
from hyperweir_core.files.names import Names

_JSON = re.compile(rb'\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{"]|\[\s*\])')
_NUMBER_PAIR = re.compile(rb"^[ \t]*(\d+)[ \t,;]+(\d+)$", re.MULTILINE)
_HEADING = re.compile(r".(\W|from|source|src|node|vertex)", re.IGNORECASE)
_TUPLES = re.compile(rb"\([^()\t\n]*, [^()\t\n]*\) \(")
_WHOLE_FLOAT = re.compile(r"(-?\d+)\.0+")
_MAX_DOUBTED = 50_000  # ids of a column that are looked at for what seems wrong


def _chunks(text: Text, layout: Layout) -> Iterator[bytes]:
    """Rows of plain numbers may mix their separators, and any blank is one between words."""
    mark = layout.delimiter.encode() or b" "
    for chunk in text:
        if not layout.delimiter and (b"\xc2\xa0" in chunk or b"\f" in chunk):
            chunk = chunk.replace(b"\xc2\xa0", b" ").replace(b"\f", b" ")
        counts = chunk.count(mark), chunk.count(b"\n") * (layout.width - 1)
        if layout.delimiter and counts[0] != counts[1] and layout.width == 2 and b'"' not in chunk:
            chunk = _NUMBER_PAIR.sub(lambda pair: pair[1] + mark + pair[2], chunk)
        yield chunk


def _rows(text: Text, layout: Layout) -> Iterator[Fields]:
    """Without the header. A line that begins like a comment is a row if it fits the header."""
    warned = False
    for fields in split(text, _chunks(text, layout), layout.delimiter, attributes=True):
        alike = fields.is_comment & (fields.widths == layout.width)
        alike[alike] = fields.size_of(fields.firsts[alike], fields.firsts[alike] + 1) > 1
        for column in layout.columns:
            field = fields.firsts[alike] + min(column, layout.width - 1)
            alike[alike] = fields.size_of(field, field + 1) > 0
        alike &= fields.lines > layout.first_line * layout.header
        for index in np.flatnonzero(alike & (fields.lines < layout.first_line)).tolist():
            alike[index] = not _HEADING.match(fields.row(index)[0])
        are_rows = layout.header and bool(layout.delimiter)
        if alike.any() and not warned:
            warned = True
            cause = "passed over as a comment; if it is a row, quote its first field"
            cause = "taken as a row, though it begins like a comment" if are_rows else cause
            text.warn(fields.lines[alike.argmax()], cause)
        wanted = fields.has_text() & ~fields.is_comment | alike & are_rows
        yield fields.only(wanted & (fields.lines >= layout.first_line + layout.header))


def _check(text: Text, layout: Layout, rows: Fields) -> None:
    stops = rows.firsts + rows.widths
    has_pair = np.ones(len(rows), bool)
    for column in layout.columns:
        field = np.minimum(rows.firsts + column, stops)
        has_pair &= rows.size_of(field, np.minimum(field + 1, stops)) > 0
    beyond = rows.size_of(np.minimum(rows.firsts + layout.width, stops), stops)
    good = has_pair & (rows.widths >= layout.width) & (beyond == 0)
    if good.all():
        return
    bad = int(good.argmin())
    cause = (
        f"expected a vertex and a net, got {(layout.delimiter or ' ').join(rows.row(bad))[:40]!r}"
    )
    if has_pair[bad]:
        cause = f"{rows.widths[bad]} columns, where the first row has {layout.width}"
    cause += "; if this is no edge list, give --format hyperedges, baskets or records"
    raise text.error(rows.lines[bad], cause)


def _doubt_ids(text: Text, names: Names, uses: Ints) -> None:
    """A few words in a column of numbers are more likely faults than ids."""
    texts = list(map(names.text_of, range(min(len(names), _MAX_DOUBTED))))
    words = [number for number, name in enumerate(texts) if not name.isdecimal()]
    floats = (_WHOLE_FLOAT.fullmatch(texts[number]) for number in words)
    whole = {key_of(match[1]): match for match in floats if match}
    keys = np.frombuffer(names.keys(), np.uint64)
    if len(twins := keys[np.isin(keys, np.array(list(whole), np.uint64))]):
        match = whole[int(twins[0])]
        text.warn(None, f"{match[0][:40]!r} and {match[1][:40]!r} are taken for two ids")
    elif words and 2 * len(words) <= len(texts) and 4 * uses[words].sum() <= uses.sum():
        text.warn(None, f"{texts[words[0]][:40]!r} is taken for an id, in a column of numbers")


def _doubt_direction(text: Text, vertices: Names, nets: Names) -> None:
    vertex_keys, others = (np.frombuffer(names.keys(), np.uint64) for names in (vertices, nets))
    shared = np.isin(others, vertex_keys, assume_unique=True)
    if shared.any() and not shared.all():
        count = np.count_nonzero(~shared)
        first = nets.text_of(int(shared.argmin()))[:40]
        text.warn(
            None,
            f"{count} ids, such as {first!r}, are only nets and get no part; "
            "if both columns name the nodes of one graph, give --undirected, or --graph for "
            "its edge cut",
        )
    elif shared.any():
        text.tell("each node is a net; if this is a graph, --graph gives its edge cut")


def _uses(numbers: Ints) -> Ints:
    """How often each of the first names is used, and then all others together."""
    return np.bincount(np.minimum(numbers, _MAX_DOUBTED), minlength=_MAX_DOUBTED + 1)


def read(text: Text, layout: Layout) -> Hypergraph:
    start = text.peek()[:4096]
    is_graph = layout.options.graph
    undirected = layout.options.undirected or is_graph
    if _JSON.match(start):
        raise text.error(1, "this is JSON, not an edge list")
    if _TUPLES.match(start):
        text.warn(1, "names such as (0, 1) are cut at their commas; write the file with tabs")
    vertex_names = Names()
    net_names = vertex_names if undirected else Names()
    pins = Transposer(has_costs=layout.cost_column is not None)
    vertex_uses = net_uses = _uses(np.zeros(0, np.int32))
    count = 0
    for rows in _rows(text, layout):
        _check(text, layout, rows)
        count += len(rows)
        left, right = (rows.firsts + column for column in layout.columns)
        if undirected:
            left, right = np.column_stack((left, right)), np.column_stack((right, left))
        vertices = rows.numbers(left.ravel(), vertex_names)
        vertex_uses = vertex_uses + _uses(vertices)
        if is_graph:
            column = layout.cost_column
            costs = None if column is None else read_costs(text, rows, column, layout.cost_key)
            pins.add_edges(vertices[::2], vertices[1::2], costs, partial(text.warn, None))
            continue
        pins.add(vertices, rows.keys(right.ravel()))
        if not undirected:
            net_uses = net_uses + _uses(rows.numbers(right, net_names))
    if not count and not layout.header:
        raise text.error(1, "the file has no rows")
    if (declared := SNAP_COUNTS.search(start)) and count < int(declared[1]):
        line = start.count(b"\n", 0, declared.start()) + 1
        raise text.error(line, f"the header has {int(declared[1])} edges, but the file has {count}")
    _doubt_ids(text, vertex_names, vertex_uses)
    if not undirected:
        _doubt_ids(text, net_names, net_uses)
    if (layout.may_be_graph or undirected) and not is_graph:
        _doubt_direction(text, vertex_names, net_names)
    return pins.hypergraph(len(vertex_names), names=texts_of(vertex_names))
