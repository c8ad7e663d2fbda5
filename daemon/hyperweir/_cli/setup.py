"""`hyperweir setup`: makes this a site's first board, with a broker, a gateway and a receiver."""

import tomllib
from argparse import ArgumentParser, Namespace

from hyperweir._config import Config, load, load_remote, parse
from hyperweir._errors import OptionError, ServiceError
from hyperweir._files import read_secret
from hyperweir._mqtt.broker import Broker
from hyperweir._schema import build
from hyperweir._setup import (
    access,
    configs,
    first_gateway,
    hints,
    logins,
    own_broker,
    proofs,
    services,
    system,
)
from hyperweir._setup.access import Login
from hyperweir._setup.configs import GATEWAY, RECEIVER
from hyperweir._setup.system import CREDENTIALS, SERVICE_USER

_SOURCE_KEYS = ("url", "username", "password_file", "ca_file")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--preset",
        choices=sorted(configs.PRESETS),
        metavar="NAME",
        help="the kind of sensor, as `hyperweir preset` lists them (default: ready-made records)",
    )
    parser.add_argument("--name", help="of this board's receiver (default: the host name)")
    parser.add_argument(
        "--source-url", metavar="URL", help="the broker that your sensors already publish to"
    )
    parser.add_argument("--source-username", metavar="NAME", help="log in there with this name")
    parser.add_argument(
        "--source-password-file", metavar="F", help="and with the first line of this file"
    )
    parser.add_argument(
        "--source-ca-file", metavar="F", help="the CA to trust there instead of the system's"
    )


def _source_login(arguments: Namespace) -> dict[str, str]:
    """The keys for the sensors' own broker, once it has let us in. Empty if there is none."""
    given = {key: value for key in _SOURCE_KEYS if (value := getattr(arguments, f"source_{key}"))}
    if not given:
        return {}
    try:
        if "url" not in given:
            raise OptionError("url", "is required with the other flags of the source")
        proofs.connect(build(Broker, given))
    except OptionError as error:
        raise OptionError(f"source_{error.key}", error.cause) from None
    except ServiceError as error:
        raise ServiceError(f"{error}; nothing was changed") from None
    copies = {"password_file": "credentials/source", "ca_file": "credentials/source-ca.crt"}
    return {key: copies.get(key, value) for key, value in given.items()}


def _copy_source_files(arguments: Namespace) -> None:
    if password := read_secret("source_password_file", arguments.source_password_file):
        system.write(CREDENTIALS / "source", password + "\n", SERVICE_USER)
    if arguments.source_ca_file:
        with open(arguments.source_ca_file) as file:
            system.write(CREDENTIALS / "source-ca.crt", file.read(), SERVICE_USER)


def _first_gateway_config(arguments: Namespace, name: str, ours: Broker) -> str:
    text = configs.gateway(name, ours.url, arguments.preset, _source_login(arguments))
    if name in (configs.GATEWAY_NAME, *(s.name for s in parse(tomllib.loads(text)).source)):
        raise OptionError("name", f"{name!r} is taken by the gateway or by a source")
    if not first_gateway.remove_if_unused():
        raise ServiceError(
            "this board's gateway is in use, so nothing was changed. To start afresh, "
            f"stop it, and move {first_gateway.STATE} away"
        )
    return text


def _write_configs(arguments: Namespace, ours: Broker) -> bool:
    """Everything is checked before the first change. Returns whether the certificate is new."""
    for path in (GATEWAY, RECEIVER):
        configs.refuse_if_foreign(path, ours)
    is_new = configs.is_untouched(GATEWAY), configs.is_untouched(RECEIVER)
    name = configs.check_name(arguments.name or system.host_name()) if any(is_new) else ""
    text = _first_gateway_config(arguments, name, ours) if is_new[0] else ""
    has_new_certificate = own_broker.prepare()
    if is_new[1]:
        system.write(RECEIVER, configs.receiver(name, ours))
    if text:
        _copy_source_files(arguments)
        system.write(GATEWAY, text)
    keys = ["preset", "name", *(f"source_{key}" for key in _SOURCE_KEYS)]
    if not text and (given := [key for key in keys if getattr(arguments, key)]):
        flags = " and ".join("--" + key.replace("_", "-") for key in given)
        print(f"kept {GATEWAY}, which counts in place of {flags}")
    return has_new_certificate


def _all_logins(config: Config, receiver: Broker, caller: Login) -> list[Login]:
    found = [*logins.of_gateway(config), *logins.of_service(receiver, "receiver", []), caller]
    found += map(logins.of_admin, logins.admins())
    found += map(logins.of_sensors, logins.sensor_sources(config))
    for name, invitation in logins.invitations().items():
        if isinstance(invitation, str):
            found.append(logins.of_program(name, invitation, config))
        else:
            found += logins.of_board(invitation)
    return found


def run(arguments: Namespace) -> None:
    with system.as_only_admin("setup"):
        ours = own_broker.local()
        had_broker = own_broker.CONFIG.exists()
        has_new_certificate = _write_configs(arguments, ours)
        config = load(str(GATEWAY), open_files=False)
        receiver = load_remote(str(RECEIVER))[0].broker
        caller = logins.of_admin(logins.callers_name())
        access.provide(_all_logins(config, receiver, caller))
        configs.write_client(ours, caller.name, caller.password)
        services.apply_to_broker()
        with proofs.logged_in(ours, caller.name, caller.password) as asker:
            services.apply_to_gateway(asker)
            services.apply_to_receiver()
            proofs.await_receiver(asker, str(receiver.username))
        services.save_sessions()
        for hint in hints.after_setup(config, has_new_certificate and had_broker):
            print(f"\n{hint}")
