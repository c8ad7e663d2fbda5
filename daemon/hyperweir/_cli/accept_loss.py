"""`hyperweir accept-loss`."""

import time
from argparse import ArgumentParser, Namespace
from contextlib import closing

from hyperweir._cli.flags import add_broker, remote_settings
from hyperweir._cli.terminal import printable
from hyperweir._client.admin import Admin
from hyperweir._client.status import Watcher
from hyperweir._errors import ServiceError
from hyperweir._mqtt.topics import check_level
from hyperweir._schema import within

_TIMEOUT_S = 5.0  # for the gateways' retained stats


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("node", nargs="?", metavar="NAME", help="only at this gateway")
    add_broker(parser)


def _losses(watcher: Watcher) -> dict[tuple[str, str], int]:
    return {
        (gateway, name): receiver["unaccepted"]
        for gateway, node in watcher.nodes.items()
        for name, receiver in (node.stats or {}).get("receivers", {}).items()
        if receiver.get("unaccepted")
    }


def _places(watcher: Watcher, gateway: str, receiver: str) -> str:
    stores = (watcher.nodes[gateway].stats or {})["receivers"][receiver].get("stores", {})
    kinds = [kind for kind, store in stores.items() if store["missing_records"]]
    return f"; they are missing from its {' and its '.join(kinds)}" if kinds else ""


def _has_unconfirmed_lag(watcher: Watcher) -> bool:
    """Of a receiver that is not in [nodes], to which nothing is ever sent again."""
    receivers = ((node.stats or {}).get("receivers", {}) for node in watcher.nodes.values())
    return any(r.get("lag") and not r.get("confirms") for each in receivers for r in each.values())


def run(arguments: Namespace) -> None:
    broker, prefix, _ = remote_settings(arguments)
    gateway = arguments.node and within("node", check_level, arguments.node)
    watcher = Watcher(broker, prefix, gateway)
    with closing(watcher.client):
        watcher.survey(_TIMEOUT_S)
        if not watcher.nodes:
            raise ServiceError(f"no gateway has reported under {prefix}/node/")
        losses = _losses(watcher)
        places = {key: _places(watcher, *key) for key in losses}
        # An order would also accept a loss that turns up just now, and that nobody has seen.
        if losses or _has_unconfirmed_lag(watcher):
            admin = Admin(broker, prefix)
            with closing(admin.client):
                admin.order("accept-loss", gateway=gateway)
        deadline = time.monotonic() + _TIMEOUT_S
        while _losses(watcher) and time.monotonic() < deadline:
            watcher.poll(0.1)
    if left := sorted({name for name, _ in _losses(watcher)}):
        raise ServiceError(printable(f"gateway {left[0]} is down, or is still losing records"))
    for (name, receiver), count in losses.items():
        accepted = f"the loss of {count:,} records for {receiver} is accepted"
        print(printable(f"{name}: {accepted}{places[name, receiver]}"))
    if not losses:
        print("no loss was waiting to be accepted")
