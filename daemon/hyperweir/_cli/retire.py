"""`hyperweir retire`."""

import json
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

from hyperweir._cli.flags import add_broker, config_path, remote_settings
from hyperweir._cli.terminal import printable
from hyperweir._client.admin import Admin, end_session
from hyperweir._client.status import Watcher
from hyperweir._config import load
from hyperweir._errors import ODD_MESSAGE, ConfigError, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.topics import (
    check_level,
    node_topic,
    receiver_client_id,
    remote_topic,
    report_topic,
)
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stats import own_broker_filters
from hyperweir._protocol.stores import FOLDER, RETIRED, SETS
from hyperweir._schema import within
from hyperweir._setup import access, configs, logins, own_broker, services, system
from hyperweir._setup.token import commands_login

_SURVEY_S = 3.0  # for retained messages to arrive
_ANSWER_S = 15.0  # for a gateway to show that it has begun


class _UnknownName(ServiceError):
    """The site knows nothing under the name that is to be retired."""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a gateway, a receiver, a login or a session")
    parser.add_argument(
        "--into",
        metavar="GATEWAY",
        help="have this gateway read the input that is queued for NAME; else that is dropped",
    )
    parser.add_argument("-y", "--yes", action="store_true", help="do not ask first")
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
    arguments: Namespace,
    admin: Admin,
    watcher: Watcher,
    prefix: str,
    name: str,
    topics: Mapping[str, bytes],
) -> None:
    for gateway, stats in _running(watcher).items():
        receiver = stats.get("receivers", {}).get(name, {})
        if receiver.get("confirms"):
            raise ServiceError(
                f"gateway {gateway} has {name} in [nodes]: give its parts to others, and reload"
            )
        if receiver.get("state") == "online":
            raise ServiceError(f"receiver {name} is running: stop it first")
    _ask_first(arguments, name, _history_of(name, watcher))
    admin.check_permission()
    end_session(admin.client.link.broker, receiver_client_id(prefix, name))
    admin.order("forget-receiver", name)
    # An operator need not be allowed a receiver's position and summary. Those then stay at the
    # broker, and this state makes everyone pass over them.
    state_topic = report_topic(prefix, name, "state")
    admin.publish(state_topic, RETIRED, retain=True)
    with suppress(ServiceError):
        for topic in topics.keys() - {state_topic}:
            admin.publish(topic, b"", retain=True)
        if report_topic(prefix, name, "position") in topics:
            admin.publish(state_topic, b"", retain=True)
    print(f"receiver {name} is retired")


def _held(told: Mapping[str, Any]) -> SeqSet:
    store = told.get("stores", {}).get(FOLDER, {})
    acked, missing, accepted, expired = (SeqSet.unpack(store.get(key, "")) for key in SETS)
    return acked - missing - accepted - expired


def _history_of(name: str, watcher: Watcher) -> str:
    """What retiring a receiver gives up."""
    its = others = SeqSet()
    for node in watcher.nodes.values():
        with suppress(*ODD_MESSAGE):
            for receiver, told in (node.stats or {})["receivers"].items():
                if receiver == name:
                    its |= _held(told)
                else:
                    others |= _held(told)
    if count := (its - others).size:
        return (
            f"up to {count:,} records that no other store has will no longer be found by `query`. "
            "To keep them, first `hyperweir merge` its store into another"
        )
    return ""


def _unconfirmed_of(stats: Mapping[str, Any] | None) -> str:
    """What retiring a gateway gives up."""
    with suppress(*ODD_MESSAGE):
        lags = [told["lag"] or 0 for told in (stats or {})["receivers"].values()]
        if count := max(sum(lags), (stats or {})["backlog"]["records"]):
            return (
                f"{count:,} records were unconfirmed at its last report, and are only on its card"
            )
    return ""


def _ask_first(arguments: Namespace, name: str, *losses: str) -> None:
    for loss in filter(None, losses):
        print(printable(f"retiring {name}: {loss}"), flush=True)
    is_asked = any(losses) and sys.stdin.isatty() and not arguments.yes
    if is_asked and input("Go on? [y/N] ").strip().lower() not in ("y", "yes"):
        raise ServiceError("nothing was changed")


def _drain(
    admin: Admin, watcher: Watcher, session: str, successor: str, filters: list[str]
) -> None:
    if "session" not in _running(watcher).get(successor, {}):
        raise ServiceError(f"no gateway of this release runs under the name {successor!r}")
    token = admin.order("drain-session", session, successor, filters)
    print(f"waiting until {successor} has read the queue of {session}", flush=True)
    deadline = time.monotonic() + _ANSWER_S
    has_begun = False
    while True:
        watcher.poll(0.2)
        admin.client.poll(0)
        if not (stats := _running(watcher).get(successor)):
            raise ServiceError(f"gateway {successor} has stopped; run this again once it is back")
        if reason := stats["session"].get("refused", {}).get(token):
            raise ServiceError(printable(f"nothing was changed, as gateway {successor} {reason}"))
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
    stats = watcher.nodes[name].stats if name in watcher.nodes else None
    dropped = "" if user or arguments.into else "the input that is queued for it will be dropped"
    _ask_first(arguments, name, _unconfirmed_of(stats), dropped)
    admin.check_permission()
    if not user:
        if arguments.into:
            successor = within("into", check_level, arguments.into)
            _drain(admin, watcher, session, successor, own_broker_filters(stats or {}))
        else:
            _end(arguments, admin.client.link.broker, session)
        admin.order("forget-session", session)
    for former, node in list(watcher.nodes.items()):
        if former not in running and _session_of(former, node.stats) == session:
            for leaf in ("state", "stats"):
                admin.publish(node_topic(prefix, former, leaf), b"", retain=True)
    print(f"{name} is retired" + ("" if user or arguments.into else "; its queue is dropped"))


def run(arguments: Namespace) -> None:
    name = within("name", check_level, arguments.name)
    is_invited = configs.is_name(name) and (system.INVITED / name).exists()
    if not is_invited:
        _retire(arguments, name)
        return
    if not (arguments.config or arguments.url):
        arguments.config = str(system.client_config())
    if not own_broker.is_named_by(remote_settings(arguments)[0]):
        _retire(arguments, name)
        print(f"the logins that this board gave to {name} stay, as that is another broker's URL")
        return
    with system.as_only_admin(f"retire {name}"):
        invitation = logins.invitation(name)
        if not isinstance(invitation, str):
            with suppress(_UnknownName):  # it never joined, or an earlier try was cut off
                _retire(arguments, name)
        access.end(name, commands_login(name))
        services.apply_to_broker()
        services.save_sessions()
        if isinstance(invitation, str):
            logins.password_path(name, invitation).unlink(missing_ok=True)
        (system.INVITED / name).unlink()
    print(f"the logins of {name} have ended")


def _retire(arguments: Namespace, name: str) -> None:
    broker, prefix, _ = remote_settings(arguments)
    watcher = Watcher(broker, prefix, None)
    with closing(watcher.client):
        watcher.survey(_SURVEY_S)
        admin = Admin(broker, prefix)
        with closing(admin.client):
            its_topics = [report_topic(prefix, name, leaf) for leaf in ("state", "position", "#")]
            topics = admin.retained([remote_topic(prefix, name), *its_topics])
            everything = [node.stats or {} for node in watcher.nodes.values()]
            left = {s for stats in everything for s in stats.get("session", {}).get("left", ())}
            is_listed = topics and topics.get(report_topic(prefix, name, "state")) != RETIRED
            is_receiver = is_listed or any(name in s.get("receivers", ()) for s in everything)
            if name not in watcher.nodes and f"hyperweir-{name}" in left:
                name = f"hyperweir-{name}"
            if name in left or (
                name in watcher.nodes and not (is_receiver and name in _running(watcher))
            ):
                _retire_gateway(arguments, admin, watcher, prefix, name)
            elif is_receiver:
                _retire_receiver(arguments, admin, watcher, prefix, name, topics)
            else:
                raise _UnknownName(f"no gateway, receiver or session is named {json.dumps(name)}")
