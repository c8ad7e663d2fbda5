"""Streaming hypergraph partitioning in fixed memory.

The names in `__all__` are the public interface; every submodule is private. They are
imported on first use, so that the daemon never pays for numpy.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hyperweir._client.finding import Holders, list_names, query, where
    from hyperweir._client.names import Name
    from hyperweir._errors import Incomplete, InputError, OptionError, SnapshotError
    from hyperweir._library.partitioner import Partitioner
    from hyperweir._offline.api import evaluate, partition
    from hyperweir._receiver.receiver import Gap, Receiver, Record

__version__ = "0.6.0"
__all__ = [
    "Gap",
    "Holders",
    "Incomplete",
    "InputError",
    "Name",
    "OptionError",
    "Partitioner",
    "Receiver",
    "Record",
    "SnapshotError",
    "evaluate",
    "list_names",
    "partition",
    "query",
    "where",
]

_HOMES = {
    "_errors": ("Incomplete", "InputError", "OptionError", "SnapshotError"),
    "_offline.api": ("evaluate", "partition"),
    "_library.partitioner": ("Partitioner",),
    "_client.finding": ("Holders", "list_names", "query", "where"),
    "_client.names": ("Name",),
    "_receiver.receiver": ("Gap", "Receiver", "Record"),
}

# Pickles up to release 0.3.0 name the private modules that their classes were in.
for _former in (
    "_partitioner",
    "_receiver.finding",
    "_receiver.position",
    "_receiver.record",
    "_remote",
    "_remote.position",
    "_remote.receiver",
    "_remote.record",
):
    sys.modules[f"{__name__}.{_former}"] = sys.modules[__name__]


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"hyperweir.{module}"), name)
    raise AttributeError(f"module 'hyperweir' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
