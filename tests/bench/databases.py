"""A receiver that feeds a database, beside that database's own bulk path on the same rows."""

import signal
import time
from array import array

import psycopg

from bench import goal, laboratory, publish, table
from bench.wire import Wire
from hyperweir_core.lines.points import as_points
from hyperweir_core.lines.rows import as_rows
from support import wait_for
from support.databases import InfluxServer, PostgresServer, VictoriaServer


def _through_a_receiver(lab, flag, url, count):
    """The records wait at the broker, so that only the receiver and the database are timed."""
    broker = lab.broker("persistence false", "max_queued_messages 0")
    daemon = lab.daemon(broker, partition={"parts": 1}, nodes={"r": 0, "copy": 0}).start()
    client = lab.client(broker, topics=["hyperweir/node/#", "hyperweir/remote/r/position"])
    receiver = lab.receiver(broker, "r", flag, url, "--state", lab.directory / "state").start()
    copy, sensor = lab.receiver(broker, "copy").start(), lab.keep(Wire(broker))
    line = '{"vertex":"d%d","nets":["room=%d"],"payload":{"celsius":%.1f,"percent":%d}}'
    lines = [line % (i % 2000, i % 50, 15 + i % 97 / 10, i % 100) for i in range(count)]

    def reached():
        reports = client.messages["hyperweir/remote/r/position"][-1:]
        return any(g["next"].get("0") == count for r in reports for g in r["gateways"].values())

    client.stats(lambda s: s["healthy"])
    receiver.process.send_signal(signal.SIGSTOP)
    sensor.publish(["\n".join(lines[at : at + 100]).encode() for at in range(0, count, 100)])
    copy.expect(count)
    daemon.process.send_signal(signal.SIGSTOP)
    started = time.perf_counter()
    receiver.process.send_signal(signal.SIGCONT)
    wait_for(reached, 300)
    return time.perf_counter() - started, receiver.peak_mib(), copy.output.read_bytes()


def _copy(server, lines):
    rows = as_rows(lines, 0)
    with psycopg.connect(server.url("ours")) as connection:
        connection.execute("TRUNCATE readings")
        connection.commit()
        started = time.perf_counter()
        with connection.cursor().copy("COPY readings FROM STDIN") as copy:
            copy.write(rows)
        connection.commit()
    return time.perf_counter() - started


def _post(server, lines):
    points, _ = as_points(lines, 0, array("Q"))
    server.create("theirs")
    started = time.perf_counter()
    server.get("/write", points, db="theirs")
    return time.perf_counter() - started


def feeding(count=300_000):
    """So many points fit the 25 MB that InfluxDB takes in one request."""
    rows = []
    for name, start, flag, bulk in (
        ("PostgreSQL, beside `COPY`", PostgresServer, "--postgres", _copy),
        ("InfluxDB, beside one POST", lambda: InfluxServer().start(), "--influx", _post),
        ("VictoriaMetrics, beside one POST", lambda: VictoriaServer().start(), "--influx", _post),
    ):
        with laboratory() as lab:
            server = lab.keep(start())
            ours, mib, lines = _through_a_receiver(lab, flag, server.create("ours"), count)
            theirs = bulk(server, lines)
        goal(f"{name}: rate", theirs / ours, least=0.5)
        goal(f"{name}: MiB", mib, 64)
        rates = (int(round(count / seconds, -3)) for seconds in (ours, theirs))
        rows.append((name, *rates, f"{theirs / ours:.2f}", f"{mib:.0f} MiB"))
    headings = "records a second", "a receiver", "the bulk path", "ratio", "the receiver's peak RSS"
    publish("benchmarks.md", "databases", table(headings, rows))
