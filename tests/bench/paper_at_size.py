"""The paper's tables on the two large hypergraphs, as a board with 1 GB could run them."""

import multiprocessing
import resource
import time
import warnings

import numpy as np

from bench import geomean, laboratory, publish, show, table
from hyperweir import Partitioner
from hyperweir._library.options import REFINEMENTS
from support import large

CAP_BYTES = 10**9
MEMORY = "800MiB"
PARTS = 32, 256, 2048, 16384
TRIAL_S, LONGEST_S = 4, 100  # a run is left out if its first seconds show that it would take longer
N2P, L5 = "`minmax-n2p`", "`minmax-l`, 5"
RUNS = {
    N2P: {"algorithm": "minmax-n2p"},
    "`minmax`": {"algorithm": "minmax"},
    L5: {"algorithm": "minmax-l"},
    "`minmax-bf`": {"algorithm": "minmax-bf"},
    "`minmax-mh`": {"algorithm": "minmax-mh"},
    "`weir`": {},
    **{f"`{name}`": {"refine": name} for name in REFINEMENTS},
}


def _run(folder, k, options):
    """In a process of its own. The hypergraph is mapped from its file, beside the cap."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
    warnings.simplefilter("ignore")
    indptr, nets = (np.load(folder / f"{name}.npy", "r") for name in ("indptr", "nets"))
    parts = np.zeros(len(indptr) - 1, np.int32)
    if "refine" in options:  # a buffer of 0.15, as far as it leaves the table most of the memory
        options = {**options, "buffer": min(len(nets) * 15 // 100, 4_000_000)}

    def move(vertex, _old, new):
        parts[vertex] = new

    core = Partitioner(k, memory=MEMORY, balance="spread", on_move=move, **options)
    started = time.process_time()
    for first in range(0, len(parts), 20):
        parts[first : first + 20] = core.assign_many(indptr[first : first + 21], nets)
        seconds = time.process_time() - started
        in_all = seconds * len(nets) / max(indptr[min(first + 20, len(parts))], 1)
        if seconds > TRIAL_S and in_all > LONGEST_S:
            return None, in_all
    core.flush()
    return parts, time.process_time() - started


def _claims(found):
    def ratios(name, column):
        pairs = [(found[g, name, k], found[g, N2P, k]) for g in large.NAMES for k in PARTS]
        return [a[column] / b[column] for a, b in pairs if a[column] and b[column]]

    def slowing(name):
        return geomean(found[g, name, PARTS[-1]][1] / found[g, name, 32][1] for g in large.NAMES)

    slower = ratios("`minmax`", 1)
    gains = [1 - ratio for name in REFINEMENTS for ratio in ratios(f"`{name}`", 0)] or [0]
    gaining = sum(gain >= 0.03 for gain in gains)
    rivals = min(slowing(name) for name in (N2P, "`minmax`", "`minmax-bf`"))
    return [
        (
            "`minmax-n2p` is far faster than `minmax`",
            f"{min(slower):,.0f} to {max(slower):,.0f} x",
            "yes" if geomean(slower) > 5 else "no",
        ),
        (
            "Refinement cuts 3 to 20% less",
            f"{min(gains):.0%} to {max(gains):.0%}",
            f"in {gaining} of {len(gains)} runs",
        ),
        (
            "`minmax-l` with 5 scales best with K",
            f"it slows {slowing(L5):.1f} x, and `minmax-n2p` {slowing(N2P):.1f} x",
            "yes" if slowing(L5) < rivals else "no",
        ),
    ]


def at_size():
    found, tables = {}, []
    for name in large.NAMES:
        graph = large.shuffled(large.load(name))
        with laboratory() as lab:
            np.save(lab.directory / "indptr", graph.indptr)
            np.save(lab.directory / "nets", graph.nets)
            for label, k in ((label, k) for label in RUNS for k in PARTS):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    parts, seconds = pool.apply(_run, (lab.directory, k, RUNS[label]))
                found[name, label, k] = None if parts is None else graph.cut(parts), seconds
                print(name, label, k, found[name, label, k], flush=True)

        def cell(cut, seconds):
            return f"{cut / 1e6:.2f} / {seconds:.1f}" if cut else f"- / {seconds:,.0f}"

        rows = [(label, *(cell(*found[name, label, k]) for k in PARTS)) for label in RUNS]
        tables.append(table((f"{name}: cut in millions / seconds", *PARTS), rows))
    claims = table(("the paper's claim", "here", "does it hold?"), _claims(found), 3)
    show(*tables)
    publish("paper.md", "at-size", claims)
