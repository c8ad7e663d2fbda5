"""Which record is which.

A record is known by its epoch, run, part and `seq`. A restored or cloned gateway may use a `seq`
again, but never a run. Where two records in a receiver's output would have the same epoch, part
and `seq`, the later one is written with an *alias* for its epoch: EPOCH_RUN.
"""

import json
import re
from collections.abc import Container
from typing import NamedTuple

# How a receiver begins each line that it writes.
LINE_HEAD = re.compile(
    rb'\{"node":("(?:[^"\\]|\\.)*"),"epoch":("(?:[^"\\]|\\.)*"),"part":(\d+),"seq":(\d+),'
    rb'(?:"run":"([0-9A-Za-z]+)",)?'
)


class RecordRange(NamedTuple):
    """Consecutive records of one part, from the `seq` `start` up to `stop`."""

    node: str
    epoch: str
    run: str  # empty from release 0.1.0
    part: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def between(self, start: int, stop: int) -> "RecordRange":
        return self._replace(start=start, stop=stop)

    def aliased(self) -> "RecordRange":
        return self._replace(epoch=alias_of(self.epoch, self.run))


def alias_of(epoch: str, run: str) -> str:
    return f"{epoch}_{run}"


def listed_epoch(epoch: str, run: str, forks: Container[str]) -> str:
    """The name under which sets list this run's records. past.py says what a fork is."""
    alias = alias_of(epoch, run)
    return alias if alias in forks else epoch


def split_alias(epoch: str) -> tuple[str, str]:
    """The gateway's own name for the epoch, and the run if `epoch` is an alias."""
    plain, _, run = epoch.partition("_")
    return plain, run


def range_of(line: bytes) -> RecordRange | None:
    """The one record on a receiver's line, under the gateway's own name for its epoch."""
    if not (head := LINE_HEAD.match(line)):
        return None
    epoch = json.loads(head[2])
    run = (head[5] or b"").decode()
    seq = int(head[4])
    plain, alias_run = split_alias(epoch)
    if alias_run and run in ("", alias_run):  # the alias names the run even if the line does not
        epoch = plain
        run = alias_run
    return RecordRange(json.loads(head[1]), epoch, run, int(head[3]), seq, seq + 1)
