"""The real daemon in a process of its own."""

import json
import os
import random
import signal
import subprocess
from pathlib import Path

from support import HYPERWEIR, wait_for

MQTT_SOURCE = {"type": "mqtt", "topic": "hyperweir/in/#"}


def serial_source(pty, **more):
    return {"type": "serial", "name": "tty", "port": str(pty.link), **more}


def as_toml(config):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {value(v)}" for k, v in item.items()) + "}"
        return json.dumps(str(item) if isinstance(item, Path) else item, ensure_ascii=False)

    lines = []
    for name, section in config.items():
        for table in section if isinstance(section, list) else [section]:
            lines.append(f"[[{name}]]" if isinstance(section, list) else f"[{name}]")
            lines += [f"{json.dumps(key)} = {value(item)}" for key, item in table.items()]
    return "\n".join(lines) + "\n"


def stream(count, first=0, seed=1, nets=400):
    """Text records whose nets cluster."""
    rng = random.Random(seed)
    lines = []
    for vertex in range(first, first + count):
        centre = rng.randrange(nets // 10) * 10
        own = {(centre + rng.randrange(12)) % nets for _ in range(rng.randint(1, 6))}
        lines.append(" ".join(map(str, (vertex, *own))))
    return lines


class Program:
    """A `process`, with its log."""

    @property
    def log(self):
        """Since the last start."""
        return self._log.read_bytes()[self._log_start :].decode()

    def expect_log(self, text, count=1, timeout=30):
        def logged():
            ended = self.process.poll() is not None
            assert self.log.count(text) >= count or not ended, f"it ended:\n{self.log}"
            return self.log.count(text) >= count

        wait_for(logged, timeout, lambda: f"{text!r} is not in:\n{self.log}")

    def terminate(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log

    def stop(self):
        """kill -9."""
        if self.process:
            self.process.kill()
            self.process.wait()

    def proc(self, file, key):
        for line in Path(f"/proc/{self.process.pid}/{file}").read_text().splitlines():
            if line.startswith(key + ":"):
                return int(line.split()[1])
        raise KeyError(key)

    def peak_mib(self):
        return self.proc("status", "VmHWM") / 1024


class Daemon(Program):
    def __init__(self, directory, url, **sections):
        directory.mkdir(parents=True, exist_ok=True)
        self.path, self.state = directory / "hyperweir.toml", directory / "state"
        self._log, self._log_start = directory / "daemon.log", 0
        self.process, self.command, self.environment = None, HYPERWEIR, {}
        self.config = {
            "node": {"name": "gw", "ram_budget": "40MiB", "state_dir": self.state},
            "partition": {"parts": 8},
            "mqtt": {"url": url},
            "source": [MQTT_SOURCE],
            "monitor": {"interval": "0.2s"},
        }
        self.configure(**sections)

    def configure(self, **sections):
        for name, section in sections.items():
            merged = section if name == "source" else {**self.config.get(name, {}), **section}
            self.config[name] = merged
        self.path.write_text(as_toml(self.config))
        return self

    def start(self, wait=True, timeout=60):
        with open(self._log, "ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                [*self.command, "run", "--config", self.path],
                stdout=log,
                stderr=log,
                env=os.environ | self.environment,
            )
        if wait:
            self.expect_log("INFO ready", timeout=timeout)
        return self

    def reload(self, **sections):
        count = self.log.count("reload") + 1
        self.configure(**sections)
        self.process.send_signal(signal.SIGHUP)
        self.expect_log("reload", count)
