"""Numeric formats that are not in vertex order. They are transposed in memory."""

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._library.options import MAX_AMOUNT
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Block, Hypergraph, asymmetry_of, distinct_pairs, from_pins
from hyperweir._offline.rows import RowReader
from hyperweir._offline.text import Text

_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


def _read_nets(
    reader: RowReader, vertices: int, nets: int, base: int, has_costs: bool, has_weights: bool
) -> Block:
    rows = reader.gather(reader.take(nets, "nets", blanks_count=False))
    costs: Ints | None = None
    if has_costs:
        costs, rows = rows.take_first("net weight")
        costs = np.repeat(costs, rows.sizes)
    rows.check_range(base, vertices - 1 + base, "vertex")
    weights = reader.gather(reader.rest()) if has_weights else None
    if weights is None:
        reader.expect_end(f"{nets} nets")
        reader.check_vertices(vertices, len(rows.values))
    elif len(weights.values) != vertices:
        raise reader.text.error(
            weights.lines[-1] if len(weights) else reader.header_line,
            f"{len(weights.values)} vertex weights follow the {nets} nets, but the header has "
            f"{vertices} vertices",
        )
    else:
        weights.check_range(0, MAX_AMOUNT, "vertex weight")
    block = from_pins(
        vertices, rows.values - base, np.repeat(np.arange(1, nets + 1), rows.sizes), costs
    )
    block.weights = None if weights is None else weights.values
    return block


def read_hmetis(text: Text, layout: Layout) -> Hypergraph:
    reader = RowReader(text, "an hMETIS file")
    nets, vertices, code = reader.header("nets vertices [fmt]")
    if code not in (0, 1, 10, 11):
        raise reader.header_error(f"fmt is {code}, and must be 0, 1, 10 or 11")
    block = _read_nets(reader, vertices, nets, 1, code % 10 == 1, code >= 10)
    is_graph = not layout.options.format and len(block.nets) == 2 * vertices and nets > 2
    if is_graph and not asymmetry_of(block.owners() + 1, block.nets) % (1 << 64):
        text.warn(None, "read as hMETIS, but it fits a METIS graph too; say which with --format")
    return Hypergraph([block], block.total_weight, nets)


def read_patoh(text: Text, _layout: Layout) -> Hypergraph:
    reader = RowReader(text, "a PaToH file")
    base, cells, nets, pins, scheme, constraints = reader.header(
        "base cells nets pins [scheme] [ncon]"
    )
    if base > 1 or scheme > 3 or constraints > 1:
        raise reader.header_error("base must be 0 or 1, scheme 0 to 3, and ncon at most 1")
    block = _read_nets(reader, cells, nets, base, scheme >= 2, scheme % 2 == 1)
    if pins != len(block.nets) and pins != len(distinct_pairs(block.owners(), block.nets)):
        raise reader.header_error(f"the header has {pins} pins, but the file has {len(block.nets)}")
    return Hypergraph([block], block.total_weight, nets)


def read_matrix_market(text: Text, _layout: Layout) -> Hypergraph:
    """Column-net: a vertex for each row, a net for each column, a pin for each stored entry."""
    banner = text.peek().lstrip()[:200].split(b"\n")[0].decode(errors="replace").lower().split()
    if banner[:2] != ["%%matrixmarket", "matrix"] or len(banner) < 5:
        raise text.error(1, "expected '%%MatrixMarket matrix coordinate FIELD SYMMETRY'")
    if banner[2] != "coordinate" or banner[4] not in _SYMMETRIES:
        raise text.error(
            1, f"only coordinate matrices that are {' or '.join(_SYMMETRIES)} are read"
        )
    reader = RowReader(text, "a Matrix Market file")
    height, width, count = reader.header("rows columns entries")
    mirrored = banner[4] != "general"
    if mirrored and height != width:
        raise reader.header_error(f"a {banner[4]} matrix must be square")
    reader.columns = 2
    entries = reader.gather(reader.rest())
    entries.require(entries.sizes == 2, "an entry needs a row and a column")
    row_ids, column_ids = entries.split_pairs("a row and a column")
    row_ids.check_range(1, height, "row")
    column_ids.check_range(1, width, "column")
    rows = row_ids.values
    columns = column_ids.values
    if count != len(rows) and count != len(distinct_pairs(rows, columns)):
        line = entries.lines[min(count, len(rows) - 1)] if len(rows) else reader.header_line
        raise text.error(line, f"the file has {len(rows)} entries, but its header has {count}")
    reader.check_vertices(height, len(rows))
    if mirrored:
        off = rows != columns
        rows, columns = np.concatenate((rows, columns[off])), np.concatenate((columns, rows[off]))
    order = np.arange(len(rows))
    if (np.diff(columns) < 0).any():
        order = np.argsort(columns, kind="stable")
    return Hypergraph([from_pins(height, rows[order] - 1, columns[order])], height, width)
