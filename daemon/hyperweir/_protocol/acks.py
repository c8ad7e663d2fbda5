"""Reads a receiver's report of its position, which _receiver/reporter.py writes."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from hyperweir._config.sections import check_parts

# An earlier release lists every part under `next`. As Python objects, those would take megabytes.
_NEXT = re.compile(rb'"next"\s*:\s*\{([^{}]*)\}')
_PAIR = re.compile(rb'"(\d{1,5})"\s*:\s*(\d{1,19})')
_MAX_PROBLEM_CHARACTERS = 200  # of a receiver's own words, which go into `stats`


class Ack(NamedTuple):
    """The receiver has these records for good."""

    epoch: str
    run: str
    batch: int  # as their message gave it
    part: int
    start: int
    stop: int


class Report:
    """A receiver's report, as one gateway reads it."""

    def __init__(self, payload: bytes, gateway: str) -> None:
        """Raises ValueError, TypeError, LookupError or AttributeError over what is not one."""
        places: list[tuple[int, int]] = []

        def numbered(match: re.Match[bytes]) -> bytes:
            places.append(match.span(1))
            return b'"next":%d' % (len(places) - 1)

        fields: dict[str, Any] = json.loads(_NEXT.sub(numbered, payload))
        ours = fields["gateways"].get(gateway) or {}
        self.parts = None if fields["parts"] is None else check_parts(fields["parts"])
        self.problem = str(fields.get("problem") or "")[:_MAX_PROBLEM_CHARACTERS]
        self.epoch = str(ours.get("epoch", ""))
        self.missing = int(ours.get("missing", 0))
        self.is_exact = "receipts" in fields  # an earlier release's shows no holes
        self.acks = [
            Ack(str(epoch), str(run), *map(int, numbers))
            for epoch, run, *numbers in fields.get("receipts", ())
        ]
        self._payload = payload
        self._next = places[ours["next"]] if "next" in ours else (0, 0)

    def reached(self) -> Iterator[tuple[int, int]]:
        """Parts, each with the `seq` after the highest that has come in `epoch`."""
        return ((int(m[1]), int(m[2])) for m in _PAIR.finditer(self._payload, *self._next))
