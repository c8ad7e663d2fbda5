"""Imports and cimports go one way: a module uses only its own room and those listed before it."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CORE, GATEWAY = "hyperweir_core.", "hyperweir._gateway."
# The rooms on one line may not use each other.
LAYERS = [
    [CORE + "base"],
    [CORE + "engine"],
    [CORE + "paper", CORE + "weir"],
    [CORE + "multilevel", CORE + "restream", CORE + "text"],
    [CORE + "devices", CORE + "lines"],
    [CORE + "stream"],
    [CORE + "files"],
    ["hyperweir"],  # the modules directly in the package
    ["hyperweir._library", "hyperweir._mqtt"],
    ["hyperweir._config"],
    ["hyperweir._protocol"],
    [GATEWAY + "memory_plan", "hyperweir._offline", "hyperweir._client", "hyperweir._demo"],
    [GATEWAY + "log", "hyperweir._receiver", "hyperweir._setup"],
    [GATEWAY + "intake"],
    [GATEWAY + "delivery"],
    [GATEWAY + "peers"],
    [GATEWAY + "loop"],
    [GATEWAY + "monitor"],
    ["hyperweir._gateway"],
    ["hyperweir._cli"],
]
RANKS = {room: rank for rank, rooms in enumerate(LAYERS) for room in rooms}
FACADES = {"hyperweir", "hyperweir.__main__", "hyperweir_core"}
IMPORT = re.compile(
    r"^ *(?:from (hyperweir[\w.]*) c?import (\([^)]*\)|.*)|c?import (hyperweir[\w.]*))", re.M
)


def sources():
    found = {}
    for top in (ROOT / "core", ROOT / "daemon"):
        for path in top.rglob("*"):
            if path.suffix in (".py", ".pyx", ".pxd"):
                name = ".".join(path.relative_to(top).with_suffix("").parts)
                name = name.removesuffix(".__init__")
                found[name] = found.get(name, "") + path.read_text()
    return found


def imports(texts):
    graph = {}
    for module in texts.keys() - FACADES:
        used = set()
        for package, names, plain in IMPORT.findall(texts[module]):
            inner = [f"{package}.{name}" for name in re.findall(r"\w+", names)]
            used |= {name if name in texts else package for name in inner} or {plain}
        graph[module] = used - FACADES - {module}
    return graph


def room_of(module):
    return max((room for room in RANKS if f"{module}.".startswith(f"{room}.")), key=len)


def upward(graph):
    def allowed(own, other):
        apart = other.startswith("hyperweir._offline") and own.startswith("hyperweir._gateway")
        return own == other or (RANKS[other] < RANKS[own] and not apart)

    return [
        (module, used)
        for module, uses in graph.items()
        for used in uses
        if not allowed(room_of(module), room_of(used))
    ]


def test_no_import_goes_up_or_in_a_circle():
    graph = imports(sources())
    assert upward(graph) == []
    assert len(list(TopologicalSorter(graph).static_order())) > 50


@pytest.mark.parametrize(
    ("module", "line"),
    [
        (CORE + "base.arena", "from hyperweir_core.engine.loop cimport Engine"),
        (GATEWAY + "log.spool", "    from hyperweir._gateway import loop"),
        ("hyperweir._offline.compare", "import hyperweir._gateway.memory_plan"),
    ],
)
def test_an_import_that_goes_up_is_noticed(module, line):
    texts = sources()
    texts[module] += f"\n{line}\n"
    assert [found for found, _ in upward(imports(texts))] == [module]
