"""HIF, the Hypergraph Interchange Format. Read whole."""

import json
import re
import warnings
from typing import Any

import numpy as np

from hyperweir._arrays import Ints
from hyperweir._offline.graph import Hypergraph, from_pins
from hyperweir._offline.reading import FileOptions
from hyperweir._offline.text import Text
from hyperweir._options import MAX_AMOUNT

_START = re.compile(rb'\s*\{\s*"(incidences|nodes|edges|network-type|metadata)"')


def looks_like(start: bytes) -> bool:
    return bool(_START.match(start))


def _parse(text: Text) -> dict[str, Any]:
    data = b"".join(text)
    try:
        document = json.loads(data.decode())
    except json.JSONDecodeError as error:
        raise text.error(error.lineno, f"not JSON: {error.msg} (column {error.colno})") from None
    except UnicodeDecodeError as error:
        raise text.error(data.count(b"\n", 0, error.start) + 1, "it is not UTF-8") from None
    except (ValueError, RecursionError):
        raise text.error(1, "the JSON is nested too deep, or holds too long a number") from None
    if not isinstance(document, dict) or "incidences" not in document:
        raise text.error(1, 'it has no "incidences", so it is not HIF')
    return document


def _ids(text: Text, document: dict[str, Any], section: str, key: str) -> list[str]:
    items = document.get(section, [])
    if not isinstance(items, list):
        raise text.error(None, f'"{section}" must be an array')
    for i, item in enumerate(items):
        if not isinstance(item, dict) or type(item.get(key)) not in (int, str):
            raise text.error(None, f'{section}[{i}] needs "{key}", a string or an integer')
    return [str(item[key]) for item in items]


def _amounts(text: Text, items: list[Any], key: str, numbers: dict[str, int]) -> Ints | None:
    given = {
        numbers[str(item[key])]: item["weight"] for item in items if item.get("weight") is not None
    }
    if not all(
        type(w) in (int, float) and 0 <= w <= MAX_AMOUNT and w == int(w) for w in given.values()
    ):
        warnings.warn(
            f"{text.name}: the {key} weights are not all whole numbers from 0 to {MAX_AMOUNT}, "
            "so each counts as 1",
            stacklevel=2,
        )
        return None
    amounts = np.ones(len(numbers), np.int64)
    amounts[list(given)] = list(given.values())
    return None if (amounts == 1).all() else amounts


def read(text: Text, _options: FileOptions) -> Hypergraph:
    document, sides = _parse(text), []
    for key in ("node", "edge"):
        pins = _ids(text, document, "incidences", key)
        names = dict.fromkeys([*_ids(text, document, f"{key}s", key), *pins])
        numbers = {name: i for i, name in enumerate(names)}
        amounts = _amounts(text, document.get(f"{key}s", []), key, numbers)
        sides.append((list(names), np.array([numbers[name] for name in pins], np.int64), amounts))
    (nodes, vertices, weights), (edges, nets, costs) = sides
    block = from_pins(len(nodes), vertices, nets, None if costs is None else costs[nets])
    block.weights, block.names = weights, nodes
    return Hypergraph([block], block.total_weight, len(edges))
