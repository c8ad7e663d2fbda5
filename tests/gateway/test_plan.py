"""What the plan decides beside the sizes of the tables."""

import os

import pytest

from hyperweir._config import parse
from hyperweir._gateway.memory_plan import make_plan


@pytest.mark.parametrize(("cores", "given", "threads"), [(4, None, 3), (1, None, 1), (4, 4, 4)])
def test_looking_ahead_leaves_a_core_free(monkeypatch, cores, given, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)))
    partition = {"parts": 8, "refine": "multilevel", **({"threads": given} if given else {})}
    config = parse({"partition": partition, "source": {"type": "mqtt", "topic": "in"}})
    assert make_plan(config).options.threads == threads
