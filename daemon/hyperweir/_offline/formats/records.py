"""The daemon's own records, text or JSON, and what `hyperweir receive` writes. Streamed."""

import json
import re
from collections.abc import Iterator

import numpy as np

from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Block, Hypergraph, indptr_of
from hyperweir._offline.jsonstream import JsonStream
from hyperweir._offline.text import COMMENT, Text
from hyperweir_core.text.record import Collector
from hyperweir_core.text.scanner import DONE, Scanner

# Of a record; 16 times a gateway's defaults.
_MAX_BYTES = 1 << 20
_MAX_NETS = 1 << 17
_PLACE = rb'\{"node":"(?:[^"\\\n]|\\.)*","epoch":"\w*","part":\d+,"seq":\d+,(?:"run":"\w+",)?'
_MOVE = re.compile(rb'^%b.*(?<!"repeat":true),"(?:to|from)":\d+\}$' % _PLACE, re.MULTILINE)
_RECEIVED = re.compile(_PLACE + rb'(.*?)(,"repeat":true(,"from":\d+)?)?\}')
_ONE_DOCUMENT = re.compile(rb"\s*(\[|\{[ \t]*\n)")


def is_one_document(text: Text) -> bool:
    return bool(_ONE_DOCUMENT.match(text.peek(wait=False)))


def as_sent(line: bytes) -> bytes:
    """The line, less what was added on the way if `hyperweir receive` wrote it."""
    received = _RECEIVED.fullmatch(line)
    return b"{%b}" % received[1] if received else line


def chunks(text: Text) -> Iterator[tuple[int, bytes]]:
    """Lines and pieces that no record straddles, with comments and notices of moves emptied."""
    text.blank_first_comments()
    line = 1
    is_whole = is_one_document(text)
    if text.peek(wait=False).lstrip()[:1] == b"[":
        stream = JsonStream(text)
        yield from ((line, COMMENT.sub(b"", run)) for line, run in stream.runs())
        stream.close()
        line = stream.line
    for chunk in [b"".join(text)] if is_whole else text:
        if b'"to":' in chunk or b'"from":' in chunk:
            chunk = _MOVE.sub(b"", chunk)
        yield line, COMMENT.sub(b"", chunk) if b"#" in chunk or b"%" in chunk else chunk
        line += chunk.count(b"\n")


def read(text: Text, layout: Layout) -> Hypergraph:
    def blocks() -> Iterator[Block]:
        collector = Collector()
        scanner = Scanner(collector, _MAX_BYTES, _MAX_NETS, published=True)
        count = 0
        for first_line, chunk in chunks(text):
            scanner.start(chunk, "auto", layout.options.ids == "any")
            if scanner.run() != DONE:
                _, cause, line, excerpt = scanner.refusal(40)
                cause = cause.replace('ids = "any"', "give --ids any")
                raise text.error(
                    first_line + line - 1, f"{cause}: {excerpt.decode(errors='replace')!r}"
                )
            if collector.records:
                names, _, nets, weights, _ = zip(*collector.records, strict=True)
                yield Block(
                    indptr_of(np.array([len(keys) // 8 for keys in nets])),
                    np.frombuffer(b"".join(nets), np.uint64),
                    np.array(weights) if max(weights) > 1 else None,
                    names=[_name(name, i) for i, name in enumerate(names, count)],
                )
            count += len(collector.records)
            collector.records = []

    return Hypergraph(blocks())


def _name(vertex: bytes, number: int) -> str:
    return json.loads(vertex) if vertex[:1] == b'"' else vertex.decode() or str(number)
