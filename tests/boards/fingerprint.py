"""Run on each CPU: `fingerprint.py OUT [IN ...]`.

Writes every algorithm's snapshot to OUT, and prints digests of the parts that it chose, and
of those chosen next by cores loaded from each IN.
"""

import json
import random
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np

from hyperweir import Partitioner, evaluate, partition

ALGORITHMS = [
    *({"algorithm": name} for name in ("weir", "minmax-l", "minmax-bf", "minmax-mh", "random")),
    *({"algorithm": name} for name in ("minmax", "minmax-n2p")),
    {"algorithm": "weir", "balance": "final", "total": 3000},
    {"algorithm": "minmax-l", "ell": 9, "balance": "spread"},
    {"algorithm": "minmax-mh", "combine": "product", "hashes": 4},
    *({"refine": name} for name in ("ref", "ref-rlx", "ref-rlx-sv")),
    {"refine": "multilevel", "memory": "512KiB"},
    {"refine": "multilevel", "memory": "512KiB", "balance": "final", "total": 2000},
    {"horizon": 900, "capacities": [4, 2, 0, 1.5]},
    {"repeat": "follow", "memory": "1MiB", "churn": 0.05},
    {"repeat": "sticky", "memory": "512KiB"},
]
CROWDED = [  # so that the table is packed
    {"memory": "160KiB", "balance": "final", "total": 5000},
    {"memory": "512KiB", "refine": "multilevel"},
]
FILES = {
    "w.netl": "3 2 11\n4 1 7\n5 1 7 2 9\n6 2 9\n",
    "w.hgr": "2 3 11\n7 1 2\n9 2 3\n4\n5\n6\n",
    "w.patoh": "0 3 2 4 3\n7 0 1\n9 1 2\n4 5 6\n",
    "w.graph": "3 2 11\n4 2 7\n5 1 7 3 9\n6 2 9\n",
    "s.mtx": "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 .5\n3 2 1\n",
    "n.csv": "1,5000000000\n2,5000000000\n3,8\n",
    "s.csv": "from,to\na,x\nb,x\nc,y\n",
    "r.jsonl": '{"nets":["a"],"weight":2}\n7 1\n{"nets":["a",1]}\n',
    "h.hif": json.dumps({"incidences": [{"node": n, "edge": n // 2} for n in range(3)]}),
}


def digest(parts):
    return zlib.crc32(np.asarray(parts, "<i4").tobytes())


def main(out, *others):
    warnings.simplefilter("ignore")  # the tables are small so that they evict
    rng = random.Random(1)
    rows = [[i * 4 + rng.randrange(90) for _ in range(rng.randrange(22))] for i in range(2000)]
    indptr, nets = np.cumsum([0, *map(len, rows)]), np.array([n for row in rows for n in row])
    odd = [["é", -1, 2**64 - 1, "a" * 9, i % 7] for i in range(20)]
    results = {}
    Path(out).mkdir(exist_ok=True)
    for i, options in enumerate(ALGORITHMS):
        for parts in (7, 80, 200, 300):
            own = {"memory": "160KiB", "seed": 2**63 + i, **options}
            if "capacities" in own:
                own["capacities"] = (own["capacities"] * parts)[:parts]
            core, name = Partitioner(parts, **own), f"{i}-{parts}"
            devices = [rng.randrange(90) for _ in rows] if "repeat" in own else None
            chosen = [*core.assign_many(indptr, nets.astype(np.int32), vertices=devices)]
            core.save(Path(out, name))
            cores = [core, *(Partitioner.load(Path(other, name)) for other in others)]
            further = {
                digest(
                    [
                        *c.assign_many(indptr[:300], nets),
                        *(c.assign(row, 2**31 - 1, [2**31 - 1, 3, 0, 1, 1]) for row in odd),
                    ]
                )
                for c in cores
            }
            results[name] = [digest(chosen), *further, zlib.crc32(Path(out, name).read_bytes())]
    for i, options in enumerate(CROWDED):
        for parts in (7, 80, 200, 300):
            core, name = Partitioner(parts, **options), f"crowded-{i}-{parts}"
            scattered = [rng.randrange(40_000) for _ in range(60_000)]
            chosen = core.assign_many(np.arange(0, 60_001, 12), scattered)
            core.save(Path(out, name))
            results[name] = [digest(chosen), zlib.crc32(Path(out, name).read_bytes())]
    for balance in "running", "spread":  # busy nets, which have rows
        core = Partitioner(1000, memory="256KiB", balance=balance)
        busy = [int(3000 ** rng.random()) for _ in range(120_000)]
        results[f"rows-{balance}"] = digest(core.assign_many(np.arange(0, 120_001, 8), busy))
    lines = (" ".join(str(net + 1) for net in row) for row in rows)
    Path(out, "g.netl").write_text("2000 9999\n" + "\n".join(lines) + "\n")
    results["file"] = digest(partition(Path(out, "g.netl"), 9, shuffle=1))
    for name, text in FILES.items():
        Path(out, name).write_text(text)
        results[name] = evaluate(Path(out, name), partition(Path(out, name), 3, balance="final"))
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
