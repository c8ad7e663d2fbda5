"""Whose state this is. Cards are cloned and restored, and hosts are renamed."""

import dataclasses
import glob
import json
import re
import zlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from hyperweir._config import Config
from hyperweir._config.sections import HOST_NAME, Node
from hyperweir._gateway.log.disk import Disk

_ORIGIN = "origin"
_ANCHOR = "anchor"
_SESSION = re.compile(r"\S+ (.*)-in(?:-[0-9a-f]{8})?")


def _digests(paths: Iterable[str]) -> list[int]:
    found = []
    for path in paths:
        with suppress(OSError), open(path, "rb") as file:
            found.append(zlib.crc32(file.read(256)))
    return found


def _machine() -> dict[str, list[int]]:
    """Not its machine id: a cloned card keeps that, and a read-only root makes one at each boot."""
    built_in = [
        path.replace("addr_assign_type", "address")
        for path in glob.glob("/sys/class/net/[ew]*/addr_assign_type")
        if _digests([path]) == [zlib.crc32(b"0\n")]
    ]
    return {
        "board": _digests(["/sys/firmware/devicetree/base/serial-number"]),
        "network": _digests(built_in),
    }


class CloneDetector:
    """Compares the state directory with what was noted in it at the last start."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._noted = dict[str, Any]()
        self.change = ""  # why this may be a copy. A wrong guess costs only an epoch
        self.is_copy = False  # surely: a change of owner or a hard link does not count
        with suppress(OSError, ValueError, TypeError), disk.open(_ORIGIN) as file:
            self._noted = dict(json.load(file))
        self._inherited = set(self._noted.get("inherited", ()))
        # No copy can keep a file's inode and the time of its last change.
        self._present = {**_machine(), "files": [disk.identity(_ANCHOR)]}
        for kind, present in self._present.items():
            noted = self._noted.get(kind)
            if noted and present and not any(item in present for item in noted):
                moved = "its files were copied" if kind == "files" else "it is on another machine"
                self.change = self.change or moved
                self.is_copy |= kind != "files" or noted[0] >> 64 != present[0] >> 64  # the inode

    def inherited(self, client_ids: list[str]) -> set[str]:
        """Those that came with a copy. The gateway that it was made from may still use them."""
        if self.is_copy:
            self._inherited.update(client_ids)
        return self._inherited

    def note(self) -> None:
        """Call once a change has been acted on."""
        noted = {**self._present, "inherited": sorted(self._inherited)}
        if noted != self._noted:
            with suppress(OSError), self._disk.replace(_ORIGIN) as file:
                file.write(json.dumps(noted).encode())


def session_of(key: str) -> str:
    """The gateway's client id in a key of the stored subscriptions."""
    match = _SESSION.fullmatch(key)
    return match[1] if match else ""


def sessions_in(keys: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(session_of, keys))))


def keeping_dotted_name(config: Config, own_sessions: Collection[str]) -> Config:
    """A gateway that began under a host name with dots keeps it."""
    if config.node.name == Node.name and f"hyperweir-{HOST_NAME}" in own_sessions:
        return dataclasses.replace(config, node=dataclasses.replace(config.node, name=HOST_NAME))
    return config
