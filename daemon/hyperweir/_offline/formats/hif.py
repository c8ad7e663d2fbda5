"""HIF, the Hypergraph Interchange Format. Only its ids and weights are kept in memory."""

import logging
from typing import Any

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._library.options import MAX_AMOUNT
from hyperweir._offline.fields import texts_of
from hyperweir._offline.formats.layout import Layout
from hyperweir._offline.graph import Hypergraph, from_pins, join
from hyperweir._offline.jsonstream import JsonStream
from hyperweir._offline.text import Text
from hyperweir_core.files.names import Names

log = logging.getLogger(__name__)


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
        self.found: dict[str, list[Ints]] = {f"{key}s": [], "incidences": []}
        self.weights: dict[int, Any] = {}
        self.has_weight_attributes = False

    def add(self, section: str, items: list[Any]) -> None:
        ids = [item.get(self.key) if isinstance(item, dict) else None for item in items]
        if set(map(type, ids)) - {int, str}:
            at = [type(one) in (int, str) for one in ids].index(False)
            at += sum(map(len, self.found[section]))
            cause = f'{section}[{at}] needs "{self.key}", a string or an integer'
            raise self.text.error(None, cause)
        numbers = np.frombuffer(self.names.number_texts(list(map(str, ids))), np.int32)
        self.found[section].append(numbers)
        if section != "incidences":
            pairs = zip(numbers.tolist(), map(_weight, items), strict=True)
            self.weights.update(pair for pair in pairs if pair[1] is not None)
            self.has_weight_attributes |= any(_weight(one) != one.get("weight") for one in items)

    def finish(self) -> tuple[Ints, Ints, Ints | None]:
        """The order of the names, the pins and the weights. Those that are listed come first."""
        listed = join(self.found[f"{self.key}s"])
        ranks = np.arange(len(listed), len(listed) + len(self.names))
        np.minimum.at(ranks, listed, np.arange(len(listed)))
        order = np.argsort(ranks)
        places = np.argsort(order)
        amounts = self._amounts()
        pins = places[join(self.found["incidences"])]
        return order, pins, None if amounts is None else amounts[order]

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
                for side in sections[key]:
                    side.add(key, items)
    if not nodes.found["incidences"]:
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
            log.info("%s: %s", text.name, told)
    (order, vertices, weights) = nodes.finish()
    (_, nets, costs) = edges.finish()
    block = from_pins(len(order), vertices, nets, None if costs is None else costs[nets])
    block.weights = weights
    block.names = np.array(texts_of(nodes.names), object)[order].tolist()
    return Hypergraph([block], block.total_weight, len(edges.names))
