"""Ubuntu confines mosquitto to the files of its own service. Local rules let it use ours too."""

import os
from pathlib import Path

from hyperweir._setup import system

_ENABLED = Path("/sys/module/apparmor/parameters/enabled")
# The package deletes the lines that end like these when it is purged.
RULES = (
    f"{system.BROKER}/* r,  # hyperweir",
    "/var/lib/hyperweir-broker/ r,  # hyperweir",
    "/var/lib/hyperweir-broker/* rwk,  # hyperweir",
)


def allow_own_broker(folder: Path = Path("/etc/apparmor.d")) -> None:
    for name in "mosquitto", "usr.sbin.mosquitto":
        if not (folder / name).exists():
            continue
        local = folder / "local" / name
        local.parent.mkdir(exist_ok=True)
        lines = system.text_of(local).splitlines()
        lines += [rule for rule in RULES if rule not in lines]
        system.write(local, "\n".join([*lines, ""]))
        is_enforced = system.text_of(_ENABLED).startswith("Y")
        if is_enforced and not os.path.lexists(folder / "disable" / name):
            system.call("apparmor_parser", "--replace", folder / name)
