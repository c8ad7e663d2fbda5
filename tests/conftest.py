import contextlib
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from support.lab import Lab

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The programs that tests start use compiled modules, as installed ones do.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# A shell starts background jobs with SIGINT ignored, and our children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "slow" not in item.fixturenames:
            item.add_marker("quick")


@pytest.fixture
def slow():
    """A test that starts a process or a simulation asks for this. `make quick` leaves it out."""


@pytest.fixture
def lab(tmp_path, slow):
    with contextlib.ExitStack() as stack:
        yield Lab(tmp_path, stack)


@pytest.fixture
def broker(lab):
    return lab.broker()


@pytest.fixture
def client(lab, broker):
    return lab.client(broker)
