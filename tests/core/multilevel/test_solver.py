"""What the solver keeps up to date move by move, against a recount."""

import importlib
import random
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from hyperweir import Partitioner

pytestmark = pytest.mark.usefixtures("slow")

CORE = Path(__file__).parents[3] / "core"
BUILD = f"""
from Cython.Build import cythonize
from setuptools import Extension, setup
probe = Extension("probe", ["probe.pyx"], include_dirs=[{str(CORE / "hyperweir_core/base")!r}],
                  extra_compile_args=["-O0", "-g0", "-fwrapv"])
setup(ext_modules=cythonize(probe, include_path=[{str(CORE)!r}],
                            compiler_directives={{"cdivision": True, "auto_pickle": False}}))
"""


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("probe")
    shutil.copy(Path(__file__).with_name("probe.pyx"), folder)
    command = [sys.executable, "-c", BUILD, "-q", "build_ext", "--inplace"]
    subprocess.run(command, cwd=folder, check=True, env={"PATH": "/usr/bin:/bin"})
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return importlib.import_module("probe").Probe


def cases(probe):
    for seed in range(60):
        rng, k = random.Random(seed), (2, 5, 40, 300, 1500)[seed % 5]
        count, scale = rng.randint(20, 150), rng.choice([64, 64, 64 << 4, 64 << 12])
        nets = [
            (
                sorted(rng.sample(range(count), rng.choice([1, 2, 2, 3, 6, 20]))),
                scale * rng.randint(1, 3),
                rng.sample(range(k), min(k, rng.choice([0, 0, 1, 3, 30]))),
            )
            for _ in range(2 * count)
        ]
        core = Partitioner(k, memory="512KiB", balance="final", total=count, imbalance=1000)
        yield rng, k, nets, probe(core._engine, nets, [rng.randrange(k) for _ in range(count)])


def cut(nets, parts):
    return sum(cost * (len({*map(parts.__getitem__, pins), *on}) - 1) for pins, cost, on in nets)


def soft_cut(nets, parts):
    """In each part, a net's second pin adds a half and its third a quarter."""
    counts = [Counter([*map(parts.__getitem__, pins), *on * 3]) for pins, _, on in nets]
    shares = [sum((1, 1.5, 1.75)[min(pins, 3) - 1] for pins in own.values()) for own in counts]
    return sum(net[1] * share for net, share in zip(nets, shares, strict=True))


def test_the_cut_falls_and_pin_counts_equal_a_recount(probe):
    kinds = set()
    for rng, _, nets, solver in cases(probe):
        before = cut(nets, solver.parts())
        solver.improve(rng.randint(1, 4), rng.choice([0, 12_000]))
        parts = solver.parts()
        assert cut(nets, parts) < before
        for number, (pins, _, anchors) in enumerate(nets):
            length, is_wide, counts = solver.counts(number)
            stuck = dict.fromkeys(anchors, 0xFF if is_wide else 0x8000)
            assert counts == dict(Counter(parts[pin] for pin in pins)) | stuck
            assert length == len(counts)
            kinds.add(is_wide)
    assert kinds == {0, 1}


@pytest.mark.parametrize(("softness", "measure"), [(0, cut), (2, soft_cut)])
def test_the_best_move_gains_what_a_recount_finds_and_none_gains_more(probe, softness, measure):
    for rng, k, nets, solver in cases(probe):
        parts = solver.parts()
        for vertex in rng.sample(range(len(parts)), 5):
            own = [net for net in nets if vertex in net[0]]
            part, gain = solver.best_move(vertex, softness)
            near = {part}.union(*({*map(parts.__getitem__, pins), *on} for pins, _, on in own))
            far = sorted(set(range(k)) - near)[:1]  # those with none of its nets are all alike
            cuts = {
                to: measure(own, [*parts[:vertex], to, *parts[vertex + 1 :]])
                for to in (parts[vertex], *near, *far)
            }
            assert (
                gain == cuts[parts[vertex]] - cuts[part] == cuts[parts[vertex]] - min(cuts.values())
            )


def test_a_coarser_level_has_the_same_cut(probe):
    for rng, k, nets, solver in cases(probe):
        clusters, coarse = solver.coarser(5)
        assert 1 < max(Counter(clusters).values()) <= 5
        parts = [rng.randrange(k) for _ in clusters]
        assert cut(coarse, parts) == cut(nets, [parts[cluster] for cluster in clusters])
