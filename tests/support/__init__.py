"""Real parts for tests and benchmarks: mosquitto, the daemon, ptys and plain paho clients."""

import subprocess
import sys
import time

HYPERWEIR = [sys.executable, "-m", "hyperweir"]


def wait_for(condition, timeout=30, what=None):
    """Poll until `condition()` is true, and return it."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out: {what() if callable(what) else what or condition}")
        time.sleep(0.01)
    return result


def cli(*arguments, input=None, timeout=120, **options):
    command = [*HYPERWEIR, *map(str, arguments)]
    done = subprocess.run(command, input=input, capture_output=True, timeout=timeout, **options)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    return done
