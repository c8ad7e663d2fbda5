"""`hyperweir join`: makes this board a receiver of the site that a token names."""

import getpass
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from hyperweir._config import load_receiver, load_remote
from hyperweir._errors import InputError, LoginRefused, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._schema import build
from hyperweir._setup import configs, first_gateway, proofs, services, system
from hyperweir._setup.configs import GATEWAY, RECEIVER
from hyperweir._setup.token import Token

_MAX_TOKEN_CHARACTERS = 4096


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--host", help="the first board's name or address (default: those in the token)"
    )


def _read_token() -> Token:
    if not sys.stdin.isatty():
        return Token.unpack(sys.stdin.read(_MAX_TOKEN_CHARACTERS))
    try:
        return Token.unpack(getpass.getpass("Paste the token. It will not be shown: "))
    except EOFError:
        raise InputError("no token was given") from None


def _reach(token: Token, hosts: tuple[str, ...]) -> Broker:
    """The first host that has the token's certificate. No other gets to see a password."""
    causes = []
    for host in dict.fromkeys(hosts):
        url = system.tls_url(host, token.port)
        broker = build(Broker, {"url": url, "fingerprint": token.fingerprint})
        try:
            with proofs.logged_in(broker, token.name, token.receiver_password) as login:
                proofs.connect(login)
        except LoginRefused:
            raise ServiceError(
                f"{host} no longer takes this token, so nothing was changed. "
                f"Get another there with `sudo hyperweir invite {token.name}`"
            ) from None
        except ServiceError as error:
            causes.append(f"  {error}")
        else:
            return broker
    remedy = "Check the network and the token, or give the first board's address with --host"
    raise ServiceError(
        "\n".join(["the site cannot be reached, so nothing was changed", *causes, remedy])
    )


def _check_name_is_free(name: str, login: Broker) -> None:
    if not configs.is_untouched(RECEIVER):
        if (own := load_receiver(str(RECEIVER)).get("name")) != name:
            raise ServiceError(f"this board is already the receiver {own}, so nothing was changed")
    elif proofs.is_running(login, name):
        raise ServiceError(
            f"the name {name} is taken by a receiver that is running, so nothing was changed. "
            "Invite this board under another name. If that one has just died, wait a minute"
        )


def _say_which(broker: Broker, name: str) -> None:
    print(f"the site is at {broker.url}")
    if system.is_address(broker.address.host):
        print(
            "warning: that is an address, and not a name. Have your router always give it to the "
            f"first board. If it changes, run `sudo hyperweir invite {name}` there, and join again"
        )


def run(arguments: Namespace) -> None:
    with system.as_only_admin("join"):
        token = _read_token()
        name = configs.check_name(token.name)
        broker = _reach(token, (arguments.host,) if arguments.host else token.hosts)
        configs.refuse_if_foreign(RECEIVER, broker)
        with proofs.logged_in(broker, token.commands_login, token.commands_password) as login:
            _check_name_is_free(name, login)
            text = configs.receiver(name, broker)
            if not configs.is_untouched(RECEIVER):
                text = configs.pointed_at(RECEIVER, broker, name)
            _say_which(broker, name)
            system.write(RECEIVER, text)
            secret = load_remote(str(RECEIVER))[0].broker.password_file
            secret_path = Path(secret or system.CREDENTIALS / "receiver")
            system.write(secret_path, token.receiver_password + "\n", system.SERVICE_USER)
            configs.write_client(broker, token.commands_login, token.commands_password)
            if configs.is_untouched(GATEWAY) and first_gateway.remove_if_unused():
                system.call("systemctl", "disable", "hyperweir")
            services.apply_to_receiver()
            proofs.await_receiver(login, name)
