"""Streams in which devices report again and again, and how they are measured.

HYPERWEIR_DEVICES names a folder of recordings (NAME.records.xz).
"""

import lzma
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from support.data import DATA, Graph

DEVICES = Path(os.environ.get("HYPERWEIR_DEVICES", DATA.with_name("devices")))
WINDOW = 10_000


class Stream(NamedTuple):
    devices: np.ndarray
    indptr: np.ndarray
    nets: np.ndarray

    def between(self, start, stop):
        ends = self.indptr[start : stop + 1]
        return Stream(self.devices[start:stop], ends - ends[0], self.nets[ends[0] : ends[-1]])

    def through(self, core):
        return core.assign_many(self.indptr, self.nets, vertices=self.devices)

    def graph(self):
        return Graph("", "file", self.indptr, self.nets)

    def lines(self):
        rows = zip(self.devices.tolist(), self.graph().rows(), strict=True)
        return [" ".join(map(str, (device, *nets))) for device, nets in rows]

    def moved(self, parts):
        """Whether each record went to another part than its device's previous one."""
        order, moved = np.argsort(self.devices, kind="stable"), np.zeros(len(parts), bool)
        moved[order[1:]] = (np.diff(self.devices[order]) == 0) & (np.diff(parts[order]) != 0)
        return moved


def peaks(parts, k):
    return [
        np.bincount(parts[start : start + WINDOW]).max() * k / WINDOW
        for start in range(0, len(parts) - WINDOW + 1, WINDOW)
    ]


def names():
    return sorted(path.name.removesuffix(".records.xz") for path in DEVICES.glob("*.records.xz"))


def load(name):
    text = lzma.decompress((DEVICES / f"{name}.records.xz").read_bytes())
    rows = [list(map(int, line.split())) for line in text.splitlines()]
    nets = np.array([net for row in rows for net in row[1:]])
    return Stream(np.array([r[0] for r in rows]), np.cumsum([0, *(len(r) - 1 for r in rows)]), nets)


def periodic(count, devices=200, rooms=25, seed=1, surge_at=None):
    """Periods of 1 to 300 s. From record `surge_at`, a tenth of them are ten times as busy."""
    rng = np.random.default_rng(seed)
    periods, room_of = 300 ** rng.random(devices), rng.integers(rooms, size=devices)
    pieces = []
    for size in (surge_at, count - surge_at) if surge_at else (count,):
        end = 1.2 * size / (1 / periods).sum() + 300
        times = [np.arange(rng.random() * period, end, period) for period in periods]
        owners = np.repeat(np.arange(devices), [len(own) for own in times])
        pieces.append(owners[np.argsort(np.concatenate(times))][:size])
        periods[rng.choice(devices, devices // 10, replace=False)] /= 10
    owners = np.concatenate(pieces)
    return Stream(owners, np.arange(count + 1), room_of[owners])


def in_rooms(count, devices, rooms, seed, floors=0, shared=False):
    """A periodic fleet whose devices also have their room's floor, and maybe a net of all."""
    stream = periodic(count, devices, rooms, seed)
    columns = [stream.nets, *[rooms + stream.nets % max(floors, 1)] * bool(floors)]
    columns += [np.full(count, 2 * rooms)] * shared
    return Stream(stream.devices, len(columns) * stream.indptr, np.stack(columns, 1).ravel())


def roaming(count, devices=400, places=120, seed=1, drift=0):
    """Each record is at two places near its device's home, which moves on by `drift` in all."""
    rng = np.random.default_rng(seed)
    pull = rng.lognormal(0, 0.8, devices)
    owners = rng.choice(devices, count, p=pull / pull.sum())
    speeds = rng.uniform(-drift, drift, devices)
    homes = rng.uniform(0, places, devices)[owners] + speeds[owners] * np.arange(count) / count
    nets = (homes[:, None] + rng.normal(0, 2, (count, 2))).round().astype(np.int64) % places
    return Stream(owners, 2 * np.arange(count + 1), nets.ravel())


def holders(stream, parts, span=None, start=WINDOW):
    """The mean number of parts that have one net's records within a span, and one device's."""
    count = len(parts)
    span = min(span or count, count - start)
    found = []
    records = np.arange(count)
    for keys, owners in (
        (stream.nets, np.repeat(records, np.diff(stream.indptr))),
        (stream.devices, records),
    ):
        window = (owners - start) // span
        used = (window >= 0) & (window < (count - start) // span)
        asked = window[used] * (int(keys.max()) + 1) + keys[used]
        pairs = np.unique(asked << 16 | parts[owners[used]])
        found.append(len(pairs) / len(np.unique(pairs >> 16)))
    return np.array(found)
