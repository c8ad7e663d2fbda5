"""The file formats. docs/files.md describes each, and guess.py finds a file's."""

from collections.abc import Callable

from hyperweir._errors import OptionError
from hyperweir._files import Path
from hyperweir._offline.formats import by_net, by_vertex, edges, hif, lists, records
from hyperweir._offline.formats.guess import decide
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Hypergraph
from hyperweir._offline.reading import FileOptions
from hyperweir._offline.reordering import by_id
from hyperweir._offline.text import Text

_READERS: dict[str, Callable[[Text, Layout], Hypergraph]] = {
    "netl": by_vertex.read_net_list,
    "metis": by_vertex.read_metis,
    "hmetis": by_net.read_hmetis,
    "patoh": by_net.read_patoh,
    "mtx": by_net.read_matrix_market,
    "hif": hif.read,
    "edges": edges.read,
    "hyperedges": lists.read_hyperedges,
    "baskets": lists.read_baskets,
    "records": records.read,
}
_OWNERS = {
    **dict.fromkeys(("undirected", "header", "columns"), ("edges",)),
    "column_net": ("metis",),
    "unweighted": ("hif", "edges", "mtx"),
    "cost": ("edges", "mtx"),
    "by_id": ("edges", "hyperedges", "hif"),
    "graph": ("edges", "mtx", "metis"),
    "separator": ("hyperedges", "baskets", "edges"),
}


def read(path: Path, options: FileOptions, quiet: bool = False) -> Hypergraph:
    text = Text(path)
    text.quiet = quiet
    return read_text(text, options)


def read_text(text: Text, options: FileOptions) -> Hypergraph:
    if options.cost and (options.unweighted or not options.graph):
        raise OptionError("cost", "is of an edge, so it needs --graph and no --unweighted")
    layout = decide(text, options)
    for key, owners in _OWNERS.items():
        if getattr(options, key) and layout.format not in owners:
            owner = " or ".join(owners)
            raise OptionError(key, f"is for the format {owner}, and this file is {layout.format}")
    if options.graph and options.column_net:
        raise OptionError("graph", "makes each edge a net, so it does not go with --column-net")
    graph = _READERS[layout.format](text, layout)
    return by_id(graph, text) if options.by_id else graph
