"""Numeric formats that are not in vertex order, and so are transposed."""

import re
from functools import partial

import numpy as np

from hyperweir._errors import OptionError
from hyperweir._library.arrays import Ints
from hyperweir._library.options import MAX_AMOUNT
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Hypergraph, are_first, asymmetry_of, join
from hyperweir._offline.reading import FileOptions
from hyperweir._offline.rows import RowReader
from hyperweir._offline.text import Text, whole_number
from hyperweir._offline.transposing import Transposer

_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_WITH_EXPONENT = re.compile(rb"(?<=\s)[0-9.]+[eE][-+]?[0-9]+(?=\s)")


def _read_nets(
    reader: RowReader, vertices: int, nets: int, base: int, has_costs: bool, has_weights: bool
) -> tuple[Hypergraph, int]:
    """With the number of pins."""
    pins = Transposer(nets, has_costs)
    first = 1
    for rows in reader.take(nets, "nets", blanks_count=False):
        costs: Ints | None = None
        if has_costs:
            costs, rows = rows.take_column(0, "net weight")
            costs = np.repeat(costs, rows.sizes)
        rows.check_range(base, vertices - 1 + base, "vertex")
        pins.add(
            rows.values - base, np.repeat(np.arange(first, first + len(rows)), rows.sizes), costs
        )
        first += len(rows)
    weights = _read_weights(reader, vertices, nets) if has_weights else None
    if weights is None:
        reader.expect_end(f"{nets} nets")
        reader.check_vertices(vertices, pins.pins)
    return pins.hypergraph(vertices, nets, weights), pins.pins


def _read_weights(reader: RowReader, vertices: int, nets: int) -> Ints:
    pieces = []
    line = reader.header_line
    for rows in reader.rest():
        rows.check_range(0, MAX_AMOUNT, "vertex weight")
        pieces.append(rows.values.astype(np.uint32))
        line = int(rows.lines[-1]) if len(rows) else line
    if (count := sum(map(len, pieces))) != vertices:
        raise reader.text.error(
            line,
            f"{count} vertex weights follow the {nets} nets, but the header has "
            f"{vertices} vertices",
        )
    return join(pieces)


def read_hmetis(text: Text, layout: Layout) -> Hypergraph:
    reader = RowReader(text, "an hMETIS file")
    nets, vertices, code = reader.header("nets vertices [fmt]")
    if code not in (0, 1, 10, 11):
        raise reader.header_error(f"fmt is {code}, and must be 0, 1, 10 or 11")
    graph, pins = _read_nets(reader, vertices, nets, 1, code % 10 == 1, code >= 10)
    if not layout.options.format and pins == 2 * vertices and nets > 2 and _is_symmetric(graph):
        text.warn(None, "read as hMETIS, but it fits a METIS graph too; say which with --format")
    return graph


def _is_symmetric(graph: Hypergraph) -> bool:
    blocks = graph.numbered("checking")
    return not sum(asymmetry_of(b.pin_numbers() + 1, b.nets) for b in blocks) % (1 << 64)


def read_patoh(text: Text, _layout: Layout) -> Hypergraph:
    reader = RowReader(text, "a PaToH file")
    base, cells, nets, declared, scheme, constraints = reader.header(
        "base cells nets pins [scheme] [ncon]"
    )
    if base > 1 or scheme > 3 or constraints > 1:
        raise reader.header_error("base must be 0 or 1, scheme 0 to 3, and ncon at most 1")
    graph, pins = _read_nets(reader, cells, nets, base, scheme >= 2, scheme % 2 == 1)
    if declared != pins and declared != sum(block.distinct_pins() for block in graph.blocks):
        raise reader.header_error(f"the header has {declared} pins, but the file has {pins}")
    return graph


def _read_banner(text: Text) -> tuple[str, str]:
    """The field and the symmetry. Network Repository writes only one `%`."""
    banner = text.peek().lstrip()[:200].split(b"\n")[0].decode(errors="replace").lower().split()
    if len(banner) < 5 or [banner[0].lstrip("%"), banner[1]] != ["matrixmarket", "matrix"]:
        raise text.error(1, "expected '%%MatrixMarket matrix coordinate FIELD SYMMETRY'")
    if banner[2] != "coordinate" or banner[4] not in _SYMMETRIES:
        raise text.error(
            1, f"only coordinate matrices that are {' or '.join(_SYMMETRIES)} are read"
        )
    return banner[3], banner[4]


def _in_digits(number: re.Match[bytes]) -> bytes:
    whole = whole_number(number[0].decode())
    return number[0] if whole is None else b"%d" % whole


def _matrix_reader(text: Text, field: str, options: FileOptions) -> RowReader:
    if options.cost and (options.cost != "values" or field not in ("integer", "real")):
        cause = f"takes only `values` of a matrix, if they are integer or real; these are {field}"
        raise OptionError("cost", cause)
    if options.cost:
        chunks = (_WITH_EXPONENT.sub(_in_digits, chunk) for chunk in text)
        return RowReader(text, "a matrix of costs, which are whole and not negative", chunks)
    if options.graph and field != "pattern" and not options.unweighted:
        text.tell("its values are passed over; --cost values takes them as the costs")
    return RowReader(text, "a Matrix Market file")


def read_matrix_market(text: Text, layout: Layout) -> Hypergraph:
    """Column-net: a vertex for each row, a net for each column, a pin for each stored entry."""
    field, symmetry = _read_banner(text)
    reader = _matrix_reader(text, field, layout.options)
    has_costs = bool(layout.options.cost)
    height, width, declared = reader.header("rows columns entries")
    is_mirrored = symmetry != "general"
    is_graph = layout.options.graph
    if is_mirrored and height != width:
        raise reader.header_error(f"a {symmetry} matrix must be square")
    if is_graph and height != width:
        raise OptionError("graph", f"needs a square matrix, and this one is {height} x {width}")
    reader.columns = 3 if has_costs else 2
    pins = Transposer(None if is_graph else width, has_costs, sorts_nets=not is_graph)
    count = 0
    has_diagonal = False
    line = reader.header_line  # of the first entry beyond those declared, or else of the last
    for entries in reader.rest():
        costs = None
        if has_costs:
            entries.require(entries.sizes == 3, "an entry needs a row, a column and a value")
            costs, entries = entries.take_column(2, "value")
        entries.require(entries.sizes == 2, "an entry needs a row and a column")
        row_ids, column_ids = entries.split_pairs("a row and a column")
        row_ids.check_range(1, height, "row")
        column_ids.check_range(1, width, "column")
        rows, columns = row_ids.values, column_ids.values
        if len(entries) and count <= declared:
            line = int(entries.lines[min(declared - count, len(entries) - 1)])
        count += len(entries)
        has_diagonal = has_diagonal or bool((rows == columns).any())
        if is_graph:
            pins.add_edges(rows - 1, columns - 1, costs, partial(text.warn, None))
            continue
        pins.add(rows - 1, columns)
        if is_mirrored:
            off = rows != columns
            pins.add(columns[off] - 1, rows[off])
    mismatch = text.error(line, f"the file has {count} entries, but its header has {declared}")
    if count < declared:
        raise mismatch
    reader.check_vertices(height, count)
    graph = pins.hypergraph(height, None if is_graph else width)
    if count != declared and declared not in _distinct_entries(graph, is_mirrored, is_graph):
        raise mismatch
    if height == width and count and not (has_diagonal or is_graph):
        text.tell("each column is a net; if this is a graph, --graph gives its edge cut")
    return graph


def _distinct_entries(graph: Hypergraph, is_mirrored: bool, is_graph: bool) -> range:
    """How many there may be. An edge of a general matrix is one entry or two."""
    lower = upper = 0
    for block in graph.numbered("checking"):
        vertices = block.pin_numbers()
        is_first = are_first(block.nets, vertices)
        if is_graph:
            is_lower = block.nets >> np.uint64(32) == vertices.astype(np.uint64)
        else:
            is_lower = block.nets <= vertices + 1
        lower += int(np.count_nonzero(is_first & is_lower))
        upper += int(np.count_nonzero(is_first & ~is_lower))
    least = lower if is_mirrored or is_graph else lower + upper
    return range(least, (lower if is_mirrored else lower + upper) + 1)
