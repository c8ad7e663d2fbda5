"""Imports paho without the libraries that it loads for proxies, WebSockets and its own TLS.

hyperweir uses none of these through paho, and they take about 8 MiB. Only the daemon does this.
"""

import sys
from importlib import import_module
from types import ModuleType

_UNUSED = ("ssl", "hashlib", "base64", "uuid", "urllib.request", "socks", "dns", "dns.resolver")


class _Deferred(ModuleType):
    """Stands in for a module, which is imported after all if paho ever reaches into it."""

    def __getattr__(self, name: str) -> object:
        if sys.modules.get(self.__name__) is self:
            raise AttributeError(name)
        return getattr(import_module(self.__name__), name)


def import_paho() -> None:
    absent = [name for name in _UNUSED if name not in sys.modules]
    sys.modules.update({name: _Deferred(name) for name in absent})
    try:
        import_module("paho.mqtt.client")
    finally:
        for name in absent:
            del sys.modules[name]
