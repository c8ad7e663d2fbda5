import contextlib
import inspect
import os
import re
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
    slow = re.compile(r"\bcli\(|subprocess|support.simulat|interface\.names")
    is_slow = {}
    for item in items:
        if item.module not in is_slow:
            is_slow[item.module] = slow.search(inspect.getsource(item.module))
        if not (is_slow[item.module] or "lab" in item.fixturenames):
            item.add_marker("quick")


@pytest.fixture
def lab(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Lab(tmp_path, stack)


@pytest.fixture
def broker(lab):
    return lab.broker()


@pytest.fixture
def client(lab, broker):
    return lab.client(broker)
