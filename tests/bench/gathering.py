"""How many receivers a question needs."""

from functools import partial

import numpy as np

from bench import goal, on_all_cores, publish, show, table
from bench.gateways import WAYS, recordings
from hyperweir import Partitioner
from hyperweir._offline.devices import by_first_net, hashed
from hyperweir._offline.graph import Block
from support import fleets
from support.fleets import Stream, holders
from support.together import Together

SPANS = 10_000, 100_000, None
HEADINGS = "a net: 10,000 records", "100,000", "all", "a device: 10,000", "100,000", "all", "peak"
# For a net over each span, for a device over 100,000 records, and the peak.
TARGETS = {1: (2.65, 3.7, 4.2, 2.5, 1.06), 0.3: (2.1, 3.0, 3.45, 3.3, 1.06)}


def placed(stream, k, repeat="gather", **options):
    return stream.through(Partitioner(k, repeat=repeat, **options))


def by_device(stream, k):
    homes = {device: hashed(device, k) for device in set(stream.devices.tolist())}
    return np.array([homes[device] for device in stream.devices.tolist()])


def by_net(stream, k):
    return by_first_net(Block(stream.indptr, stream.nets, names=stream.devices.tolist()), k)


def mean_of(streams, k, way):
    def measures(stream):
        parts = way(stream, k)
        by_span = np.array([holders(stream, parts, span) for span in SPANS])
        return [*by_span.T.ravel(), np.mean(fleets.peaks(parts, k)[1:])]

    return np.mean(on_all_cores(partial(measures, stream) for stream in streams), axis=0)


def row(name, figures):
    return name, *(f"{figure:.2f}" for figure in figures)


def asked():
    streams = list(recordings().values())
    ways = {
        "a hash of the device": by_device,
        "a hash of the first net": by_net,
        "`sticky`": partial(placed, repeat="sticky"),
        "`follow`": partial(placed, repeat="follow"),
        "`new`": partial(placed, repeat="new"),
        **{f"`gather`, `stickiness` {s}": partial(placed, stickiness=s) for s in (0.3, 1, 2)},
    }
    found = {name: mean_of(streams, 8, way) for name, way in ways.items()}
    for stickiness, targets in TARGETS.items():
        figures = found[f"`gather`, `stickiness` {stickiness}"]
        for column, most in zip((0, 1, 2, 4, 6), targets, strict=True):
            goal(f"stickiness {stickiness}, column {column + 1}", figures[column], most)
    kept = [column for column, heading in enumerate(HEADINGS) if heading != "100,000"]
    rows = [row(name, figures[kept]) for name, figures in found.items()]
    publish("devices.md", "asked", table(("of 8 receivers", *np.take(HEADINGS, kept)), rows))
    rows = []
    for k in 4, 16, 64:
        for repeat in "follow", "gather":
            figures = mean_of(streams, k, partial(placed, repeat=repeat))
            rows.append(row(f"{k} receivers, `{repeat}`", figures))
        if k == 16:
            goal("the peak of 16", figures[-1], 1.10)
    show(table(("", *HEADINGS), rows))


def still(seeds=8):
    """Fleets whose devices keep their room."""

    def ratio(seed, shared):
        devices, rooms, floors = (200, 25, 5) if seed % 2 else (2000, 100, 10)
        stream = fleets.in_rooms(210_000, devices, rooms, seed, floors, shared)
        return holders(stream, placed(stream, 8)) / holders(stream, placed(stream, 8, "follow"))

    rows = []
    for name, shared in ("a room and a floor", False), ("and a net that all share", True):
        ratios = np.array(
            on_all_cores(partial(ratio, seed, shared) for seed in range(11, 11 + seeds))
        )
        goal(f"{name}: gather / follow", ratios.mean(axis=0).max(), 1.05)
        rows.append(row(name, np.c_[ratios.mean(axis=0), ratios.max(axis=0)].ravel()))
    headings = f"`gather` / `follow`, {seeds} fleets", "a net", "worst", "a device", "worst"
    rng, stream = np.random.default_rng(1), fleets.periodic(200_000)
    is_busy = rng.random(200_000) < 0.4
    stream.devices[is_busy], stream.nets[is_busy] = 0, 0
    three = Stream(devices := rng.integers(3, size=200_000), stream.indptr, devices)
    peaks = [np.mean(fleets.peaks(placed(own, 8), 8)[1:]) for own in (stream, three)]
    goal("the peak with busy devices", max(peaks), 1.10)
    text = "The peak is {:.2f} if one device sends 40% of the records, "
    text += "and {:.2f} if there are only three devices."
    show(table(headings, rows), text.format(*peaks))


def lasting(times=10):
    """Each recording is played ten times over, and so is a generated fleet that keeps drifting."""

    def tenths(stream, span):
        parts, size = placed(stream, 8, span=span), len(stream.devices) // times
        pieces = [(0, size), (len(parts) - size, len(parts)), (0, len(parts))]
        return np.ravel([holders(stream.between(a, b), parts[a:b]) for a, b in pieces], "F")

    def looped(s):
        indptr = np.r_[0, np.cumsum(np.tile(np.diff(s.indptr), times))]
        return Stream(np.tile(s.devices, times), indptr, np.tile(s.nets, times))

    streams = [*map(looped, recordings().values()), fleets.roaming(3_000_000, drift=100)]
    rows = []
    for span in 100_000, 1_000_000, 10_000_000:
        figures = np.mean(on_all_cores(partial(tenths, stream, span) for stream in streams), axis=0)
        goal(f"span {span}: the last tenth / the first", (figures[1::3] / figures[::3]).max(), 1)
        rows.append(row(f"{span:,}", figures))
    headings = "`span`", "a net: first tenth", "last", "all", "a device: first tenth", "last", "all"
    show(table(headings, rows))


def overfull(memory="1MiB", held=10_000):
    """`held` is about the devices that the tables of `gather` and `follow` hold in `memory`."""

    def figures(repeat, times):
        stream = fleets.in_rooms(1_500_000, int(times * held), int(times * held) // 10, 1)
        parts = placed(stream, 8, repeat, memory=memory)
        net, device = holders(stream, parts, 1_000_000)
        return f"{net:.2f} / {device:.2f} / {np.mean(fleets.peaks(parts, 8)[1:]):.2f}"

    sizes = 0.3, 1, 3, 10, 30
    rows = [
        (f"`{repeat}`", *on_all_cores(partial(figures, repeat, times) for times in sizes))
        for repeat in ("gather", "follow", "sticky")
    ]
    headings = "a net / a device / peak", *(f"{int(times * held):,} devices" for times in sizes)
    show(table(headings, rows))


def together():
    streams = list(recordings().values())
    alone = mean_of(streams, 8, placed)
    rows, worst = [row("1 gateway", alone)], 0
    for name, dealt in WAYS.items():
        figures = mean_of(streams, 8, lambda s, k, d=dealt: Together(4, k, 100, "gather").run(s, d))
        goal(f"4 gateways, {name} / 1", (figures / alone)[:-1].max(), 1.1)
        rows.append(row(f"4, {name}", figures))
        worst = max(worst, (figures / alone)[:-1].max())
    show(table(("of 8 receivers", *HEADINGS), rows))
    text = f"With four gateways, a question then needs up to {worst - 1:.0%} more receivers."
    publish("fleet.md", "gathering-together", text)
