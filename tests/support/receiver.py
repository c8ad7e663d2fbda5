"""The real `hyperweir receive` in a process of its own."""

import json
import subprocess

from support import HYPERWEIR, wait_for
from support.daemon import Program


class ReceiverProcess(Program):
    def __init__(self, directory, url, name, *flags):
        self.output = directory / f"{name}.jsonl"
        self._log, self._log_start = directory / f"{name}.log", 0
        self.process, self.command = None, HYPERWEIR
        self.flags = ["--url", url, "--node", name, *flags]
        if not {"--store", "--republish"} & set(flags):
            self.flags += ["-o", self.output]

    def start(self, wait=True):
        with open(self._log, "ab") as log:
            self._log_start = log.tell()
            command = [*self.command, "receive", *map(str, self.flags)]
            self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log)
        if wait:
            self.expect_log("subscribed")
        return self

    def count(self):
        return self.output.read_bytes().count(b"\n")

    def records(self):
        return [json.loads(line) for line in self.output.read_bytes().split(b"\n")[:-1]]

    def expect(self, count, timeout=60):
        wait_for(lambda: self.count() >= count, timeout, lambda: f"{self.count()} of {count} came")
        return self.records()
