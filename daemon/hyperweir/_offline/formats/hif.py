"""HIF, the Hypergraph Interchange Format. Only its names and weights are kept in memory."""

from typing import Any

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._library.options import MAX_AMOUNT
from hyperweir._offline.fields import texts_of
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Hypergraph, join
from hyperweir._offline.jsonstream import JsonStream
from hyperweir._offline.scratch import Scratch
from hyperweir._offline.text import Text
from hyperweir._offline.transposing import Transposer
from hyperweir_core.files.names import Names

_STEP = 1 << 18  # incidences


def _weight(item: dict[str, Any]) -> object:
    """XGI puts it among the attributes."""
    attributes = item.get("attrs")
    weight = item.get("weight")
    return attributes.get("weight") if weight is None and isinstance(attributes, dict) else weight


class _Side:
    """The nodes, or the edges."""

    def __init__(self, text: Text, key: str) -> None:
        self.text = text
        self.key = key
        self.names = Names()
        self.listed: list[Ints] = []
        self.incidences = Scratch()  # the 32-bit number of each one's name
        self.weights: dict[int, Any] = {}
        self.has_weight_attributes = False

    @property
    def pins(self) -> int:
        return self.incidences.size // 4

    def numbers_from(self, pin: int) -> Ints:
        return self.incidences.read(4 * pin, min(_STEP, self.pins - pin), np.int32)

    def add(self, section: str, items: list[Any]) -> None:
        ids = [item.get(self.key) if isinstance(item, dict) else None for item in items]
        if set(map(type, ids)) - {int, str}:
            at = [type(one) in (int, str) for one in ids].index(False)
            at += self.pins if section == "incidences" else sum(map(len, self.listed))
            cause = f'{section}[{at}] needs "{self.key}", a string or an integer'
            raise self.text.error(None, cause)
        numbers = np.frombuffer(self.names.number_texts(list(map(str, ids))), np.int32)
        if section == "incidences":
            self.incidences.append(numbers)
        else:
            self.listed.append(numbers)
            pairs = zip(numbers.tolist(), map(_weight, items), strict=True)
            self.weights.update(pair for pair in pairs if pair[1] is not None)
            self.has_weight_attributes |= any(_weight(one) != one.get("weight") for one in items)

    def finish(self) -> tuple[Ints, Ints, Ints | None]:
        """The order of the names, their places in it, and the weights. Listed ones come first."""
        listed = join(self.listed)
        ranks = np.arange(len(listed), len(listed) + len(self.names))
        np.minimum.at(ranks, listed, np.arange(len(listed)))
        order = np.argsort(ranks)
        places = np.argsort(order)
        amounts = self._amounts()
        return order, places, None if amounts is None else amounts[order]

    def _amounts(self) -> Ints | None:
        given = self.weights.values()
        if not all(type(w) in (int, float) and 0 <= w <= MAX_AMOUNT and w == int(w) for w in given):
            cause = f"weights are not all whole numbers from 0 to {MAX_AMOUNT}, so each counts as 1"
            self.text.warn(None, f"the {self.key} {cause}")
            return None
        amounts = np.ones(len(self.names), np.int64)
        amounts[list(self.weights)] = list(given)
        return None if (amounts == 1).all() else amounts


def read(text: Text, layout: Layout) -> Hypergraph:
    text.blank_first_comments()
    stream = JsonStream(text)
    nodes = _Side(text, "node")
    edges = _Side(text, "edge")
    sections = {"nodes": [nodes], "edges": [edges], "incidences": [nodes, edges]}
    has_incidences = False
    if stream.peek() != b"{":
        stream.parse(*stream.values(only_one=True))
    if stream.peek() == b"{":
        for key in stream.keys():  # noqa: SIM118
            if key not in sections:
                stream.parse(*stream.values(only_one=True))
                continue
            if stream.peek() != b"[":
                raise text.error(stream.line, f'"{key}" must be an array')
            for line, run in stream.runs():
                items = stream.parse(line, run)
                has_incidences |= key == "incidences"
                for side in sections[key]:
                    side.add(key, items)
    if not has_incidences:
        raise text.error(1, 'it has no "incidences", so it is not HIF')
    if stream.peek():
        raise text.error(stream.line, "not JSON: more follows the end of the document")
    for side in (nodes, edges):
        if layout.options.unweighted:
            side.weights.clear()
        elif side.has_weight_attributes and not text.quiet:
            use = "load" if side is nodes else "cost"
            told = (
                f"the attrs.weight of each {side.key} is its {use}; turn that off with --unweighted"
            )
            text.tell(told)
    order, vertex_places, weights = nodes.finish()
    _, net_places, costs = edges.finish()
    pins = Transposer(len(edges.names), costs is not None)
    for pin in range(0, nodes.pins, _STEP):
        nets = net_places[edges.numbers_from(pin)]
        pins.add(
            vertex_places[nodes.numbers_from(pin)], nets, None if costs is None else costs[nets]
        )
    names = np.array(texts_of(nodes.names), object)[order].tolist()
    return pins.hypergraph(len(order), len(edges.names), weights, names)
