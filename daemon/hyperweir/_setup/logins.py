"""The logins that the files in /etc/hyperweir ask for. A password that is absent is made anew.

credentials/gateway, receiver   the services of this board
credentials/sensor-SOURCE       the sensors of one source
credentials/ROLE-NAME           a program that was invited; broker/invited/NAME has its role
broker/invited/NAME             the token of a board, with its two passwords
broker/USER@HOST.password       a user who has run `setup`; HOST is only a part of the name
"""

from collections.abc import Iterator
from pathlib import Path

from hyperweir._config import Config, MqttSource
from hyperweir._errors import InputError, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.topics import probe_topic
from hyperweir._setup import access, certificate, configs, own_broker, system
from hyperweir._setup.access import Login
from hyperweir._setup.system import CREDENTIALS, INVITED
from hyperweir._setup.token import Token, commands_login

PROGRAM_ROLES = ("asker", "operator", "sensor", "dashboard")
_ADMIN_ROLES = ("asker", "operator", "sensor")
_ADMIN_SUFFIX = ".password"


def of_service(broker: Broker, role: str, rights: list[str]) -> Iterator[Login]:
    """None, if the user has given the service another way to log in."""
    if broker.username and broker.password_file:
        password = system.password_in(Path(broker.password_file), system.SERVICE_USER)
        yield Login(broker.username, password, [role], rights)


def _own_sources(config: Config) -> list[MqttSource]:
    return config.inputs().get(config.mqtt.broker, [])


def of_gateway(config: Config) -> Iterator[Login]:
    rights = []
    for source in _own_sources(config):
        for topic in source.subscription.topic:
            rights += [f"topic read {topic}", f"topic write {probe_topic(topic)}"]
    return of_service(config.mqtt.broker, "gateway", rights)


def sensor_sources(config: Config) -> list[MqttSource]:
    """Those whose sensors log in under the source's name."""
    sources = _own_sources(config)
    return [s for s in sources if s.name != configs.SEND_SOURCE and configs.is_name(s.name)]


def password_path(name: str, role: str) -> Path:
    return CREDENTIALS / f"{role}-{name}"


def _told(path: Path) -> str:
    return f": give whatever logs in with it the one in {path}"


def of_sensors(source: MqttSource) -> Login:
    """Sensors also use topics beside those that we read. mosquitto.acl has them for some kinds."""
    rights = []
    for topic in source.subscription.topic:
        first_level = topic.partition("/")[0]
        if first_level in ("hyperweir", "+", "#"):
            rights.append(f"topic write {topic}")
        else:
            rights.append(f"topic readwrite {first_level}/#")
    if source.name in configs.PRESETS:
        rights += access.rights_of(source.name, source.name)
    path = password_path(source.name, "sensor")
    return Login(source.name, system.password_in(path, "root"), (), rights, _told(path))


def of_program(name: str, role: str, config: Config) -> Login:
    sources = _own_sources(config) if role == "sensor" else []
    rights = [f"topic write {topic}" for source in sources for topic in source.subscription.topic]
    path = password_path(name, role)
    return Login(name, system.password_in(path, "root"), [role], rights, _told(path))


def of_board(token: Token) -> list[Login]:
    notice = f": {token.name} must join with its new token"
    return [
        Login(token.name, token.receiver_password, ["receiver"], notice=notice),
        Login(token.commands_login, token.commands_password, ["asker"]),
    ]


def new_token(name: str, earlier: Token | None = None) -> Token:
    """For the broker as it is reached now. It has the passwords of an `earlier` one."""
    passwords = earlier[1:3] if earlier else (system.new_password(), system.new_password())
    hosts = tuple(system.own_addresses())
    return Token(name, *passwords, certificate.fingerprint(), own_broker.tls_port(), hosts)


def invitation(name: str) -> Token | str | None:
    """A board's token, or a program's role."""
    text = system.text_of(INVITED / name).strip()
    if not text or text in PROGRAM_ROLES:
        return text or None
    try:
        return Token.unpack(text)
    except InputError:
        raise ServiceError(f"{INVITED / name} is damaged: delete it, and run this again") from None


def invitations() -> dict[str, Token | str]:
    """A board whose token was deleted gets a new one."""
    for name in filter(configs.is_name, access.names()):
        if commands_login(name) in access.names() and not invitation(name):
            system.write(INVITED / name, new_token(name).pack() + "\n", "root")
    names = filter(configs.is_name, sorted(path.name for path in INVITED.iterdir()))
    return {name: found for name in names if (found := invitation(name))}


def admins() -> dict[str, Path]:
    """The users' logins that have a password, each with its file."""
    paths = sorted(system.BROKER.glob(f"*@*{_ADMIN_SUFFIX}"))
    return {path.name.removesuffix(_ADMIN_SUFFIX): path for path in paths}


def of_admin(name: str) -> Login:
    password = system.password_in(system.BROKER / f"{name}{_ADMIN_SUFFIX}", "root")
    return Login(name, password, _ADMIN_ROLES)


def callers_name() -> str:
    """The login that the caller already has, whatever the board is called now."""
    user = system.caller().pw_name
    known = [name for name in [*admins(), *access.names()] if name.startswith(f"{user}@")]
    if (in_use := configs.client_username()) in known:
        return str(in_use)
    return known[0] if known else f"{user}@{system.host_name()}"
