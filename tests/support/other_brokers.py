"""RabbitMQ, NATS and aedes, each private and on loopback."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

from support import wait_for
from support.broker import SEARCH_PATH, free_port, listens

NODE_MODULES = Path(
    os.environ.get("HYPERWEIR_NODE_MODULES", Path(__file__).parents[2] / "build/npm/node_modules")
)
# It refuses to publish on the part topics while the file `deny` exists.
AEDES = """
const { Aedes } = await import(process.argv[2] + "/aedes/aedes.js");
const [net, fs] = [await import("node:net"), await import("node:fs")];
const broker = await Aedes.createBroker();
broker.authorizePublish = (client, packet, done) =>
  done(packet.topic.includes("/part/") && fs.existsSync("deny") ? new Error("denied") : null);
net.createServer({ noDelay: true }, broker.handle).listen(Number(process.argv[3]), "127.0.0.1");
"""


class Server:
    def __init__(self, directory):
        self.directory, self.port, self._processes = directory, free_port(), []
        self.url = f"mqtt://127.0.0.1:{self.port}"
        directory.mkdir(parents=True, exist_ok=True)

    def _run(self, command, port, **environment):
        log = self.directory / "log"
        with open(log, "a") as output:
            self._processes.append(
                subprocess.Popen(
                    command,
                    cwd=self.directory,
                    env=os.environ | {key: str(value) for key, value in environment.items()},
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                )
            )
        wait_for(lambda: listens(port), 120, log.read_text)
        return self

    def stop(self):
        while self._processes:
            process = self._processes.pop()
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class Rabbit(Server):
    PROGRAM = "/usr/lib/rabbitmq/bin/rabbitmq-server"
    missing = not os.path.exists(PROGRAM) and "rabbitmq-server is not installed"

    def start(self):
        here, names = self.directory, free_port()
        (here / "plugins").write_text("[rabbitmq_mqtt].\n")
        (here / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
        )
        self._run(["epmd", "-address", "127.0.0.1", "-port", str(names)], names)
        return self._run(
            [self.PROGRAM],
            self.port,
            HOME=here,
            ERL_EPMD_PORT=names,
            ERL_EPMD_ADDRESS="127.0.0.1",
            RABBITMQ_NODENAME="test@localhost",
            RABBITMQ_DIST_PORT=free_port(),
            RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS="-kernel inet_dist_use_interface {127,0,0,1}",
            RABBITMQ_CONFIG_FILE=here / "rabbitmq.conf",
            RABBITMQ_ENABLED_PLUGINS_FILE=here / "plugins",
            RABBITMQ_MNESIA_BASE=here,
            RABBITMQ_LOG_BASE=here,
        )


class Nats(Server):
    PROGRAM = shutil.which("nats-server", path=SEARCH_PATH)
    missing = not PROGRAM and "nats-server is not installed"

    def start(self, name="test", cluster_port=None, routes=()):
        peers = ", ".join(f'"nats://127.0.0.1:{port}"' for port in routes)
        cluster = f'cluster {{ name: c, listen: "127.0.0.1:{cluster_port}", routes: [{peers}] }}\n'
        (self.directory / "nats.conf").write_text(
            f'{cluster if routes else ""}server_name: {name}\nlisten: "127.0.0.1:{free_port()}"\n'
            f'jetstream {{ store_dir: "{self.directory}" }}\n'
            f'mqtt {{ listen: "127.0.0.1:{self.port}" }}\n'
        )
        return self._run([self.PROGRAM, "-c", "nats.conf"], self.port)


class Aedes(Server):
    missing = not (NODE_MODULES / "aedes").exists() and "aedes needs Node.js 20 and npm"

    def start(self):
        (self.directory / "broker.mjs").write_text(AEDES)
        return self._run(["node", "broker.mjs", NODE_MODULES, str(self.port)], self.port)
