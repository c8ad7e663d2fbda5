"""How much room a store's disk has left, and for how many days."""

import os
from typing import NamedTuple

from hyperweir._receiver.sinks.store.files import Store

_DAY_S = 86400
_RECENT_DAYS = 7  # over which the store's growth is taken
_MIN_SPAN_S = 3600.0  # a shorter past says too little of a day


class Room(NamedTuple):
    """As a report has it."""

    free_bytes: int
    disk_bytes: int
    days_left: int | None  # None if the store does not grow, or its limits stop it in time


def room_of(store: Store) -> Room:
    disk = os.statvfs(store.root)
    free_bytes = disk.f_bavail * disk.f_frsize
    days_left = _days_left(store, free_bytes)
    return Room(free_bytes, disk.f_blocks * disk.f_frsize, days_left)


def _days_left(store: Store, free_bytes: int) -> int | None:
    """Growth is measured by the store's age, since the wall clock may have jumped."""
    names = list(store.days)[-_RECENT_DAYS - 1 :]
    entries = [entry for name in names for entry in store.catalog.entries("day = ?", name)]
    received = [entry for entry in entries if not entry.is_merged and not entry.is_open]
    if not received or (span_s := store.age.now_s - min(e.age_s for e in received)) < _MIN_SPAN_S:
        return None
    # The days know their size on disk, and the entries how much of that was received in the span.
    on_disk = sum(store.days[name].size for name in names)
    in_span = sum(entry.size for entry in received[1:]) / max(sum(e.size for e in entries), 1)
    bytes_per_s = on_disk * in_span / span_s
    keep_s, max_size = store.limits
    final_sizes = [size for size in (max_size, keep_s and keep_s * bytes_per_s) if size]
    if not bytes_per_s or (final_sizes and min(final_sizes) < store.size + free_bytes):
        return None
    return int(free_bytes / bytes_per_s / _DAY_S)
