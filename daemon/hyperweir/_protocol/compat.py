"""What only the messages and files of earlier releases need."""

import json
import re
from collections.abc import Iterator
from typing import Any

from hyperweir._protocol.ids import RecordRange, split_alias
from hyperweir._protocol.ranges import absent, with_span

_NEXT = re.compile(rb'"next"\s*:\s*\{([^{}]*)\}')
_PAIR = re.compile(rb'"(\d{1,5})"\s*:\s*(\d{1,19})')


def load_report(payload: bytes) -> tuple[dict[str, Any], list[memoryview]]:
    """A receiver's report, in which each `next` is only its index in the list beside it.

    Release 0.1.0 lists every part under `next`. As Python objects, those would take megabytes.
    """
    tables: list[memoryview] = []

    def numbered(match: re.Match[bytes]) -> bytes:
        tables.append(memoryview(payload)[match.start(1) : match.end(1)])
        return b'"next":%d' % (len(tables) - 1)

    return json.loads(_NEXT.sub(numbered, payload)), tables


def pairs_in(table: memoryview) -> Iterator[tuple[int, int]]:
    """The parts and `seq`s of one of those tables."""
    return ((int(match[1]), int(match[2])) for match in _PAIR.finditer(table))


def ranges_of_state_file_1(saved: dict[str, Any]) -> Iterator[RecordRange]:
    """Release 0.1.0 saved each stream's next `seq` and gaps. Release 0.2.0 added its runs."""
    firsts: dict[tuple[str, str, int], list[tuple[int, str]]] = {}
    for node, _, part, runs in saved.get("runs") or ():
        for run, alias, first in runs:
            firsts.setdefault((node, alias, part), []).append((int(first), run))
    for node, alias, part, following, gaps in saved["streams"]:
        holes: tuple[int, ...] = ()
        for start, stop in gaps:
            holes = with_span(holes, int(start), int(stop))
        runs = sorted(firsts.get((node, alias, part), ()))
        epoch = split_alias(alias)[0] if runs else alias
        runs = [(0, ""), *runs] if epoch == alias else runs
        for (first, run), (end, _) in zip(runs, [*runs[1:], (int(following), "")], strict=True):
            for span in absent(holes, first, end):
                yield RecordRange(node, epoch, run, int(part), *span)
