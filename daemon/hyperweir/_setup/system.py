"""The board itself: its files, users, services and packages."""

import fcntl
import logging
import os
import pwd
import re
import secrets
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import hyperweir
from hyperweir._config import DEFAULT_PATH
from hyperweir._errors import ServiceError
from hyperweir._files import read_secret, replacing

ETC = Path(DEFAULT_PATH).parent
CREDENTIALS = ETC / "credentials"
BROKER = ETC / "broker"
INVITED = BROKER / "invited"
SERVICE_USER = "hyperweir"
BROKER_USER = "mosquitto"
SHIPPED = Path(hyperweir.__file__).parent / "_service"
_MOSQUITTO = "/usr/sbin/mosquitto"


@contextmanager
def as_only_admin(command: str) -> Iterator[None]:
    """Two of these commands never run at once."""
    if os.geteuid() != 0:
        raise ServiceError(f"this changes the system, so run `sudo hyperweir {command}`")
    if not CREDENTIALS.is_dir():
        raise ServiceError(
            "the services are not installed: run `make install`, or `hyperweir install-service`"
        )
    os.umask(0o022)
    logging.getLogger("hyperweir._mqtt").setLevel(logging.CRITICAL)  # we name each failure once
    descriptor = os.open(ETC, os.O_RDONLY | os.O_CLOEXEC)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def call(*command: str | Path) -> str:
    """Returns its output. No word of the command may be a secret."""
    environment = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=environment
    )
    if done.returncode:
        raise ServiceError(f"`{' '.join(map(str, command))}` failed:\n{done.stderr.strip()}")
    return done.stdout


def _property(unit: str, name: str) -> str:
    return call("systemctl", "show", "--value", "--property", name, unit).strip()


def is_active(unit: str) -> bool:
    return _property(unit, "ActiveState") in ("active", "reloading")


def is_outdated(unit: str, *paths: Path) -> bool:
    """Whether it is stopped, or one of these files has changed since it started."""
    if not is_active(unit):
        return True
    running_s = time.monotonic() - int(_property(unit, "ExecMainStartTimestampMonotonic")) / 1e6
    return any(path.stat().st_ctime > time.time() - running_s for path in paths)


def restart(unit: str) -> None:
    done = "restarted" if is_active(unit) else "started"
    call("systemctl", "enable", unit)
    call("systemctl", "restart", unit)
    print(f"{done} {unit}")


def text_of(path: Path) -> str:
    return path.read_text() if path.exists() else ""


def give(path: Path, user: str) -> None:
    if path.exists() and path.stat().st_uid != pwd.getpwnam(user).pw_uid:
        shutil.chown(path, user, user)


def write(path: Path, text: str, secret_of: str | None = None) -> None:
    """Only the user `secret_of` may read it. It is whole or absent, whenever the power goes."""
    if path.exists() and path.read_text() == text:
        return
    mask = os.umask(0o077 if secret_of else 0o022)
    try:
        with replacing(path, durable=True, draft=".draft") as file:
            if secret_of:
                user = pwd.getpwnam(secret_of)
                os.fchown(file.fileno(), user.pw_uid, user.pw_gid)
            elif path.exists():
                os.fchown(file.fileno(), path.stat().st_uid, path.stat().st_gid)
            file.write(text.encode())
    finally:
        os.umask(mask)
    print(f"wrote {path}")


def new_password() -> str:
    return secrets.token_hex(16)


def password_in(path: Path, owner: str) -> str:
    """A random one is written there if there is none."""
    if not path.exists():
        write(path, new_password() + "\n", owner)
    give(path, owner)  # an editor may have put a file of root's in its place
    if not (password := read_secret("password_file", str(path))):
        raise ServiceError(f"{path} is empty: put a password on its first line, or delete it")
    return password


def caller() -> pwd.struct_passwd:
    """The user who has run sudo."""
    return pwd.getpwuid(int(os.environ.get("SUDO_UID", os.getuid())))


def client_config() -> Path:
    return Path(caller().pw_dir, ".config/hyperweir/client.toml")


@contextmanager
def as_caller() -> Iterator[None]:
    """So that no link in their home folder leads us to write where they may not."""
    user = caller()
    os.setegid(user.pw_gid)
    os.seteuid(user.pw_uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


def host_name() -> str:
    return os.uname().nodename.partition(".")[0]


def is_address(host: str) -> bool:
    """Whether it is an IP address, and not a name."""
    return bool(re.fullmatch(r"[\d.]+|.*:.*", host))


def tls_url(host: str, port: int) -> str:
    return f"mqtts://[{host}]:{port}" if ":" in host else f"mqtts://{host}:{port}"


def own_addresses() -> list[str]:
    """By which another board may reach this one, with the names first."""
    addresses = sorted(call("hostname", "-I").split(), key=lambda address: ":" in address)
    return [f"{host_name()}.local", os.uname().nodename, *addresses[:4]]


def install_broker_programs() -> None:
    """Debian would start a broker on port 1883, which another program may have. It stays off."""
    unfinished = ETC / ".installing-mosquitto"
    if not os.path.exists(_MOSQUITTO) or unfinished.exists():
        print("installing mosquitto", flush=True)
        unfinished.touch()
        call("systemctl", "mask", "--runtime", "mosquitto")
        _install("mosquitto")
        call("systemctl", "unmask", "--runtime", "mosquitto")
        call("systemctl", "disable", "mosquitto")
        unfinished.unlink()
    if not shutil.which("openssl"):
        print("installing openssl", flush=True)
        _install("openssl")


def _install(package: str) -> None:
    if not shutil.which("apt-get"):
        raise ServiceError(f"install {package}, and run this again")
    call("dpkg", "--configure", "--pending")  # an earlier try may have been cut off
    call("apt-get", "install", "-y", "-o", "DPkg::Lock::Timeout=120", package)
