"""The daemon's own records, text or JSON, and what `hyperweir receive` writes. Streamed."""

import json
import re
from collections.abc import Iterator

import numpy as np

from hyperweir._offline.graph import Block, Hypergraph, indptr_of
from hyperweir._offline.reading import FileOptions
from hyperweir._offline.text import Text
from hyperweir_core.stream.record import Collector
from hyperweir_core.stream.scanner import DONE, Scanner

_MOST_BYTES, _MOST_NETS = 1 << 20, 1 << 17
_COMMENT = re.compile(rb"^[ \t]*#.*", re.MULTILINE)
_MOVE = re.compile(rb'^\{"node":.*(?<!"repeat":true),"(?:to|from)":\d+\}$', re.MULTILINE)
_RECEIVED = re.compile(
    rb'\{"node":"(?:[^"\\]|\\.)*","epoch":"\w*","part":\d+,"seq":\d+,(.*?)'
    rb'(,"repeat":true(,"from":\d+)?)?\}'
)
_ONE_DOCUMENT = re.compile(rb"\s*(\[|\{[ \t]*\n)")


def could_be_header(start: bytes) -> bool:
    """Whether the first line reads as a count of the lines after it, as in a net-list."""
    rows = [line.split() for line in _COMMENT.sub(b"", start).splitlines() if line.strip()]
    if len(rows) < 2 or len(rows[0]) > 3 or not rows[0][0].isdigit():
        return False
    first = int(rows[0][0][:18])
    return first >= len(rows) - 1 and rows[1][0] != b"%d" % (first + 1)


def is_one_document(text: Text) -> bool:
    return bool(_ONE_DOCUMENT.match(text.peek()))


def as_sent(line: bytes) -> bytes:
    """The line, less what was added on the way if `hyperweir receive` wrote it."""
    received = _RECEIVED.fullmatch(line)
    return b"{%b}" % received[1] if received else line


def chunks(text: Text) -> Iterator[bytes]:
    """Pieces that no record straddles, with comments and notices of moves emptied."""
    for chunk in [b"".join(text)] if is_one_document(text) else text:
        if b'"to":' in chunk or b'"from":' in chunk:
            chunk = _MOVE.sub(b"", chunk)
        yield _COMMENT.sub(b"", chunk) if b"#" in chunk else chunk


def read(text: Text, options: FileOptions) -> Hypergraph:
    def blocks() -> Iterator[Block]:
        collector = Collector()
        scanner = Scanner(collector, _MOST_BYTES, _MOST_NETS, published=True)
        lines = count = 0
        for chunk in chunks(text):
            scanner.start(chunk, "auto", options.ids == "any")
            if scanner.run() != DONE:
                _, cause, line, excerpt = scanner.refusal(40)
                cause = cause.replace('ids = "any"', "give --ids any")
                raise text.error(lines + line, f"{cause}: {excerpt.decode(errors='replace')!r}")
            if collector.records:
                names, _, nets, weights, _ = zip(*collector.records, strict=True)
                yield Block(
                    indptr_of(np.array([len(keys) // 8 for keys in nets])),
                    np.frombuffer(b"".join(nets), np.uint64),
                    np.array(weights) if max(weights) > 1 else None,
                    names=[_name(name, i) for i, name in enumerate(names, count)],
                )
            lines, count = lines + chunk.count(b"\n"), count + len(collector.records)
            collector.records = []

    return Hypergraph(blocks())


def _name(vertex: bytes, number: int) -> str:
    return json.loads(vertex) if vertex[:1] == b'"' else vertex.decode() or str(number)
