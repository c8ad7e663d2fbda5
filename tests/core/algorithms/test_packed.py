"""weir's table when there are more nets than slots."""

import copy
import io
import random
import re
import warnings

import numpy as np
import pytest

from hyperweir import Partitioner, partition
from support import data

pytestmark = pytest.mark.filterwarnings("ignore:there are about")
PARTS = [2, 20, 32, 50, 96, 200, 256, 1000]  # each way of storing a net, and their borders


def packed(parts, memory="512KiB", **options):
    """A partitioner whose table has just been packed, and still has much room."""
    core = Partitioner(parts, memory=memory, **options)
    slots, rng = core.stats()["capacity"], np.random.default_rng(1)
    for _ in range(400):
        for nets in (10**9 + rng.integers(slots, size=(slots // 800, 8)) * 977).tolist():
            core.observe(nets, 0, weight=0)
        if core.stats()["capacity"] != slots:
            return core
    raise AssertionError("it was never packed")


def cut_in(graph, memory, parts=32, **options):
    return graph.cut(partition((graph.indptr, graph.nets), parts, memory=memory, **options))


@pytest.mark.parametrize("parts", PARTS)
def test_a_packed_net_keeps_its_parts(parts):
    core, rng = packed(parts, burst=10**6), random.Random(parts)
    kept = parts if parts <= 96 else 12 if parts <= 256 else 6
    wrong = 0
    for net in range(100):
        own = rng.sample(range(parts), rng.randint(1, min(parts, rng.choice([3, 14, 40]))))
        for part in own:
            core.observe([net], part, weight=0)
        # With equal votes the lightest wins, so a copy that is asked again goes through them all.
        asked = copy.copy(core)
        answers = {asked.assign([net]) for _ in own}
        if parts > 256 and len(own) > kept:  # the rows have its earlier parts, which vote too
            wrong += not answers <= set(own)
        else:
            wrong += answers != set(own[-kept:])
    assert wrong <= 4  # those whose short fingerprint is another net's too


@pytest.mark.parametrize("balance", ["running", "final", "spread"])
@pytest.mark.parametrize("parts", [8, 64, 200, 400])
def test_four_bytes_a_net_cut_nearly_as_little_as_plenty(parts, balance):
    graph = data.families()
    memory = 100_000 + 50 * parts + (4 if parts <= 256 else 6) * len(np.unique(graph.nets))
    short, plenty = (cut_in(graph, m, parts, balance=balance) for m in (memory, "64MiB"))
    assert short - plenty < 0.02 * cut_in(graph, "1MiB", parts, algorithm="random")


def test_far_too_little_memory_still_finds_the_families():
    graph = data.families()
    by_hashes = cut_in(graph, "1MiB", balance="final", algorithm="minmax-mh")
    assert cut_in(graph, "256KiB", balance="final") < 0.7 * by_hashes


def test_costly_nets_are_the_ones_that_stay():
    graph = data.families()
    costs = np.where(np.arange(graph.nets.max() + 1) % 20, 1, 100)
    is_costly = costs[graph.nets] > 1
    costly = graph._replace(
        indptr=np.r_[0, np.cumsum(is_costly)][graph.indptr], nets=graph.nets[is_costly]
    )
    source, options = (graph.indptr, graph.nets), {"memory": "160KiB", "balance": "final"}
    told, untold = (partition(source, 32, costs=c, **options) for c in (costs, None))
    assert costly.cut(told) < 0.8 * costly.cut(untold)


def test_looking_ahead_gives_its_memory_to_a_table_that_is_short():
    graph, options = data.families(), {"memory": "768KiB", "balance": "final"}
    assert cut_in(graph, refine="multilevel", **options) < 1.3 * cut_in(graph, **options)


@pytest.mark.parametrize("options", [{}, {"refine": "multilevel"}, {"balance": "final"}], ids=str)
@pytest.mark.parametrize("parts", [8, 200, 300])
def test_neither_batches_nor_snapshots_change_the_parts(parts, options):
    graph = data.families(family_count=1000)
    total = graph.vertices if "balance" in options else None
    whole, pieces = (Partitioner(parts, memory="512KiB", total=total, **options) for _ in "12")
    slots = whole.stats()["capacity"]
    whole.assign_many(graph.indptr, graph.nets)
    for start in range(0, graph.vertices, 170):
        pieces.assign_many(graph.indptr[start : start + 171], graph.nets)
        pieces = copy.copy(pieces)
    whole.save(one := io.BytesIO())
    pieces.save(other := io.BytesIO())
    assert whole.stats()["capacity"] > 2 * slots
    assert one.getvalue() == other.getvalue()
    assert whole.stats()["memory_bytes"] <= 512 << 10


@pytest.mark.parametrize("parts", PARTS)
def test_a_damaged_list_is_refused_or_harmless(parts):
    core, rng, refused = packed(parts, "256KiB"), random.Random(parts), 0
    graph = data.generate("skewed", 2000)
    core.assign_many(graph.indptr, graph.nets)
    table = core._engine.arena.regions()[-2]
    for _ in range(150):
        at = rng.randrange(len(table))
        old, table[at] = table[at], rng.randrange(256)
        try:
            core._engine.restored()
        except ValueError:
            refused += 1
            table[at] = old
    assert 0 < refused < 150
    assert core.assign_many(graph.indptr, graph.nets).max() < parts
    core._engine.restored()


def test_the_warning_counts_the_nets_and_names_a_memory_that_holds_them():
    graph = data.families()
    source = graph.indptr, graph.nets
    with pytest.warns(UserWarning, match="256KiB holds") as caught:
        partition(source, 32, memory="256KiB", balance="final")
    count, memory = re.search(r"about ([\d,]+) .* --memory (\S+)", str(caught[0].message)).groups()
    assert len(caught) == 1
    assert 0.75 < int(count.replace(",", "")) / len(np.unique(graph.nets)) < 1.25
    with pytest.warns(RuntimeWarning, match='memory="'):
        Partitioner(32, memory="256KiB").assign_many(*source)
    with warnings.catch_warnings(action="error"):
        partition(source, 32, memory=memory, balance="final")


def test_nets_that_are_over_and_done_with_cause_no_warning_and_no_packing():
    graph, core = data.generate("drift", 400_000), Partitioner(8, memory="256KiB")
    slots = core.stats()["capacity"]
    with warnings.catch_warnings(action="error"):
        core.assign_many(graph.indptr, graph.nets)
    assert core.stats()["evictions"] > 10 * slots and core.stats()["capacity"] == slots


@pytest.mark.parametrize("memory", [96 << 10, 256 << 10, (1 << 20) - 1])
def test_a_small_memory_leaves_its_table_all_but_60_kb(memory):
    stats = Partitioner(32, memory=memory).stats()
    assert memory - 60_000 < 16 * stats["capacity"] < stats["memory_bytes"] <= memory


def feed(core, nets):
    """A vertex for each row."""
    core.assign_many(np.arange(0, nets.size + 1, nets.shape[1]), nets.ravel())


@pytest.mark.parametrize("step", [1, 1_000_003])
def test_a_drifting_stream_whose_live_nets_fit_is_not_packed(step):
    core, rng = Partitioner(32, memory="1MiB"), np.random.default_rng(1)
    slots = core.stats()["capacity"]
    feed(core, step * (np.arange(700_000)[:, None] + rng.integers(slots // 8, size=(700_000, 4))))
    assert core.stats()["evictions"] > 5 * slots and core.stats()["capacity"] == slots


def test_after_a_burst_the_table_takes_new_nets_again_and_is_no_longer_short():
    core, rng = Partitioner(32, memory="256KiB"), np.random.default_rng(1)
    feed(core, rng.integers(400_000, size=(50_000, 20)))
    assert core._engine.shortage()
    feed(core, 10**9 + rng.integers(1000, size=(20_000, 20)))
    turned_away = core.stats()["evictions"]
    feed(core, 10**9 + rng.integers(1000, size=(20_000, 20)))
    assert not core._engine.shortage() and core.stats()["evictions"] - turned_away < 4000


def test_an_old_table_still_notices_that_it_is_short():
    core, rng = Partitioner(32, memory="96KiB"), np.random.default_rng(1)
    slots = core.stats()["capacity"]
    feed(core, np.arange(2000 * slots).reshape(-1, 20))
    assert core.stats()["capacity"] == slots
    feed(core, 10**9 + rng.integers(3 * slots, size=(20_000, 20)))
    assert core.stats()["capacity"] != slots
