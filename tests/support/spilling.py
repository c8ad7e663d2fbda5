"""One hypergraph in every format, and limits under which it goes through temporary files."""

import json
import random

import numpy as np
import scipy.sparse

from support import data

TINY = {
    "piles.PILE_RECORDS": 700,
    "piles._MAX_GROUPS": 256,
    "metrics.PILE_RECORDS": 700,
    "scratch.IN_MEMORY_BYTES": 3000,
    "graph.IN_MEMORY_BYTES": 3000,
    "text._CHUNK_BYTES": 5000,
    "job._PIECE_VERTICES": 500,
    "facts._HEAD_VERTICES": 500,
}
GRAPH = data.generate("skewed", 3000)
FORMATS = "netl", "hgr", "mtx", "csv", "hyperedges", "hif", "baskets"


def write(folder, suffix, graph=GRAPH):
    path, rows = folder / f"g.{suffix}", graph.rows()
    matrix = scipy.sparse.csr_matrix((np.ones(len(graph.nets)), graph.nets, graph.indptr))
    pins = [(v, net) for v, row in enumerate(rows) for net in row]
    random.Random(1).shuffle(pins)
    nets = [[v + 1 for v in net] for net in matrix.T.tolil().rows if net]
    lines = {
        "hgr": [f"{len(nets)} {len(rows)} 11"]
        + [" ".join(map(str, [1 + i % 3, *net])) for i, net in enumerate(nets)]
        + [str(1 + v % 4) for v in range(len(rows))],
        "mtx": ["%%MatrixMarket matrix coordinate pattern general"]
        + [f"{len(rows)} {matrix.shape[1]} {len(pins)}"]
        + [f"{v + 1} {net + 1}" for v, net in pins],
        "csv": ["vertex,net", *(f"v{v},n{net}" for v, net in pins)],
        "hyperedges": [" ".join(map(str, net)) for net in nets],
        "hif": [json.dumps({"incidences": [{"node": v, "edge": net} for v, net in pins]})],
        "baskets": [" ".join(map(str, row)) for row in rows],
    }
    if suffix == "netl":
        return data.write_net_list(path, graph)
    path.write_text("\n".join(lines[suffix]) + "\n")
    return path
