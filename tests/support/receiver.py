"""The real `hyperweir receive` in a process of its own."""

import gzip
import json
import subprocess
from contextlib import suppress

from support import HYPERWEIR, wait_for
from support.daemon import Program


class ReceiverProcess(Program):
    def __init__(self, directory, url, name, *flags):
        self.output = directory / f"{name}.jsonl"
        self._log, self._log_start = directory / f"{name}.log", 0
        self.process, self.command = None, HYPERWEIR
        self.flags = ["--url", url, "--node", name, *flags]
        self.store = flags[flags.index("--store") + 1] if "--store" in flags else None
        if not {"--store", "--republish", "--postgres", "--influx"} & set(flags):
            self.flags += ["-o", self.output]

    def start(self, wait=True):
        with open(self._log, "ab") as log:
            self._log_start = log.tell()
            command = [*self.command, "receive", *map(str, self.flags)]
            self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log)
        if wait:
            self.expect_log("subscribed")
        return self

    def _text(self):
        if not self.store:
            return self.output.read_bytes()
        while True:
            with suppress(FileNotFoundError):  # one was gzipped meanwhile
                paths = {p.name.removesuffix(".gz"): p for p in self.store.glob("*/*.jsonl*")}
                paths = [paths[name] for name in sorted(paths, key=lambda name: name[3:])]
                return b"".join(
                    (gzip.decompress if p.suffix == ".gz" else bytes)(p.read_bytes()) for p in paths
                )

    def count(self):
        return self._text().count(b"\n")

    def records(self):
        return [json.loads(line) for line in self._text().split(b"\n")[:-1]]

    def expect(self, count, timeout=60):
        wait_for(lambda: self.count() >= count, timeout, lambda: f"{self.count()} of {count} came")
        return self.records()
