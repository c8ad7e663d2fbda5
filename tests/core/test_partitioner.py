import io
import pickle
import re
import threading
from fractions import Fraction

import numpy as np
import pytest

from hyperweir import OptionError, Partitioner, SnapshotError
from hyperweir._library.options import ALGORITHMS
from support import data
from support.models import MinMax

EVERY = [{"algorithm": name} for name in ALGORITHMS] + [{"refine": "ref-rlx-sv", "buffer": 500}]
GRAPH = data.generate("groups", 1500)


def saved(core):
    file = io.BytesIO()
    core.save(file)
    return file.getvalue()


@pytest.mark.parametrize("options", EVERY, ids=str)
def test_batches_id_widths_strings_and_repeats_change_nothing(options):
    def run(feed):
        core = Partitioner(100, memory="1MiB", **options)
        feed(core)
        return core.loads, [core.assign(row) for row in GRAPH.rows()[:200]]

    def in_pieces(core):
        for start in range(0, GRAPH.vertices, 77):
            core.assign_many(
                GRAPH.indptr[start : start + 78].astype(np.int32), GRAPH.nets.astype(np.uint64)
            )

    expected = run(lambda core: core.assign_many(GRAPH.indptr, GRAPH.nets))
    assert run(in_pieces) == expected
    assert run(lambda core: [core.assign(map(str, row)) for row in GRAPH.rows()]) == expected
    assert run(lambda core: core.assign_many(2 * GRAPH.indptr, GRAPH.nets.repeat(2))) == expected
    assert run(lambda core: core.assign_many(GRAPH.indptr, GRAPH.nets.astype(str))) == expected


@pytest.mark.parametrize("options", EVERY, ids=str)
@pytest.mark.parametrize("balance", [{}, {"balance": "final", "total": 3000}], ids=str)
def test_a_loaded_or_replayed_core_goes_on_as_the_original(options, balance):
    original, replayed = (Partitioner(20, memory="1MiB", **options, **balance) for _ in range(2))
    for row in GRAPH.rows():
        replayed.observe(row, original.assign(row))
    loaded = Partitioner.load(io.BytesIO(saved(original)))
    assert saved(replayed) == saved(loaded) == saved(original)
    results = [
        core.assign_many(GRAPH.indptr, GRAPH.nets + 7) for core in (original, replayed, loaded)
    ]
    assert (results[0] == results[1]).all() and (results[0] == results[2]).all()


def test_ids():
    def same(a, b):
        core = Partitioner(2, "minmax-n2p", "256KiB")
        return core.assign([a]) == core.assign([b])

    assert (
        same(7, "7") and same(-3, "-3") and same(2**64 - 1, str(2**64 - 1)) and same(np.int8(5), 5)
    )
    assert not any(same(7, other) for other in ("07", "7 ", "+7", "7.0", 7 + 2**32))
    assert not same("é", "e") and not same("a" * 8, "a" * 8 + "\0")
    for bad, error in (
        (2**64, ValueError),
        (-(2**63) - 1, ValueError),
        (1.5, TypeError),
        (True, TypeError),
    ):
        with pytest.raises(error):
            same(bad, 1)


def test_negative_32_bit_ids_are_the_same_nets_as_64_bit_ones():
    core = Partitioner(4, "minmax-n2p", "256KiB")
    assert core.assign_many([0, 1], np.array([-5], np.int32))[0] == core.assign([-5]) == 0


def test_observing_with_no_weight_teaches_nets_and_adds_no_load():
    core = Partitioner(4)
    core.observe(["a"], 3, weight=0)
    assert core.loads == [0, 0, 0, 0] and core.assign(["a"]) == 3


def test_loads_pass_32_bits():
    core = Partitioner(2, "minmax-l", "256KiB", imbalance=Fraction(1, 3))
    model = MinMax(parts=2, imbalance=Fraction(1, 3))
    for i in range(60):
        assert core.assign([i // 9], weight=2**31 - 1) == model.assign([i // 9], 2**31 - 1)
    assert core.loads == model.rule.loads


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_very_wide_vertex(algorithm):
    core = Partitioner(3, algorithm, "16MiB")
    nets = np.tile(np.random.default_rng(1).permutation(50_000), 2)
    core.assign_many([0, 3, len(nets)], nets)
    assert core.stats()["pins"] == 50_003


@pytest.mark.parametrize(
    ("indptr", "nets", "more"),
    [
        ([0, 2, 1], [1, 2], {}),
        ([0, 1, 3], [1, 2], {}),
        ([-1, 1], [1, 2], {}),
        ([], [], {}),
        ([0, 1], np.array([1.5]), {}),
        ([[0, 1]], [1], {}),
        ([0, 1], [1], {"weights": [1, 2]}),
        ([0, 1], [1], {"weights": [-1]}),
        ([0, 2], [1, 2], {"costs": [1]}),
    ],
)
def test_bad_arrays_are_refused_before_any_vertex_is_placed(indptr, nets, more):
    core = Partitioner(2, memory="256KiB")
    with pytest.raises((ValueError, TypeError)):
        core.assign_many(indptr, nets, **more)
    assert core.loads == [0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parts": 0}, "parts: must be from 1 to 65536"),
        ({"parts": 2.0}, "parts: expected an integer"),
        ({"algorithm": "minmax-m"}, "did you mean"),
        ({"memory": "lots"}, "memory: expected a size"),
        ({"imbalance": float("nan")}, "imbalance: must be from"),
        ({"balance": "final"}, "total: is required"),
        ({"slack": 3}, "slack: goes only with balance = spread"),
        ({"algorithm": "weir", "refine": "ref"}, "refine: goes only with algorithm = minmax-n2p"),
        ({"refine": "ref", "buffer": 0.15}, "needs a file"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message) as caught:
        Partitioner(**{"parts": 2, **options})
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    "options", [*EVERY, {"algorithm": "minmax-bf", "bits": 10**8}, {"refine": "ref"}], ids=str
)
def test_too_little_memory_names_enough(options):
    with pytest.raises(OptionError, match="too small") as caught:
        Partitioner(5000, memory="64KiB", **options)
    least = re.search(r"at least (\S+)", str(caught.value))[1]
    assert Partitioner(5000, memory=least, **options).assign([1]) < 5000


def test_damaged_snapshots_are_refused(tmp_path):
    core = Partitioner(4, memory="128KiB")
    core.assign([1])
    core.save(tmp_path / "core")
    assert Partitioner.load(tmp_path / "core").loads == core.loads
    good = saved(core)
    flipped = [
        good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]
        for at in (0, 8, 13, 30, 5000, len(good) - 1)
    ]
    for bad in (b"", good[:-1], good[:50], *flipped):
        with pytest.raises(SnapshotError):
            Partitioner.load(io.BytesIO(bad))


def test_threads_take_turns():
    core = Partitioner(8, memory="1MiB")
    threads = [
        threading.Thread(target=core.assign_many, args=(GRAPH.indptr, GRAPH.nets)) for _ in range(6)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sum(core.loads) == 6 * GRAPH.vertices
