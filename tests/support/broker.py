"""A private mosquitto on loopback, and a proxy that misbehaves in front of it."""

import contextlib
import getpass
import os
import random
import shutil
import signal
import socket
import subprocess
import threading

from support import wait_for

SEARCH_PATH = os.environ.get("PATH", "") + ":/usr/sbin"


def free_port():
    """Below the ephemeral range, so that no client takes it while its broker is down."""
    while True:
        port = random.SystemRandom().randrange(12000, 32000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    def __init__(self, directory, *lines):
        self.directory, self.lines, self.port = directory, list(lines), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        directory.mkdir(parents=True, exist_ok=True)

    def start(self):
        settings = {
            "user": getpass.getuser(),
            "listener": f"{self.port} 127.0.0.1",
            "allow_anonymous": "true",
            "max_queued_messages": "10000000",
            "set_tcp_nodelay": "true",
            "max_packet_size": "268435455",  # from 2.1 on, it is 2 MB by default
            "persistence": "true",
            "persistence_location": f"{self.directory}/",
        }
        overridden = {line.split()[0] for line in self.lines} - {"listener"}
        lines = [f"{k} {v}" for k, v in settings.items() if k not in overridden] + self.lines
        (self.directory / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        program = shutil.which("mosquitto", path=SEARCH_PATH)
        assert program, "mosquitto is not installed; `make test` installs it"
        log = self.directory / "mosquitto.log"
        with open(log, "a") as output:
            command = [program, "-c", self.directory / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=output, stderr=output)
        wait_for(lambda: listens(self.port), 15, log.read_text)
        return self

    def stop(self):
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGCONT)
            self.process.terminate()
            self.process.wait(60)

    def restart(self, forget=False):
        self.stop()
        if forget:
            (self.directory / "mosquitto.db").unlink(missing_ok=True)
        self.start()

    def signal(self, number):
        self.process.send_signal(number)


class Proxy:
    """Passes bytes to a broker. `to_client(data)` may change what comes back."""

    def __init__(self, broker, refuse_version5=None):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.to_client = lambda data: data
        self._target, self._refusal, self._open = broker.port, refuse_version5, []
        self._server = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._server.accept()
                hello = client.recv(4096)
                if self._refusal is not None and b"MQTT\x05" in hello:
                    client.sendall(self._refusal)
                    client.close()
                    continue
                broker = socket.create_connection(("127.0.0.1", self._target))
                broker.sendall(hello)
                self._open += [client, broker]
                for ends in (
                    (client, broker, bytes),
                    (broker, client, lambda d: self.to_client(d)),
                ):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    @staticmethod
    def _pump(source, sink, change):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(change(data))
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def cut(self):
        cutting, self._open = self._open, []
        for sock in cutting:
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()

    def stop(self):
        with contextlib.suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.cut()
