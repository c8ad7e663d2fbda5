import json
import random

import pytest

from support.databases import InfluxServer, PostgresServer, VictoriaServer

# What ends a value, a row or a point somewhere, and what begins an escape.
PIECES = [*'\\\\""\',,== \n\r\t{}#;%\0\x7faé\u2028😀', "\ud83d", "\\N", "\\.", "NULL", "\nx y=1"]


@pytest.fixture(scope="module")
def postgres():
    yield (server := PostgresServer())
    server.stop()


@pytest.fixture(scope="module")
def influx():
    yield (server := InfluxServer().start())
    server.stop()


@pytest.fixture(scope="module")
def victoria():
    yield (server := VictoriaServer().start())
    server.stop()


class Feed:
    """A gateway with one receiver, `r`, and what the sensors send it."""

    def __init__(self, lab, broker, client):
        self.lab, self.broker, self.client, self.sent = lab, broker, client, 0
        self.daemon = lab.daemon(broker, nodes={"r": "0-7"}).start()

    def forget_spool(self):
        """A clean stop deletes what is confirmed."""
        self.daemon.terminate()
        self.daemon.start()
        self.confirmed()

    def receiver(self, *flags):
        state = () if "--store" in flags else ("--state", self.lab.directory / "state")
        return self.lab.receiver(self.broker, "r", *state, *flags).start()

    def send(self, records):
        lines = [r if isinstance(r, str) else json.dumps(r) for r in records]
        self.client.publish_lines(lines)
        self.sent += len(lines)

    def send_numbered(self, count):
        numbers = range(self.sent, self.sent + count)
        self.send({"vertex": n % 50, "nets": [f"room={n % 7}"], "payload": n} for n in numbers)

    def confirmed(self):
        return self.client.stats(
            lambda s: (
                s["records"]["accepted"] == self.sent
                and not s["receivers"]["r"]["lag"]
                and s["healthy"]
            )
        )

    def problem(self, text):
        return self.client.stats(lambda s: any(text in line for line in s["problems"]))

    def set_aside(self, count):
        stats = self.client.stats(lambda s: s["receivers"]["r"]["set_aside"] == count)
        assert any(f"set aside {count} records" in note for note in stats["notes"])
        with open(stats["receivers"]["r"]["set_aside_in"]) as file:
            return [json.loads(line) for line in file]


@pytest.fixture
def feed(lab, broker, client):
    return Feed(lab, broker, client)


@pytest.fixture
def hostile_texts():
    rng = random.Random(7)
    return ["".join(rng.choices(PIECES, k=rng.randint(1, 6))) for _ in range(600)]
