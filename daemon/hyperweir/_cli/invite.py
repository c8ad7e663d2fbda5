"""`hyperweir invite`: gives a board a login, a part and a token, or a program a login."""

import sys
import tomllib
from argparse import ArgumentParser, Namespace
from contextlib import redirect_stdout

from hyperweir._config import Config, blaming, load, parse
from hyperweir._config.sections import check_parts
from hyperweir._errors import OptionError, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._schema import within
from hyperweir._setup import access, configs, hints, logins, own_broker, proofs, services, system
from hyperweir._setup.configs import GATEWAY
from hyperweir._setup.system import INVITED
from hyperweir._setup.token import Token


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="of the new board's receiver, or of the login")
    parser.add_argument(
        "--parts",
        metavar="LIST",
        help="keep a copy of these parts, such as 0-1, and get no new one",
    )
    parser.add_argument(
        "--renew", action="store_true", help="make new passwords, and end the old ones at once"
    )
    parser.add_argument(
        "--role",
        choices=logins.PROGRAM_ROLES,
        help="make a login for a program, with no part and no token",
    )


def _refuse_if_running(token: Token, config: Config) -> None:
    ours = config.mqtt.broker
    with proofs.logged_in(ours, token.commands_login, token.commands_password) as login:
        if proofs.is_running(login, token.name):
            raise ServiceError(
                f"the name {token.name} is taken by a receiver that is running. "
                "To shut that board out, add --renew"
            )


def _invite_board(name: str, earlier: Token | None, config: Config, arguments: Namespace) -> str:
    text = GATEWAY.read_text()
    if name not in dict(config.nodes):
        text = configs.with_receiver(text, name, arguments.parts)
    with blaming(f"nothing was changed, as {GATEWAY} would not be valid"):
        after = parse(tomllib.loads(text))
    token = logins.new_token(name, None if arguments.renew else earlier)
    is_as_it_was = token == earlier and system.is_active(own_broker.UNIT)
    if is_as_it_was and token.commands_login in access.names():
        _refuse_if_running(token, config)
    system.write(INVITED / name, token.pack() + "\n", "root")
    access.provide(logins.of_board(token))
    services.apply_to_broker()
    system.write(GATEWAY, text)

    def expects_it(stats: proofs.Stats) -> object:
        return stats["receivers"].get(name, {}).get("confirms")

    over_tls = Broker(system.tls_url("127.0.0.1", token.port), fingerprint=token.fingerprint)
    with proofs.logged_in(over_tls, token.commands_login, token.commands_password) as login:
        services.apply_to_gateway(login)
        proofs.await_gateway(login, expects_it, f"the gateway does not know of {name}")
    _mention_copies(config, after)
    print(f"\nThe login works. On {name}, run `sudo hyperweir join`, and paste this secret:\n")
    return token.pack()


def _mention_copies(before: Config, after: Config) -> None:
    count = before.partition.options.parts
    for name, remote in before.nodes:
        has_all = len(before.nodes) > 1 and len(remote.part_list()) == count
        if has_all and after.partition.options.parts > count:
            print(f'if {name} is to keep a copy of everything, set {name} = "0-{count}" in [nodes]')


def _invite_program(name: str, role: str, config: Config, renews: bool) -> str:
    path = logins.password_path(name, role)
    system.write(INVITED / name, role + "\n", "root")
    if renews:
        path.unlink(missing_ok=True)
    login = logins.of_program(name, role, config)
    access.provide([login])
    services.apply_to_broker()
    with proofs.logged_in(own_broker.local(), name, login.password) as tried:
        proofs.connect(tried)
    print(f"\nThe login {name} works. {hints.addresses()}\nIts password is in {path}, and is:\n")
    return login.password


def _invite(name: str, arguments: Namespace) -> str:
    """Returns the secret. A name that was invited before stays what it was."""
    if not (own_broker.CONFIG.exists() and configs.is_for(GATEWAY, own_broker.local())):
        raise ServiceError(
            "this is not the first board of a site: run `sudo hyperweir setup` first"
        )
    config = load(str(GATEWAY))
    earlier = logins.invitations().get(name)
    role = earlier if isinstance(earlier, str) else None
    if not earlier and (name in dict(config.nodes) or name in access.names()):
        raise ServiceError(f"the name {name} is taken: choose another")
    if earlier and (arguments.role not in (None, role) or (role and arguments.parts)):
        raise ServiceError(
            f"the name {name} is taken by a {role or 'board'}: choose another, or retire that"
        )
    if role := role or arguments.role:
        return _invite_program(name, role, config, arguments.renew)
    return _invite_board(name, earlier if isinstance(earlier, Token) else None, config, arguments)


def run(arguments: Namespace) -> None:
    name = configs.check_name(arguments.name)
    if arguments.parts and arguments.role:
        raise OptionError("parts", "does not go with --role, as a program gets no part")
    if arguments.parts:
        within("parts", check_parts, arguments.parts)
    with system.as_only_admin(f"invite {name}"), redirect_stdout(sys.stderr):
        secret = _invite(name, arguments)
    print(secret)
