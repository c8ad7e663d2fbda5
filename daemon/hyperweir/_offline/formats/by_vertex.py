"""Formats with a line for each vertex, which are streamed. An empty line is an isolated vertex."""

from collections.abc import Iterator

import numpy as np

from hyperweir._library.options import MAX_AMOUNT
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Block, Hypergraph, are_first, asymmetry_of, edge_ids
from hyperweir._offline.rows import RowReader
from hyperweir._offline.text import Text

_MAX_TRIMMED = 1 << 16  # empty last lines that an editor may have cut off


def _blocks(
    reader: RowReader, count: int, max_id: int, what: str, code: int, spare: int = 0
) -> Iterator[Block]:
    """`code` has a digit each for: a size (passed over), a weight, and a cost after each id."""
    for rows in reader.take(count, "vertices", blanks_count=True, spare=spare):
        weights = costs = None
        if code // 100:
            _, rows = rows.take_column(0, "vertex size")
        if code // 10 % 10:
            weights, rows = rows.take_column(0, "vertex weight")
        if code % 10:
            rows, cost_rows = rows.split_pairs(f"a {what} and its weight")
            cost_rows.check_range(0, MAX_AMOUNT, "weight")
            costs = cost_rows.values
        rows.check_range(1, max_id, what)
        yield Block(rows.ends, rows.values, weights, costs)
    reader.expect_end(f"{count} vertices")


def read_net_list(text: Text, _layout: Layout) -> Hypergraph:
    reader = RowReader(text, "a FREIGHT net-list")
    vertices, nets, code = reader.header("vertices nets [fmt]")
    if code not in (0, 1, 10, 11):
        raise reader.header_error(f"fmt is {code}, and must be 0, 1, 10 or 11")
    return Hypergraph(
        _blocks(reader, vertices, nets, "net", code), None if code > 1 else vertices, nets
    )


def read_metis(text: Text, layout: Layout) -> Hypergraph:
    reader = RowReader(text, "a METIS graph")
    vertices, edges, code, constraints = reader.header("vertices edges [fmt] [ncon]")
    if set(str(code)) - set("01") or code > 111:
        raise reader.header_error(f"fmt is {code}, and must be up to three digits, each 0 or 1")
    if constraints > 1:
        raise reader.header_error(f"ncon is {constraints}, but a vertex may have only one weight")
    if vertices >> 31:
        raise reader.header_error(f"it has {vertices} vertices, and the limit is 2147483647")

    def blocks() -> Iterator[Block]:
        first = listed = distinct = asymmetry = 0
        # Editors trim the empty lines of isolated vertices. The count of edges shows a real loss.
        spare = _MAX_TRIMMED if code < 10 else 0
        for block in _blocks(reader, vertices, vertices, "neighbour", code, spare):
            here = block.owners() + first + 1
            there = block.nets
            kept = np.flatnonzero(are_first(there, here) & (here != there))
            edge = edge_ids(here, there)
            listed = listed + len(edge)
            distinct = distinct + len(kept)
            asymmetry += asymmetry_of(here[kept], there[kept])
            first += len(block)
            yield (
                Block(block.indptr, there, block.weights)
                if layout.options.column_net
                else Block(block.indptr, edge, block.weights, block.costs)
            )
        if 2 * edges not in (listed, distinct):
            if reader.shortfall:
                raise reader.shortfall
            raise reader.header_error(
                f"the header's {edges} edges need {2 * edges} neighbours; the file has {listed}"
            )
        if asymmetry % (1 << 64):
            raise reader.header_error("some edge is listed by only one of its ends")
        if reader.shortfall:
            text.warn(None, "the last vertices have no lines, and are taken as isolated")

    total = None if code // 10 % 10 else vertices
    return Hypergraph(blocks(), total, vertices if layout.options.column_net else None)
