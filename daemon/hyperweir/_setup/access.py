"""mosquitto's file of passwords and its ACL. Lines that the user has added to them stay."""

import hashlib
import os
import re
from base64 import b64decode, b64encode
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from hyperweir._setup import system

PASSWORDS = system.BROKER / "passwords"
ACL = system.BROKER / "acl"
_HASH_ROUNDS = 101  # as mosquitto_passwd has them; our passwords are too long to be guessed
_OWN_LINES = re.compile(r"(?m)^[ \t]*((user|topic) .*)?\n")
_NAMED_ROLES = ("gateway", "receiver")  # whose topics hold the login's name


class Login(NamedTuple):
    """A login as the files in /etc/hyperweir ask for it."""

    name: str
    password: str
    roles: Sequence[str] = ()  # granted once; the user may then take rights away
    rights: Sequence[str] = ()  # that follow from the gateway's sources, and are always granted
    notice: str = ""  # what the user must do once it has a new password


def rights_of(name: str, *roles: str) -> list[str]:
    """The lines that mosquitto.acl has for these roles, for a login of this name."""
    template = (system.SHIPPED / "mosquitto.acl").read_text()
    lines = []
    for role in roles:
        _, _, rest = template.partition(f"\nuser {role}\n")
        block, _, _ = rest.partition("\n\n")
        if role in _NAMED_ROLES:
            block = re.sub(rf"\b{role}\b", name, block)
        lines += block.splitlines()
    return lines


def _hashed(password: str, salt: bytes) -> str:
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return f"$7${_HASH_ROUNDS}${b64encode(salt).decode()}${b64encode(digest).decode()}"


def _is_hash_of(entry: str, password: str) -> bool:
    with suppress(ValueError, IndexError):
        return entry == _hashed(password, b64decode(entry.split("$")[3]))
    return False


def _hashes() -> dict[str, str]:
    lines = system.text_of(PASSWORDS).splitlines()
    return {name: entry for name, _, entry in (line.partition(":") for line in lines)}


def _write(hashes: dict[str, str], acl: str) -> None:
    system.write(ACL, acl, system.BROKER_USER)
    lines = (f"{name}:{entry}" if entry else name for name, entry in hashes.items())
    system.write(PASSWORDS, "\n".join([*lines, ""]), system.BROKER_USER)


def names() -> list[str]:
    return list(_hashes())


def _blocks_of(name: str) -> re.Pattern[str]:
    """A block reaches up to the next line that names a user."""
    return re.compile(rf"(?m)^user {re.escape(name)}\n(?:(?!user ).*\n)*")


def provide(logins: Iterable[Login]) -> None:
    """Each gets its password, which is then the only one that works, and the rights it lacks."""
    hashes = _hashes()
    acl = system.text_of(ACL).rstrip("\n") + "\n"
    notices = []
    for login in logins:
        granted = "".join(_blocks_of(login.name).findall(acl)).splitlines()
        wanted = [*([] if granted else rights_of(login.name, *login.roles)), *login.rights]
        if lacking := [right for right in dict.fromkeys(wanted) if right not in granted]:
            acl += "\n".join(["", f"user {login.name}", *lacking, ""])
        if not _is_hash_of(hashes.get(login.name, ""), login.password):
            if login.name in hashes:
                notices.append(f"the login {login.name} has a new password{login.notice}")
            hashes[login.name] = _hashed(login.password, os.urandom(12))
    _write(hashes, acl)
    for notice in notices:
        print(notice)


def end(*ended: str) -> None:
    hashes = {name: entry for name, entry in _hashes().items() if name not in ended}
    acl = system.text_of(ACL).rstrip("\n") + "\n"
    for name in ended:  # comments stay, and so do patterns, which are for all users
        acl = _blocks_of(name).sub(lambda block: _OWN_LINES.sub("", block[0]), acl)
    _write(hashes, acl)
