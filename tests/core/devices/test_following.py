"""Devices that report again and again, under `sticky` and `follow`."""

import io
import random
from collections import Counter

import numpy as np
import pytest

from hyperweir import OptionError, Partitioner
from hyperweir._offline.devices import hashed
from support import data, fleets


def following(parts=8, **options):
    return Partitioner(parts, repeat="follow", **{"memory": "4MiB", **options})


@pytest.mark.parametrize("repeat", [None, "sticky", "follow"])
@pytest.mark.parametrize("arrival", ["at once", "one a round", "late"])
def test_a_small_fleet_with_one_common_net_is_not_piled_up(repeat, arrival):
    core, homes = Partitioner(8, repeat=repeat), {}
    for turn in range(300):
        present = {"at once": 24, "one a round": turn + 1, "late": 8 if turn < 200 else 24}[arrival]
        for device in range(min(present, 24)):
            homes[device] = core.assign(["Time"], vertex=device)
    assert max(Counter(homes.values()).values()) <= 4


def test_sticky_never_moves_and_keeps_new_devices_off_a_busy_part():
    core = Partitioner(4, repeat="sticky")
    (busy,) = {core.assign(["net"], vertex="busy") for _ in range(3000)}
    assert busy not in {core.assign(["net"], vertex=device) for device in range(5)}
    assert core.stats()["moves"] == 0 and sum(core.loads) == 6


def test_an_explicit_burst_is_the_engines_own():
    graph = data.generate("drift", 3000)
    plain, named = Partitioner(8, burst=20), Partitioner(8, burst=20)
    expected = plain.assign_many(graph.indptr, graph.nets)
    assert (named.assign_many(graph.indptr, graph.nets, vertices=np.arange(3000)) == expected).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_periodic_fleet_settles_and_recovers_from_a_surge(seed):
    stream = fleets.periodic(260_000, seed=seed, surge_at=200_000)
    parts = stream.through(following())
    peaks, moved = fleets.peaks(parts, 8), stream.moved(parts)
    assert np.mean(peaks[5:20]) <= 1.08 and moved[100_000:200_000].sum() <= 30
    busiest = np.bincount(stream.devices[200_000:]).max() * 8 / 60_000  # alone, it may be more
    assert max(peaks[22:]) < max(1.15, 1.03 * busiest)
    late = stream.between(190_000, 200_000)
    by_hash = np.array([hashed(device, 8) for device in late.devices])
    assert late.graph().cut(parts[190_000:200_000]) < 0.2 * late.graph().cut(by_hash)


@pytest.mark.parametrize("churn", [0, 0.001, 0.02])
def test_moves_stay_within_churn_over_every_stretch(churn):
    rng, count = np.random.default_rng(1), 60_000
    devices = rng.integers(300, size=count)
    stream = fleets.Stream(devices, np.arange(count + 1), (devices + np.arange(count) // 20) // 20)
    core = following(churn=churn)
    moves = np.cumsum(stream.moved(stream.through(core)))
    assert (moves <= churn * np.arange(1, count + 1)).all()
    assert (moves[5000:] - moves[:-5000]).max() <= churn * (5000 + 10_000)
    assert core.stats()["moves"] == moves[-1] >= 0.3 * churn * count
    assert sum(core.loads) == count


def test_a_device_too_busy_for_a_part_gets_one_to_itself():
    stream = fleets.periodic(60_000)
    stream.devices[::3], stream.nets[::3] = 999, 0
    parts = stream.through(following())[-10_000:]
    (own,) = set(parts[stream.devices[-10_000:] == 999])
    assert (stream.devices[-10_000:][parts == own] == 999).mean() > 0.99


def test_more_devices_than_the_table_holds_stay_even_and_mostly_in_place():
    stream, core = fleets.periodic(200_000, devices=4000, rooms=100), following(memory="512KiB")
    parts = stream.through(core)
    assert core._placer.traffic.stats()["forgotten"] > 0
    assert max(fleets.peaks(parts, 8)[3:]) < 1.15 and stream.moved(parts).mean() < 0.01
    assert core.stats()["memory_bytes"] <= 512 << 10


@pytest.mark.parametrize("repeat", [None, "sticky", "follow", "drop"])
@pytest.mark.parametrize("parts", [1, 5, 300])
def test_one_by_one_saved_or_replayed_it_decides_alike(repeat, parts):
    stream, moves = fleets.periodic(9000, seed=2), []
    options = {"repeat": repeat, "memory": "1MiB", "horizon": 2000}
    expected = stream.through(Partitioner(parts, **options))
    core = Partitioner(parts, **options)
    for device, net, part in zip(stream.devices[:3000], stream.nets, expected, strict=False):
        core.observe([net], part, vertex=device)
    core.save(file := io.BytesIO())
    core = Partitioner.load(io.BytesIO(file.getvalue()), on_move=lambda *move: moves.append(move))
    rest = zip(stream.devices[3000:], stream.nets[3000:], strict=True)
    assert [core.assign([net], vertex=device) for device, net in rest] == list(expected[3000:])
    moved = np.flatnonzero(stream.moved(expected)[3000:]) + 3000
    assert [(v, new) for v, _, new in moves] == [(stream.devices[i], expected[i]) for i in moved]


def test_wide_heavy_and_unnamed_records():
    rng, core, total = random.Random(1), following(40), 0
    for _ in range(3000):
        weight, nets = (
            rng.choice([0, 1, 2**31 - 1]),
            rng.sample(range(900), rng.choice([0, 2, 200])),
        )
        assert 0 <= core.assign(nets, weight, vertex=rng.choice([None, *range(60)])) < 40
        total += weight
    assert sum(core.loads) == total


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"churn": 0.1}, "churn"),
        ({"repeat": "follow", "churn": 2}, "churn"),
        ({"repeat": "follow", "refine": "ref"}, "refine"),
        ({"repeat": "follow", "memory": "64KiB"}, "memory"),
        ({"horizon": 0, "repeat": "follow"}, "horizon"),
    ],
)
def test_bad_options(options, key):
    with pytest.raises(OptionError, match=f"^{key}: "):
        Partitioner(4, **options)


@pytest.mark.parametrize("first", [0, 10**12])
def test_the_table_of_vertices_forgets_none_until_it_is_nearly_full(first):
    core = Partitioner(8, memory="2MiB", repeat="sticky", algorithm="random")
    repeats = core._placer.repeats
    count = repeats.stats()["capacity"] * 9 // 10
    rows = np.arange(count + 1), np.arange(count)
    parts = core.assign_many(*rows, vertices=first + np.arange(count))
    assert (repeats.stats()["entries"], repeats.stats()["evictions"]) == (count, 0)
    assert (core.assign_many(*rows, vertices=first + np.arange(count)) == parts).all()


@pytest.mark.parametrize("devices", [9, 10, 12, 17, 20, 50])
def test_a_steady_fleet_comes_to_rest(devices):
    owners = np.arange(80_000) % devices
    stream = fleets.Stream(owners, np.arange(80_001), owners // 3)
    assert not stream.moved(stream.through(Partitioner(8, repeat="follow")))[40_000:].any()
