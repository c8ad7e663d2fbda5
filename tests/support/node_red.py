"""A real Node-RED."""

import json
import subprocess
import time
from types import SimpleNamespace

from support import wait_for
from support.other_brokers import NODE_MODULES

IS_MISSING = not (NODE_MODULES / "node-red").exists()


def node_red(lab, broker, *chain):
    """Runs a flow in which each node of `chain` feeds the next."""
    flow = [
        {"id": "tab", "type": "tab"},
        {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": broker.port},
    ]
    for number, node in enumerate(chain, 1):
        wires = [[f"n{number + 1}"]] if number < len(chain) else []
        flow.append(
            {"id": f"n{number}", "z": "tab", "broker": "broker", "qos": "1", "wires": wires, **node}
        )
    settings = {"httpRoot": False, "uiHost": "127.0.0.1", "telemetry": {"enabled": False}}
    folder, log = lab.directory, lab.directory / "node-red.log"
    (folder / "flows.json").write_text(json.dumps(flow))
    (folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
    command = ["node", NODE_MODULES / "node-red/red.js", "-u", folder, folder / "flows.json"]
    with open(log, "w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    program = lab.keep(SimpleNamespace(process=process, stop=process.kill))
    wait_for(lambda: "Connected to broker" in log.read_text(), 120, log.read_text)
    time.sleep(1)  # for its subscription
    return program
