"""A gateway and receivers with stores, as real processes."""

import json

from support import cli, wait_for


class SmallSite:
    """Record n is of the device d(n % 12), which is in the room n % 12 // 3."""

    def __init__(self, lab, broker, client, nodes, **sections):
        self.lab, self.broker, self.client, self.sent = lab, broker, client, 0
        self.forgotten = 0  # records that a restored gateway no longer counts
        sections = {"partition": {"parts": 1, "repeat": "follow"}, **sections}
        self.daemon = lab.daemon(broker, nodes=nodes, **sections).start()
        self.stores = {name: lab.store(broker, name, "--answer").start() for name in nodes}

    def send(self, count, confirm=True):
        numbers = range(self.sent, self.sent + count)
        records = [
            {"vertex": f"d{n % 12}", "nets": [f"room={n % 12 // 3}"], "payload": n} for n in numbers
        ]
        self.client.publish_lines(list(map(json.dumps, records)))
        self.sent += count
        self.stats(lambda s: s["records"]["accepted"] == self.sent - self.forgotten)
        if confirm:
            self.stats(lambda s: not any(told["lag"] for told in s["receivers"].values()))

    def stats(self, condition):
        return self.client.stats(condition, timeout=60)

    def problem(self, text):
        assert not self.stats(lambda s: any(text in line for line in s["problems"]))["healthy"]

    def healthy(self):
        self.stats(lambda s: s["healthy"] and not any(r["lag"] for r in s["receivers"].values()))

    def empty_the_spool(self):
        """A clean stop takes a snapshot, after which confirmed batches go."""
        self.daemon.terminate()
        self.daemon.start()
        self.healthy()

    def close_files(self, name):
        """Returns the files of its store, all gzipped."""
        receiver = self.stores[name]
        receiver.terminate()
        receiver.start()
        wait_for(lambda: not list(receiver.store.glob("*/*.jsonl")))
        return sorted(receiver.store.glob("*/*.jsonl.gz"), key=lambda path: path.name[3:])

    def run(self, *words):
        return cli(*words, "--url", self.broker.url)

    def answer(self, *words):
        """The exit code and the payloads of `query`, and what it said."""
        done = self.run("query", *words)
        payloads = [json.loads(line)["payload"] for line in done.stdout.splitlines()]
        return done.returncode, payloads, done.stderr
