"""The config of a mosquitto of our own, beside any that the board already has.

Programs on this board reach it over loopback. All others need TLS.
"""

import re
import socket
from itertools import count

from hyperweir._errors import ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._schema import MIB, machine_memory
from hyperweir._setup import access, apparmor, certificate, system

UNIT = "hyperweir-broker"
CONFIG = system.BROKER / "mosquitto.conf"
_FIRST_LOCAL_PORT = 1884
_FIRST_TLS_PORT = 8884
# A queue's payloads may take this share of the board's RAM. The broker needs some 400 bytes more
# for each message, so their number is bounded too.
_QUEUE_SHARE = 16
_MAX_QUEUE_BYTES = 128 * MIB
_QUEUE_BYTES_A_MESSAGE = 256
_LISTENERS = """\
# The broker of hyperweir. After a change: sudo hyperweir setup

listener {local_port} 127.0.0.1

listener {tls_port}
certfile {certificate.PATH}
keyfile {certificate.KEY}

allow_anonymous false
password_file {access.PASSWORDS}
acl_file {access.ACL}
persistence_location /var/lib/{unit}/
"""


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # as mosquitto binds it
        try:
            probe.bind(("", port))
        except OSError:
            return False
    return True


def _port(pattern: str, first: int) -> int:
    if not CONFIG.exists():
        return next(filter(_is_free, count(first)))
    if not (found := re.search(pattern, CONFIG.read_text(), re.MULTILINE)):
        raise ServiceError(f"{CONFIG} no longer has the listeners that `setup` gave it")
    return int(found[1])


def local_port() -> int:
    return _port(r"^listener (\d+) 127\.0\.0\.1", _FIRST_LOCAL_PORT)


def local() -> Broker:
    return Broker(f"mqtt://127.0.0.1:{local_port()}")


def tls_port() -> int:
    return _port(r"^listener (\d+).*\ncertfile", _FIRST_TLS_PORT)


def is_named_by(broker: Broker) -> bool:
    return broker.url == local().url or broker.fingerprint == certificate.fingerprint()


def settings(memory_bytes: int) -> str:
    """The shipped ones, with a bound on the queues that suits a board with this much RAM."""
    _, _, text = (system.SHIPPED / "mosquitto.conf").read_text().partition("\n")
    queue_bytes = min(memory_bytes // _QUEUE_SHARE, _MAX_QUEUE_BYTES)
    bounds = {"bytes": queue_bytes, "messages": queue_bytes // _QUEUE_BYTES_A_MESSAGE}
    return re.sub(r"(?m)^(max_queued_(\w+)) .*", lambda m: f"{m[1]} {bounds[m[2]]}", text)


def upgraded(text: str, memory_bytes: int) -> str:
    """Release 0.5.0 wrote no bound in bytes. Its lines that the user has changed stay."""
    if re.search(r"(?m)^max_queued_bytes ", text):
        return text
    ours = {line.split()[0]: line for line in settings(memory_bytes).splitlines() if line}
    replaced = {
        "max_queued_messages 1000000": ["max_queued_messages"],
        "autosave_interval 30": ["autosave_on_changes", "autosave_interval"],
    }
    lines = []
    for line in text.splitlines():
        lines += [ours[key] for key in replaced[line]] if line in replaced else [line]
    return "\n".join([*lines, ours["max_queued_bytes"], ""])


def prepare() -> bool:
    """Write those of its files that are absent. Returns whether the certificate is new."""
    system.install_broker_programs()
    apparmor.allow_own_broker()
    system.INVITED.mkdir(parents=True, exist_ok=True)
    has_new_certificate = certificate.make_if_absent()
    if CONFIG.exists():
        text = upgraded(CONFIG.read_text(), machine_memory())
    else:
        ports = {"local_port": local_port(), "tls_port": tls_port()}
        text = _LISTENERS.format(unit=UNIT, certificate=certificate, access=access, **ports)
        text += settings(machine_memory())
    system.write(CONFIG, text)
    for path in certificate.KEY, access.PASSWORDS, access.ACL:  # they may come from a backup
        system.give(path, system.BROKER_USER)
    return has_new_certificate
