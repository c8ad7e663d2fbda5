"""Unequal parts, and `horizon`."""

import io

import numpy as np
import pytest

from hyperweir import OptionError, Partitioner, evaluate, partition
from hyperweir._library.options import ALGORITHMS, REFINEMENTS
from support import data, fleets

GRAPH = data.generate("groups", 8000)
SOURCE = GRAPH.indptr, GRAPH.nets
KINDS = [{"algorithm": name} for name in ALGORITHMS]
KINDS += [{"refine": name} for name in (*REFINEMENTS, "multilevel")]


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("balance", ["spread", "running", "final"])
def test_each_part_gets_its_share_and_equal_shares_change_nothing(kind, balance):
    options, capacities = {**kind, "balance": balance, "imbalance": 0.03}, [4, 2, 0, 1, 1.37]
    parts = partition(SOURCE, 5, capacities=capacities, **options)
    assert 2 not in parts and evaluate(SOURCE, parts, capacities=capacities)["imbalance"] < 0.035
    equal = partition(SOURCE, 5, capacities=[2.5] * 5, **options)
    assert (equal == partition(SOURCE, 5, **options)).all()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_refilled_part_takes_its_share_and_a_saved_core_knows_it(kind):
    core = Partitioner(4, memory="2MiB", **kind)
    core.set_capacities([1, 1, 1, 0])
    core.assign_many(*SOURCE)
    core.set_capacities([1, 1, 1, 1])
    assert core.loads[3] == 0
    core.save(file := io.BytesIO())
    loaded = Partitioner.load(io.BytesIO(file.getvalue()))
    parts = core.assign_many(GRAPH.indptr[:2001], GRAPH.nets)
    assert (loaded.assign_many(GRAPH.indptr[:2001], GRAPH.nets) == parts).all()
    core.flush()
    assert 300 < core.loads[3] <= 551 and sum(core.loads) == 10_000


@pytest.mark.parametrize("capacities", [None, [4, 2, 1, 1]])
def test_over_any_stretch_of_a_horizon_no_part_gets_much_more_than_its_share(capacities):
    graph, shares = data.generate("drift", 200_000), np.array(capacities or [1] * 4)

    def worst(**options):
        parts = partition((graph.indptr, graph.nets), 4, capacities=capacities, **options)
        got = np.cumsum(parts[:, None] == np.arange(4), axis=0)
        return ((got[2000:] - got[:-2000] - 2) / (2000 * shares / shares.sum())).max()

    assert worst(horizon=2000) <= 1.1 and worst() > 1.5


@pytest.mark.parametrize("repeat", ["sticky", "follow"])
def test_draining_moves_each_device_at_its_next_record_and_under_sticky_never_again(repeat):
    stream, core = fleets.periodic(130_000), Partitioner(8, repeat=repeat)
    before = stream.between(0, 100_000).through(core)
    core.set_capacities([1] * 7 + [0])
    after = stream.between(100_000, 130_000).through(core)
    own = set(stream.devices[85_000:100_000][before[85_000:] == 7])
    moved = set(stream.devices[100_000:][stream.moved(np.concatenate((before, after)))[100_000:]])
    assert 7 not in after and own <= moved
    devices, were_moved = stream.devices[100_000:], stream.moved(np.concatenate((before, after)))
    for device in own:
        its_moves = were_moved[100_000:][devices == device]
        assert its_moves[0] and (repeat == "follow" or its_moves.sum() == 1)
    assert len(moved) <= (1.5 if repeat == "follow" else 1) * len(own)


def test_follow_meets_capacities():
    parts = fleets.periodic(80_000).through(
        Partitioner(4, repeat="follow", capacities=[4, 2, 1, 1])
    )
    assert np.allclose(np.bincount(parts[-20_000:]), [10_000, 5000, 2500, 2500], rtol=0.1)


@pytest.mark.parametrize("bad", [[1], [0, 0], [1, -1], [1, "2"], [1, 1e6], [1, float("nan")], "x"])
def test_bad_capacities_change_nothing(bad):
    core = Partitioner(2, capacities=[3, 1])
    with pytest.raises(OptionError, match=r"^capacities: "):
        core.set_capacities(bad)
    assert core.capacities == [3, 1]
