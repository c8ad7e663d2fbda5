"""`hyperweir demo`: the real daemon between simulated sensors and four receivers."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import tty
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from threading import Thread
from typing import Any

from hyperweir._cli.terminal import ProgressBar, bar, table
from hyperweir._client.finding import query, where
from hyperweir._client.send import Sender
from hyperweir._client.status import Watcher
from hyperweir._demo import broker, sensors
from hyperweir._errors import ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._offline.devices import hashed
from hyperweir._receiver.receiver import Receiver, Record
from hyperweir._schema import integer, show_size, within

_NODES = ("north", "east", "south", "west")  # a part each
_PARTS = len(_NODES)
_TIMEOUT_S = 60  # for each of its programs, which all start at once, on a slow board too
_CONFIG = """
[node]
name = "demo"
state_dir = "state"
[partition]
parts = {parts}
repeat = "gather"
[nodes]
{nodes}
[mqtt]
url = "{url}"
protocol = "{protocol}"
[[source]]
type = "mqtt"
topic = "hyperweir/in/#"
[[source]]
type = "serial"
port = {port}
[monitor]
interval = "0.5s"
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--records", type=int, default=100_000, metavar="N", help="default: %(default)s"
    )


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def _process(name: str, command: list[str], directory: str) -> Iterator[Callable[[], None]]:
    """Runs a process for the block. Gives a function that raises if it has ended."""
    with open(os.path.join(directory, f"{name}.log"), "w+") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

        def check() -> None:
            if process.poll() is not None:
                log.seek(0)
                raise ServiceError(f"{name} ended with status {process.returncode}:\n{log.read()}")

        try:
            yield check
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(15)
            process.kill()


def _until(done: Callable[[], object], check: Callable[[], None], what: Callable[[], str]) -> None:
    deadline = time.monotonic() + _TIMEOUT_S
    while not done():
        check()
        if time.monotonic() > deadline:
            raise ServiceError(f"gave up waiting for {what()}")
        time.sleep(0.02)


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _is_all_connected(stats: dict[str, Any]) -> bool:
    """This is less than `healthy`, which fails where an emulator's memory counts as ours."""
    return all(source["state"] == "up" for source in stats["sources"].values()) and all(
        receiver["state"] == "online" and receiver["is_compared"]
        for receiver in stats["receivers"].values()
    )


def _play(lines: list[bytes], login: Broker, pty: int, outcome: "Future[Sender]") -> None:
    """Half of each two hundred lines goes over MQTT, and half over the serial port."""
    try:
        sender = Sender(login, "hyperweir/in/rooms")
        with open(pty, "wb", closefd=False) as port:
            for start in range(0, len(lines), 200):
                sender.send(b"".join(lines[start : start + 200 : 2]))
                port.write(b"".join(lines[start + 1 : start + 200 : 2]))
        sender.flush()  # amqtt may drop the last message of a client that hangs up at once
        outcome.set_result(sender)
    except Exception as error:
        outcome.set_exception(error)


def _collect(receiver: Receiver, count: int, check: Callable[[], None]) -> list[Record]:
    records: list[Record] = []
    heard_at = time.monotonic()
    quarter = 1
    with ProgressBar("received") as progress:
        while len(records) < count:
            check()
            if fresh := receiver.poll(0.05):
                records += fresh
                heard_at = time.monotonic()
            progress(len(records), count, f"{len(records):,} records")
            if not progress.on_terminal and 4 * len(records) >= quarter * count:
                quarter = 4 * len(records) // count + 1
                _say(f"received {len(records):,} of {count:,}")
            if time.monotonic() - heard_at > _TIMEOUT_S:
                raise ServiceError(f"only {len(records)} of {count} records arrived")
    return records


def _receivers_for_one(owners: Sequence[object], parts: list[int]) -> float:
    """How many receivers hold the records of one room or one device, on average."""
    return len(set(zip(owners, parts, strict=True))) / len(set(owners))


def _summary(records: list[Record], seconds: float, memory: dict[str, int]) -> str:
    late = [record for record in records if record.payload >= len(records) // 2]
    sides = [r.part for r in late], [hashed(r.vertex, _PARTS) for r in late]
    loads = [Counter(parts) for parts in sides]
    top = max(max(side.values()) for side in loads)
    rows = [("", "hyperweir", "a hash of the device")]
    for part, name in enumerate(_NODES):
        ours, theirs = (f"{bar(side[part] / top, 20)} {side[part]:,}" for side in loads)
        rows.append((f"part {part} ({name})", ours, theirs))
    peaks = [f"{max(side.values()) * _PARTS / len(late):.2f} x the mean" for side in loads]
    rows.append(("busiest part", peaks[0], peaks[1]))
    for kind, owners in ("room", [r.nets[0] for r in late]), ("device", [r.vertex for r in late]):
        ours, theirs = (f"{_receivers_for_one(owners, parts):.1f} receivers" for parts in sides)
        rows.append((f"a {kind} is on", ours, theirs))
    peak = show_size(memory["peak_bytes"])
    budget = show_size(memory["budget_bytes"])
    facts = [
        ("records", f"{len(records):,} arrived, of {len({r.vertex for r in records}):,} devices"),
        ("speed", f"{len(records) / seconds:,.0f} records a second, each synced to disk"),
        ("peak RSS", f"{peak} of a budget of {budget}"),
    ]
    heading = "This is where the second half of the records went."
    return "\n".join(["", heading, table(rows, 3), "", table(facts, 2)])


def _start_receiver(
    stack: ExitStack, directory: str, login: Broker, name: str
) -> Callable[[], None]:
    command = [sys.executable, "-m", "hyperweir", "receive", "--url", login.url, "--node", name]
    command += ["--protocol", login.protocol, "--parts", str(_NODES.index(name))]
    command += ["--store", os.path.join(directory, name), "--answer"]
    return stack.enter_context(_process(name, command, directory))


def _typical_room(records: list[Record]) -> str:
    """Half of the rooms gain more over a hash than this one, and half gain less."""
    gains: Counter[str] = Counter()
    for room, _ in {(record.nets[0], hashed(record.vertex, _PARTS)) for record in records}:
        gains[str(room)] += 1
    for room, _ in {(record.nets[0], record.part) for record in records}:
        gains[str(room)] -= 1
    return sorted(gains, key=lambda room: (gains[room], room))[len(gains) // 2]


def _ask_for_a_room(records: list[Record], login: Broker) -> str:
    """For a typical room, over the second half of the run."""
    ordered = sorted(records, key=lambda record: record.fields["received"])
    late = ordered[len(ordered) // 2 :]
    room = _typical_room(late)
    since = late[0].fields["received"]
    asking: dict[str, Any] = {"since": since, "url": login.url, "protocol": login.protocol}
    holders = where(room, **asking)
    found = list(query(room, **asking))
    by_hash = {_NODES[hashed(record.vertex, _PARTS)] for record in found}
    rows = [
        ("held by", ", ".join(holders.receivers + holders.unknown)),
        ("under a hash", ", ".join(sorted(by_hash))),
        ("records", f"{len(found):,}, of {len({r.vertex for r in found})} devices, such as"),
        ("", json.dumps(found[-1].fields)),
    ]
    return f"\nhyperweir query {room} --since {since}\n{table(rows, 2)}"


def run(arguments: Namespace) -> None:
    count = within("records", integer(1, 2_000_000), arguments.records)
    lines = [
        b'{"vertex":%d,"nets":["room-%d"],"payload":%d}\n' % (*report, number)
        for number, report in enumerate(sensors.reports(count))
    ]
    with ExitStack() as stack:
        directory = stack.enter_context(tempfile.TemporaryDirectory(prefix="hyperweir-demo-"))
        port = broker.free_port()
        url = f"mqtt://127.0.0.1:{port}"
        (name, command) = broker.command(port)
        login = Broker(url, protocol="3.1.1" if name == "amqtt" else "auto")
        _say(f"Starting {name} on {url}")
        broker_runs = stack.enter_context(_process(name, command, directory))
        _until(lambda: _listens(port), broker_runs, lambda: name)

        pty, device = os.openpty()
        stack.callback(os.close, pty)
        stack.callback(os.close, device)
        tty.setraw(device)
        config = os.path.join(directory, "hyperweir.toml")
        with open(config, "w") as file:
            file.write(
                _CONFIG.format(
                    parts=_PARTS,
                    nodes="\n".join(f"{name} = {part}" for part, name in enumerate(_NODES)),
                    url=url,
                    protocol=login.protocol,
                    port=json.dumps(os.ttyname(device)),
                )
            )
        _say(f"Starting the daemon: {_PARTS} parts, reading MQTT and {os.ttyname(device)}")
        command = [sys.executable, "-m", "hyperweir", "run", "--config", config]
        daemon = stack.enter_context(_process("the daemon", command, directory))
        watcher = Watcher(login, "hyperweir", "demo")
        stack.callback(watcher.client.close)
        _say(f"Starting the receivers: {', '.join(_NODES)}")
        checks = [daemon, *(_start_receiver(stack, directory, login, name) for name in _NODES)]
        onlooker = stack.enter_context(Receiver(url, protocol=login.protocol))

        def running() -> None:
            for check in checks:
                check()

        def reported() -> dict[str, Any]:
            return ("demo" in watcher.nodes and watcher.nodes["demo"].stats) or {}

        def ready() -> bool:
            watcher.poll(0)
            onlooker.poll(0)
            # amqtt loses the messages of a client that connects while others still subscribe.
            return bool(onlooker.subscribed and reported() and _is_all_connected(reported()))

        _until(ready, running, lambda: "\n".join(["the daemon", *reported().get("problems", [])]))
        _say(
            f"Sending {count:,} records of {sensors.DEVICES} devices in {sensors.ROOMS} rooms; "
            f"{sensors.ROAMING} of them roam"
        )
        started = time.monotonic()
        played = Future[Sender]()
        Thread(target=_play, args=(lines, login, pty, played), daemon=True).start()

        def check() -> None:
            running()
            if played.done():
                played.result()

        records = _collect(onlooker, count, check)
        seconds = time.monotonic() - started

        def final_memory() -> dict[str, int]:
            watcher.poll(0)
            stats = reported()
            if not stats or any(receiver["lag"] for receiver in stats["receivers"].values()):
                return {}
            return dict(stats["memory"]) if stats["records"]["published"] >= count else {}

        _until(final_memory, running, lambda: "the daemon's stats")
        print(_summary(records, seconds, final_memory()))
        print(_ask_for_a_room(records, login))
