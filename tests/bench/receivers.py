"""What a receiver costs, and how quickly it answers."""

import shlex
import subprocess
import time
from datetime import UTC, datetime

import hyperweir
from bench import cpu_seconds, goal, laboratory, show, table
from bench.wire import Wire
from support import HYPERWEIR, wait_for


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
    goal("CPU of a table / the gateway's", float(rows[2][2]), 5)
    headings = "", "GB a day at 100 records a second", "CPU / the gateway's, flat out", "peak RSS"
    show(table(headings, rows))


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
    show(table(headings, [_aged(hours, 5000) for hours in (20, 200)]))


def _fill(lab, receivers, count):
    broker, names = lab.broker("persistence false"), [f"r{n}" for n in range(receivers)]
    partition = {"parts": receivers, "repeat": "gather"}
    nodes = {name: part for part, name in enumerate(names)}
    lab.daemon(broker, partition=partition, nodes=nodes, monitor={"interval": "2s"}).start()
    stores = [
        lab.receiver(broker, name, "--store", lab.directory / name, "--answer").start()
        for name in names
    ]
    line = '{"vertex":"device-%d","nets":["room=%d"],"payload":{"celsius":%.1f,"n":%d}}'
    lines = [line % (i % 2000, i % 50, 15 + i % 97 / 10, i) for i in range(count)]
    messages = ["\n".join(lines[at : at + 100]).encode() for at in range(0, count, 100)]
    client = lab.client(broker, topics=["hyperweir/node/#"])
    lab.keep(Wire(broker)).publish(messages)
    client.stats(
        lambda s: (
            s["records"]["accepted"] == count
            and not any(receiver["lag"] for receiver in s["receivers"].values())
        ),
        timeout=300,
    )
    return broker, stores


def _seconds(command, expected):
    started = time.perf_counter()
    counted = subprocess.check_output(["bash", "-o", "pipefail", "-c", f"{command} | wc -l"])
    assert int(counted) == expected
    return time.perf_counter() - started


def _against_grep(lab, broker, count, label):
    query = f"{shlex.join(HYPERWEIR)} query --url {broker.url}"
    search = f"zcat -f {shlex.quote(str(lab.directory))}/r*/*/*.jsonl* | grep -F"
    for name, asked, text, expected, most in (
        ("one room", "room=7", '"room=7"', count // 50, 1.2),
        ("all", "", '"nets"', count, 5),
    ):
        commands = f"{query} {asked}", f"{search} '{text}'"
        turns = [[_seconds(command, expected) for command in commands] for _ in range(3)]
        ours, theirs = map(min, zip(*turns, strict=True))
        goal(f"{label}, {name}: query / grep", ours / theirs, most)
        yield f"{ours:.2f} s, {ours / theirs:.1f} x"


def querying(count=1_000_000):
    """The command, from its start to its end, beside a search of the very same files."""
    rows = []
    for receivers in 2, 8:
        with laboratory() as lab:
            broker, stores = _fill(lab, receivers, count)
            for files in "as written", "gzipped":
                label = f"{receivers} receivers, files {files}"
                cells = list(_against_grep(lab, broker, count, label))
                rows.append((label, *cells, f"{max(s.peak_mib() for s in stores):.0f} MiB"))
                for store in stores * (files == "as written"):
                    store.terminate()  # this closes the hour's file, as the hour's end would
                    store.start()
                wait_for(lambda lab=lab: not list(lab.directory.glob("r*/*/*.jsonl")), 300)
    headings = "", "one room of fifty", "all records", "a receiver's peak RSS"
    show(table(headings, rows))
