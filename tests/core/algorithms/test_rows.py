"""Beyond 256 parts, the parts that fall out of a net's ring go into its row."""

import copy
import io

import numpy as np
import pytest

from hyperweir import Partitioner
from support import data

GROUPS = data.generate("groups", 30_000)
pytestmark = pytest.mark.filterwarnings("ignore:there are about")


def is_lent(core):
    return bool(np.frombuffer(core._engine.arena.regions()[3], np.uint32, 4)[3])


def burst(core, first, count, rounds):
    nets = first + np.tile(np.random.default_rng(1).permutation(count), rounds)
    core.assign_many(np.arange(0, len(nets) + 1, 10), nets)


@pytest.mark.parametrize(
    "options", [{}, {"capacities": [1, 2] * 512}, {"memory": "448KiB"}], ids=lambda o: str(*o)
)
def test_weir_cuts_about_as_little_as_exact_minmax(options):
    cuts = []
    for more in options, {**options, "algorithm": "minmax-n2p", "memory": "64MiB"}:
        core = Partitioner(1024, balance="spread", **more)
        cuts.append(GROUPS.cut(core.assign_many(GROUPS.indptr, GROUPS.nets)))
    assert cuts[0] < 1.1 * cuts[1]


@pytest.mark.parametrize("memory", ["16MiB", "256KiB"])
def test_neither_batches_nor_a_snapshot_change_a_part(memory):
    whole = Partitioner(1024, memory=memory).assign_many(GROUPS.indptr, GROUPS.nets)
    core, parts = Partitioner(1024, memory=memory), []
    for start in range(0, GROUPS.vertices, 7001):
        parts += [*core.assign_many(GROUPS.indptr[start : start + 7002], GROUPS.nets)]
        core.save(saved := io.BytesIO())
        core = Partitioner.load(io.BytesIO(saved.getvalue()))
    assert parts == [*whole]


def test_the_rows_lend_their_memory_only_while_it_is_short():
    core = Partitioner(300, memory="512KiB")
    burst(core, 0, 400_000, rounds=3)
    twin = copy.copy(core)
    assert is_lent(core) and is_lent(twin)
    for same in core, twin:
        burst(same, 10**7, 5000, rounds=400)
    assert not is_lent(core) and core.stats() == twin.stats() and core.loads == twin.loads
    assert 5000 <= core.stats()["entries"] <= core.stats()["capacity"]
