"""`partition`, `evaluate` and `Partitioner`, called as users do."""

import copy
import pickle
import signal
import warnings

import numpy as np
import pytest
import scipy.sparse

from hyperweir import Partitioner, evaluate, partition
from support import data

EYE = scipy.sparse.eye(6, format="csr")


def test_what_is_ignored_is_warned_of():
    assert evaluate(EYE, [0] * 6, k=4)["parts"] == 4
    for call, warning in [
        (lambda: evaluate(EYE, [0] * 6, prats=4), "'prats' is unknown"),
        (lambda: evaluate(EYE, [0] * 6, 3, k=4), "k = 4 is ignored"),
        (lambda: partition(EYE, 2, format="mtx"), "'format' is for files"),
        (lambda: partition(EYE, 2, refine="multilevel", buffer=1), "is one pin"),
        (lambda: partition(EYE, 2, ell=3), "only for minmax-l"),
        (lambda: partition(([0, 0, 1, 1, 2], [10, 11, 10, 12, 12]), 2), "only 2 of the 5"),
        (lambda: partition(([0, 1, 2, 3, 4], [1] * 4), 2, balance="final"), "imbalance is 50%"),
    ]:
        with pytest.warns(UserWarning, match=warning):
            call()


def test_numpy_values_and_whole_floats():
    shuffled = partition(EYE, 6, shuffle=1).tolist()
    assert partition(EYE, np.int8(6), shuffle=np.int64(1), seed=np.uint64(0)).tolist() == shuffled
    in_order = partition(EYE, 6).tolist()
    assert partition(EYE.todense(), 6, shuffle=False).tolist() == in_order != shuffled
    parts = partition(EYE, 2, weights=np.full(6, 2.0), refine="ref", buffer=np.float32(0.5))
    assert evaluate(EYE, parts.astype(float), weights=[2.0] * 6)["max_load"] == 6
    assert Partitioner(2).assign([1], np.float32(2), [3.0]) == 0
    with pytest.raises(TypeError, match="weights must hold integers"):
        partition(EYE, 2, weights=np.full(6, 0.5))


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
@pytest.mark.parametrize("options", [{}, {"repeat": "follow"}, {"refine": "multilevel"}], ids=str)
def test_a_copy_goes_on_alike_and_apart(clone, options):
    rows, core = data.generate("groups", 400).rows(), Partitioner(4, memory="1MiB", **options)
    first = [core.assign(row) for row in rows]
    twin = clone(core)
    later = [twin.assign(row) for row in rows]
    assert sum(core.loads) == len(first) and [core.assign(row) for row in rows] == later


@pytest.mark.parametrize(("vertices", "k"), [(2, 2), (4, 2), (7, 3), (40, 4), (900, 32)])
def test_a_small_input_is_even_by_default(vertices, k):
    source = np.ones((vertices, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        heaviest = evaluate(source, partition(source, k), k)["max_load"]
    assert heaviest <= max(-(-vertices // k), 1.11 * vertices / k)


@pytest.mark.parametrize("named", [False, True])
def test_a_signal_ends_a_long_call_early(named):
    count, core = 300_000, Partitioner(1024, "minmax")  # minutes of work
    nets = np.random.default_rng(0).integers(0, count, 8 * count)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.2)
    try:
        with pytest.raises(KeyboardInterrupt):
            vertices = np.arange(count) if named else None
            core.assign_many(np.arange(0, len(nets) + 1, 8), nets, vertices=vertices)
    finally:
        signal.signal(signal.SIGVTALRM, before)
    assert 0 < sum(core.loads) < count // 2
