"""What systemd hears while the main thread is held up by a slow disk."""

import os
import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.usefixtures("slow")

# Each sync ends only when the test lets it, so nothing here depends on the machine's speed.
PROGRAM = """
import os, sys
from hyperweir import _files
from hyperweir._supervisor import Supervisor

os.fsync = lambda _: sys.stdin.readline()
Supervisor().follow_the_disk()
while True:
    _files.sync_file(0)
"""


def test_the_watchdog_is_fed_between_the_syncs_of_one_turn():
    name = f"hyperweir-test-{os.urandom(4).hex()}"
    environment = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        listener.settimeout(0.5)
        command = [sys.executable, "-c", PROGRAM]
        with subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, bufsize=0
        ) as program:
            syncs = feedings = 0
            try:
                while feedings < 5 and syncs < 60:
                    program.stdin.write(b"\n")
                    syncs += 1
                    try:
                        feedings += listener.recv(999).startswith(b"WATCHDOG=1")
                    except TimeoutError:
                        continue
            finally:
                program.kill()
    assert feedings == 5
