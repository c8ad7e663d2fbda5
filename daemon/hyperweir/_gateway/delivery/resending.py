"""One pass over the spool, which sends a receiver all that it has not confirmed."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from hyperweir._gateway.delivery.messages import Addressees, Group, Records
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.log.offsets import Offsets
from hyperweir._protocol.ids import RecordRange

# Unconfirmed at a time. mosquitto queues 1,000 messages by default, and live ones need room too.
_MAX_MESSAGES = 256
_MAX_BYTES = 4 << 20  # sent again and unconfirmed, so that a broker's queue does not overflow
_STEP_BYTES = 64 << 10  # read, and made into messages, before the others get their turn


class MessageLimits(NamedTuple):
    """Of one message."""

    records: int
    bytes: int


class _Sent(NamedTuple):
    """A message that was sent again, and waits for its ack."""

    after: int  # the batch before its group
    ids: RecordRange
    size: int


class Resend:
    """Sends one receiver its unacked records, with a bounded number on their way."""

    def __init__(self, offsets: Offsets, commit_log: CommitLog) -> None:
        self._offsets = offsets
        self._commit_log = commit_log
        self._after = offsets.cursor
        self._upto = commit_log.sent
        self._group_end = 0  # of a group that is partly sent
        self._resume = 0, 0  # the part and `seq` at which that goes on
        self._unconfirmed: deque[_Sent] = deque()
        self._unconfirmed_bytes = 0

    @property
    def can_send(self) -> bool:
        """Only once half the window is free, as each step reads a whole group."""
        has_room = len(self._unconfirmed) <= _MAX_MESSAGES // 2
        return has_room and self._unconfirmed_bytes < _MAX_BYTES and self._after < self._upto

    @property
    def done(self) -> bool:
        return self._after >= self._upto and not self._unconfirmed

    def retire(self) -> bool:
        """Note what has been confirmed since. True if anything has."""
        offsets = self._offsets
        waiting = self._unconfirmed
        count = len(self._unconfirmed)
        while waiting and not self._is_owed(waiting[0].ids):
            self._unconfirmed_bytes -= waiting.popleft().size
        offsets.cursor = max(offsets.cursor, waiting[0].after if waiting else self._after)
        return len(waiting) < count

    def _is_owed(self, ids: RecordRange) -> bool:
        is_known = ids.epoch in self._commit_log.ack_table.ends
        return is_known and bool(self._offsets.unsettled(ids.epoch, ids.part, ids.start, ids.stop))

    def step(self, limits: MessageLimits, addressees: Addressees) -> list[Records]:
        """The next few messages; none if the next batches hold nothing for this receiver."""
        if self._after < self._offsets.cursor:
            self._after = self._offsets.cursor
            self._group_end = 0
            self._resume = (0, 0)
        end = self._group_end or self._upto
        batches = [
            batch for batch in self._commit_log.batches(self._after, _STEP_BYTES) if batch.id <= end
        ]
        if not batches:
            self._after = max(self._after, self._upto)
            return []
        group = Group(batches, self._commit_log.name, again=True)
        found = []
        size = 0
        for records in self._messages(group, limits, addressees):
            part = records.part
            stop = records.seq + records.count
            ids = RecordRange("", group.epoch, "", part, records.seq, stop)
            sent = _Sent(self._after, ids, len(records.payload))
            found.append(records)
            self._unconfirmed.append(sent)
            self._unconfirmed_bytes += sent.size
            size += sent.size
            if size >= _STEP_BYTES or len(self._unconfirmed) >= _MAX_MESSAGES:
                self._group_end = group.last
                self._resume = (part, stop)
                return found
        self._after = group.last
        self._group_end = 0
        self._resume = (0, 0)
        return found

    def _messages(
        self, group: Group, limits: MessageLimits, addressees: Addressees
    ) -> Iterator[Records]:
        if group.packer is None or group.epoch not in self._commit_log.ack_table.ends:
            return
        for part, first, end, place in group.packer.spans():
            if (part, end) <= self._resume:
                continue
            begin = max((part, first), self._resume)[1]
            for start, stop in self._offsets.unsettled(group.epoch, part, begin, end):
                group.packer.seek(place + start - first)
                while start < stop:
                    count = min(limits.records, stop - start)
                    yield (records := group.take(count, limits.bytes, addressees))
                    start += records.count
