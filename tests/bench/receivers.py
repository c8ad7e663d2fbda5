"""What a receiver costs, and how many a question needs."""

import statistics
import time
from collections import defaultdict
from datetime import UTC, datetime

import numpy as np

import hyperweir
from bench import cpu_seconds, geomean, goal, laboratory, publish, table
from bench.gateways import recordings
from bench.wire import Wire
from hyperweir._offline.devices import by_first_net, hashed
from hyperweir._offline.graph import Block
from support import fleets, wait_for

SPANS = {"10,000 records": 10_000, "100,000": 100_000, "all": None}


def _holders(keys, owners, parts, span):
    """The mean number of parts that have a key within a span. `owners` are the keys' records."""
    _, keys = np.unique(keys, return_inverse=True)
    span = min(span or len(parts), len(parts))
    whole = owners < len(parts) // span * span
    asked = (owners // span * (keys.max() + 1) + keys)[whole]
    return len(np.unique(asked * (parts.max() + 1) + parts[owners[whole]])) / len(np.unique(asked))


def asked(k=8):
    found = defaultdict(list)
    for stream in recordings().values():
        devices, records = stream.devices.tolist(), np.arange(len(stream.devices))
        ways = {
            "`follow`": stream.through(hyperweir.Partitioner(k, repeat="follow")),
            "`sticky`": stream.through(hyperweir.Partitioner(k, repeat="sticky")),
            "a hash of the device": np.array([hashed(device, k) for device in devices]),
            "a hash of the first net": by_first_net(
                Block(stream.indptr, stream.nets, names=devices), k
            ),
        }
        questions = (
            (stream.nets, np.repeat(records, np.diff(stream.indptr))),
            (stream.devices, records),
        )
        for name, parts in ways.items():
            holders = [_holders(*q, parts, span) for q in questions for span in SPANS.values()]
            found[name].append([*holders, statistics.mean(fleets.peaks(parts, k)[1:])])
    rows = [
        (name, *(f"{geomean(c):.2f}" for c in zip(*own, strict=True)))
        for name, own in found.items()
    ]
    spans = list(SPANS)
    headings = (
        f"of {k} receivers",
        f"one net: {spans[0]}",
        *spans[1:],
        f"one device: {spans[0]}",
        *spans[1:],
        "peak",
    )
    publish("receivers.md", "asked", table(headings, rows))


class Pair:
    """A gateway, and its one receiver."""

    def __init__(self, lab, flags):
        self.broker, self.sent = lab.broker("persistence false"), 0
        partition, monitor = {"parts": 1, "repeat": "follow"}, {"interval": "2s"}
        self.daemon = lab.daemon(
            self.broker, partition=partition, nodes={"r": 0}, monitor=monitor
        ).start()
        flags = [lab.directory / flag[1:] if flag[0] == "/" else flag for flag in flags]
        self.receiver = lab.receiver(self.broker, "r", *flags).start()
        self.sensor = lab.keep(Wire(self.broker))
        self.client = lab.client(self.broker, topics=["hyperweir/node/#"])

    def send(self, count, batch, rate=None, more=lambda _: ""):
        started = time.perf_counter()
        for at in range(0, count, batch):
            time.sleep(max(started + at / rate - time.perf_counter(), 0) if rate else 0)
            lines = (
                f'{{"vertex":{i % 2000},"nets":["room={i % 50}"],"payload":{i}{more(i)}}}'
                for i in range(at, at + batch)
            )
            self.sensor.publish(["\n".join(lines).encode()])
        self.sent += count

    def settle(self):
        def is_through(stats):
            return stats["records"]["accepted"] == self.sent and not stats["receivers"]["r"]["lag"]

        self.client.stats(is_through, timeout=300)


def keeping(seconds=30, count=500_000):
    rows = []
    for name, flags in {
        "`-o`": [],
        "`--store`": ["--store", "/s"],
        "`-o` and `--table`": ["--table", "/t"],
    }.items():
        with laboratory() as lab:
            pair = Pair(lab, flags)
            programs = pair.receiver, pair.daemon
            pair.send(500, 1, 100)
            before = [own.proc("io", "write_bytes") for own in programs]
            pair.send(100 * seconds, 1, 100)
            gigabytes = [
                (own.proc("io", "write_bytes") - old) / seconds * 86400 / 1e9
                for own, old in zip(programs, before, strict=True)
            ]
            before = list(map(cpu_seconds, programs))
            pair.send(count, 100)
            pair.settle()
            pair.receiver.store and wait_for(
                lambda p=pair: len(list(p.receiver.store.glob("*/*.jsonl"))) < 2
            )
            ours, theirs = (cpu_seconds(p) - old for p, old in zip(programs, before, strict=True))
            rows.append(
                (
                    name,
                    f"{gigabytes[0]:.1f}",
                    f"{ours / theirs:.1f}",
                    f"{pair.receiver.peak_mib():.0f} MiB",
                )
            )
        goal(f"{name}: GB a day", gigabytes[0], 3)
        goal(f"{name}: its gateway's GB a day", gigabytes[1], 3)
    goal("CPU of a store / the gateway's", float(rows[1][2]), 2)
    headings = "", "GB a day at 100 records a second", "CPU / the gateway's, flat out", "peak RSS"
    publish("receivers.md", "keeping", table(headings, rows))


def _aged(hours, an_hour):
    with laboratory() as lab:
        pair, now, count = Pair(lab, ["--store", "/s", "--answer"]), time.time(), hours * an_hour
        stamps = [
            datetime.fromtimestamp(now - 3600 * ago - 60, UTC).strftime(',"received":"%FT%T.%fZ"')
            for ago in range(hours - 1, -1, -1)
        ]
        pair.send(count, 100, more=lambda i: stamps[i // an_hour])
        pair.settle()
        times = []
        for since, expected in (("1h", an_hour), ("1h", an_hour), ("1000d", count)):
            started = time.perf_counter()
            assert sum(1 for _ in hyperweir.query(since=since, url=pair.broker.url)) == expected
            times.append(time.perf_counter() - started)
        mib = pair.receiver.peak_mib()
        return (
            f"{hours} hours, {count:,} records",
            f"{min(times[:2]):.2f} s",
            f"{times[2]:.1f} s",
            f"{mib:.0f} MiB",
        )


def answering():
    headings = "a store of", "`query` for the last hour", "for all", "the receiver's peak RSS"
    publish(
        "receivers.md", "answering", table(headings, [_aged(hours, 5000) for hours in (20, 200)])
    )
