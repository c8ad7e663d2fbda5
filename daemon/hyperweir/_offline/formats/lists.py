"""Formats with nothing but a list of ids on each line: `hyperedges` and `baskets`."""

from collections.abc import Iterator

import numpy as np

from hyperweir._offline.fields import Fields, split, texts_of
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Block, Hypergraph, from_pins, indptr_of, join
from hyperweir._offline.text import Text
from hyperweir_core.files.names import Names

_MOST_EMPTY = 1 << 16


def _rows(text: Text, layout: Layout) -> Iterator[Fields]:
    if text.peek().lstrip()[:2] in (b'{"', b"[{", b"[["):
        raise text.error(1, f"this is JSON, not {layout.format}")
    warned = False
    for fields in split(text, text, layout.delimiter):
        comments = np.flatnonzero(fields.is_comment & (fields.widths > 0))
        for index in [] if warned else comments.tolist():
            if (first := fields.row(index)[0])[1:2].isalnum():
                text.warn(fields.lines[index], f"{first[:40]!r} is passed over as a comment")
                warned = True
                break
        yield fields.only(~fields.is_comment)


def read_hyperedges(text: Text, layout: Layout) -> Hypergraph:
    names, pins, sizes = Names(), [], []
    for rows in _rows(text, layout):
        fields, counts = rows.filled()
        pins.append(rows.numbers(fields, names))
        sizes.append(counts[counts > 0])
    counts = join(sizes).astype(np.intp)
    block = from_pins(len(names), join(pins), np.repeat(np.arange(1, len(counts) + 1), counts))
    block.names = texts_of(names)
    return Hypergraph([block], len(block), len(counts))


def read_baskets(text: Text, layout: Layout) -> Hypergraph:
    """An empty line is an empty basket, except at the end of the file."""

    def blocks() -> Iterator[Block]:
        empty = 0
        for rows in _rows(text, layout):
            fields, counts = rows.filled()
            used = len(np.trim_zeros(counts, "b"))
            while used and empty:
                yield Block(np.zeros(min(empty, _MOST_EMPTY) + 1, np.int64), rows.keys(fields[:0]))
                empty -= min(empty, _MOST_EMPTY)
            if used:
                yield Block(indptr_of(counts[:used]), rows.keys(fields))
            empty += len(counts) - used

    return Hypergraph(blocks())
