"""Makes the running services agree with their files. Only what has changed is restarted."""

from contextlib import suppress
from pathlib import Path

from hyperweir._config import load, load_remote
from hyperweir._errors import OptionError, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._setup import access, certificate, logins, own_broker, proofs, system
from hyperweir._setup.configs import GATEWAY, RECEIVER

_GATEWAY = "hyperweir"
_RECEIVER = "hyperweir-receiver"


def _login_in(config: Path) -> Broker:
    return load_remote(str(config))[0].broker


def _password_files(config: Path) -> list[Path]:
    path = _login_in(config).password_file
    return [Path(path)] if path else []


def _gateways_are_reading() -> bool:
    """False also if no login that we have can tell."""
    ours = own_broker.local()
    users = [Broker(ours.url, name, str(path)) for name, path in logins.admins().items()]
    for login in [*users, _login_in(RECEIVER)]:
        with suppress(ServiceError, OptionError):
            return proofs.are_all_gateways_reading(login)
    return False


def apply_to_broker() -> None:
    """A reload keeps every connection, and so costs no message at QoS 0.

    But mosquitto 2.0 then drops what comes for a session that is away, if it has not seen that
    session's present password. So it is reloaded only while the gateways are connected.
    """
    unit = own_broker.UNIT
    read_once = own_broker.CONFIG, certificate.PATH, *_password_files(GATEWAY)
    if system.is_outdated(unit, *read_once):
        system.restart(unit)
    elif system.is_outdated(unit, access.PASSWORDS, access.ACL):
        if _gateways_are_reading():
            system.call("systemctl", "reload", unit)
        else:
            system.restart(unit)


def apply_to_gateway(asker: Broker) -> None:
    """A gateway misses serial lines while it restarts, so a reload is tried first."""
    if not system.is_active(_GATEWAY):
        system.restart(_GATEWAY)
    elif system.is_outdated(_GATEWAY, GATEWAY):
        system.call("systemctl", "reload", _GATEWAY)
        if not proofs.has_reloaded(asker, load(str(GATEWAY)).node.name):
            system.restart(_GATEWAY)


def apply_to_receiver() -> None:
    if system.is_outdated(_RECEIVER, RECEIVER, *_password_files(RECEIVER)):
        system.restart(_RECEIVER)


def save_sessions() -> None:
    """The broker seldom saves by itself, and a power cut must not take the gateway's session."""
    system.call("systemctl", "kill", "--signal=USR1", own_broker.UNIT)
