"""`hyperweir retire`."""

import json
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

from hyperweir._cli.flags import add_broker, config_path, remote_settings
from hyperweir._client.admin import Admin, end_session
from hyperweir._client.status import Watcher
from hyperweir._config import load
from hyperweir._errors import ConfigError, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.topics import (
    check_level,
    node_topic,
    receiver_client_id,
    remote_topic,
    report_topic,
)
from hyperweir._schema import within

_SURVEY_S = 3.0  # for retained messages to arrive
_ANSWER_S = 15.0  # for a gateway to show that it has begun


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a gateway, a receiver or a session")
    parser.add_argument(
        "--into",
        metavar="GATEWAY",
        help="have this gateway read the input that is queued for NAME; else that is dropped",
    )
    add_broker(parser)


def _running(watcher: Watcher) -> dict[str, dict[str, Any]]:
    return {
        name: node.stats
        for name, node in watcher.nodes.items()
        if node.state == "online" and node.stats and not node.stale
    }


def _session_of(name: str, stats: Mapping[str, Any] | None) -> str:
    return str(stats["session"]["id"]) if stats and "session" in stats else f"hyperweir-{name}"


def _retire_receiver(
    admin: Admin, watcher: Watcher, prefix: str, name: str, topics: Mapping[str, bytes]
) -> None:
    for gateway, stats in _running(watcher).items():
        receiver = stats.get("receivers", {}).get(name, {})
        if receiver.get("confirms"):
            raise ServiceError(
                f"gateway {gateway} has {name} in [nodes]: give its parts to others, and reload"
            )
        if receiver.get("state") == "online":
            raise ServiceError(f"receiver {name} is running: stop it first")
    end_session(admin.client.link.broker, receiver_client_id(prefix, name))
    for topic in topics:
        admin.publish(topic, b"", retain=True)
    admin.order("forget-receiver", name)
    print(f"receiver {name} is retired")


def _drain(admin: Admin, watcher: Watcher, session: str, successor: str) -> None:
    if "session" not in _running(watcher).get(successor, {}):
        raise ServiceError(f"no gateway of this release runs under the name {successor!r}")
    admin.order("drain-session", session, successor)
    print(f"waiting until {successor} has read the queue of {session}", flush=True)
    deadline = time.monotonic() + _ANSWER_S
    has_begun = False
    while True:
        watcher.poll(0.2)
        if not (stats := _running(watcher).get(successor)):
            raise ServiceError(f"gateway {successor} has stopped; run this again once it is back")
        if session in stats["session"]["draining"]:
            has_begun = True
        elif has_begun:
            return
        elif time.monotonic() > deadline:
            raise ServiceError(f"gateway {successor} does not answer: check the broker's ACL")


def _end(arguments: Namespace, broker: Broker, session: str) -> None:
    """With the gateway's config at hand, at each of its brokers."""
    logins = {broker: f"{session}-in"}
    with suppress(ConfigError):
        if path := config_path(arguments):
            config = load(path)
            logins |= {login: config.input_client_id(session, login) for login in config.inputs()}
    for login, client_id in logins.items():
        end_session(login, client_id)


def _retire_gateway(
    arguments: Namespace, admin: Admin, watcher: Watcher, prefix: str, name: str
) -> None:
    running = _running(watcher)
    if name in running:
        raise ServiceError(f"gateway {name} is running: stop it first")
    session = _session_of(name, watcher.nodes[name].stats) if name in watcher.nodes else name
    user = next((n for n, stats in running.items() if _session_of(n, stats) == session), None)
    if user and name not in watcher.nodes:
        raise ServiceError(f"gateway {user} is using that session")
    if not user:
        if arguments.into:
            _drain(admin, watcher, session, within("into", check_level, arguments.into))
        else:
            _end(arguments, admin.client.link.broker, session)
        admin.order("forget-session", session)
    for former, node in list(watcher.nodes.items()):
        if former not in running and _session_of(former, node.stats) == session:
            for leaf in ("state", "stats"):
                admin.publish(node_topic(prefix, former, leaf), b"", retain=True)
    print(f"{name} is retired" + ("" if user or arguments.into else "; its queue is dropped"))


def run(arguments: Namespace) -> None:
    broker, prefix, _ = remote_settings(arguments)
    name = within("name", check_level, arguments.name)
    watcher = Watcher(broker, prefix, None)
    with closing(watcher.client):
        watcher.survey(_SURVEY_S)
        admin = Admin(broker, prefix)
        with closing(admin.client):
            its_topics = [report_topic(prefix, name, leaf) for leaf in ("state", "position", "#")]
            topics = admin.retained([remote_topic(prefix, name), *its_topics])
            everything = [node.stats or {} for node in watcher.nodes.values()]
            left = {s for stats in everything for s in stats.get("session", {}).get("left", ())}
            is_receiver = topics or any(name in s.get("receivers", ()) for s in everything)
            if name not in watcher.nodes and f"hyperweir-{name}" in left:
                name = f"hyperweir-{name}"
            if name in left or (
                name in watcher.nodes and not (is_receiver and name in _running(watcher))
            ):
                _retire_gateway(arguments, admin, watcher, prefix, name)
            elif is_receiver:
                _retire_receiver(admin, watcher, prefix, name, topics)
            else:
                raise ServiceError(f"no gateway, receiver or session is named {json.dumps(name)}")
