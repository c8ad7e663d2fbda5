"""Shows that a login works, and that a receiver has reached its gateway."""

import dataclasses
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from hyperweir._client.client import Client
from hyperweir._client.status import NodeStatus, Watcher
from hyperweir._config.sections import DEFAULT_PREFIX
from hyperweir._errors import ServiceError
from hyperweir._mqtt.broker import Broker

_WAIT_S = 90.0  # for services to start and to find each other, on a slow board too
_RELOAD_S = 20.0  # for a gateway to write a snapshot, or to find a broker that was restarted

Stats = dict[str, Any]


@contextmanager
def logged_in(broker: Broker, username: str, password: str) -> Iterator[Broker]:
    """The password lies in a file without a name, so that nothing is left behind."""
    with tempfile.TemporaryFile("w") as file:
        print(password, file=file, flush=True)
        path = f"/proc/self/fd/{file.fileno()}"
        yield dataclasses.replace(broker, username=username, password_file=path)


def connect(login: Broker) -> None:
    """Raises ServiceError, with the cause, unless the broker lets us in."""
    with closing(Client(login, "setup")) as client:
        client.expect(lambda: client.is_subscribed)


def _survey(login: Broker) -> list[NodeStatus]:
    watcher = Watcher(login, DEFAULT_PREFIX, None)
    with closing(watcher.client):
        watcher.survey(2)
    return list(watcher.nodes.values())


def live_stats(login: Broker) -> list[Stats]:
    """Of the gateways that answer now."""
    return [node.stats for node in _survey(login) if node.stats and node.heard_at]


def are_all_gateways_reading(login: Broker) -> bool:
    """Whether each gateway that the broker knows answers, and has its session there in use."""

    def is_reading(node: NodeStatus) -> bool:
        if not (node.stats and node.heard_at):
            return False
        sources = node.stats["sources"].values()
        return all(s["state"] not in ("down", "connecting") for s in sources if s.get("own_broker"))

    nodes = _survey(login)
    return bool(nodes) and all(map(is_reading, nodes))


def has_reloaded(login: Broker, gateway: str) -> bool:
    """False if it needs a restart for its config, or does not answer."""
    deadline = time.monotonic() + _RELOAD_S
    while time.monotonic() < deadline:
        for stats in live_stats(login):
            if stats["node"] == gateway:
                return not stats["reload"]
    return False


def _is_online(stats: Stats, receiver: str) -> bool:
    return bool(stats["receivers"].get(receiver, {}).get("state") == "online")


def is_running(login: Broker, receiver: str) -> bool:
    return any(_is_online(stats, receiver) for stats in live_stats(login))


def await_gateway(login: Broker, shows: Callable[[Stats], object], what: str) -> Stats:
    deadline = time.monotonic() + _WAIT_S
    while time.monotonic() < deadline:
        for stats in filter(shows, live_stats(login)):
            return stats
        time.sleep(0.5)
    raise ServiceError(
        f"{what}. See `hyperweir status` and `journalctl -u 'hyperweir*'`, and run this again"
    )


def await_receiver(login: Broker, name: str) -> None:
    """Until a gateway has checked its store. What else is wrong with the site is only told."""

    def is_checked(stats: Stats) -> bool:
        if not _is_online(stats, name):
            return False
        told = stats["receivers"][name]
        # A board that has come back without its database is not checked until the user acts.
        lacks_one = any(store["is_absent"] for store in told["stores"].values())
        return bool(told["stores"] and (told.get("is_compared", True) or lacks_one))

    stats = await_gateway(login, is_checked, f"the receiver {name} has not reached a gateway")
    print(f"the receiver {name} is connected to the gateway")
    for problem in stats["problems"]:
        print("`hyperweir status` says:", ascii(problem)[1:-1])
