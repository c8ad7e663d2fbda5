"""Whose state this is. Cards are cloned and restored, and hosts are renamed."""

import dataclasses
import glob
import json
import logging
import re
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from hyperweir._config import Config
from hyperweir._config.sections import HOST_NAME, Node
from hyperweir._daemon.state.disk import Disk

log = logging.getLogger(__name__)

_ORIGIN, _ANCHOR = "origin", "anchor"
_SESSION = re.compile(r"\S+ (.*)-in(?:-[0-9a-f]{8})?")


def _digests(paths: Iterable[str]) -> list[int]:
    found = []
    for path in paths:
        with suppress(OSError), open(path, "rb") as file:
            found.append(zlib.crc32(file.read(256)))
    return found


def _machine() -> dict[str, list[int]]:
    """A cloned card keeps its machine id, so the board's own numbers count too."""
    built_in = [
        path.replace("addr_assign_type", "address")
        for path in glob.glob("/sys/class/net/[ew]*/addr_assign_type")
        if _digests([path]) == [zlib.crc32(b"0\n")]
    ]
    return {
        "system": _digests(["/etc/machine-id"]),
        "board": _digests(["/sys/firmware/devicetree/base/serial-number"]),
        "network": _digests(built_in),
    }


class Origin:
    """Compares the state directory with what was noted in it at the last start."""

    def __init__(self, disk: Disk) -> None:
        self._disk, self._noted = disk, dict[str, Any]()
        self.change = ""  # why this may be a copy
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

    def inherited(self, client_ids: list[str]) -> set[str]:
        """Those that came with a copy. The gateway that it was made from may still use them."""
        if self.change:
            self._inherited.update(client_ids)
        return self._inherited

    def note(self) -> None:
        """Call once a change has been acted on."""
        noted = {**self._present, "inherited": sorted(self._inherited)}
        if noted != self._noted:
            with suppress(OSError), self._disk.replace(_ORIGIN) as file:
                file.write(json.dumps(noted).encode())


def keeping_identity(
    config: Config, sessions: Iterable[str], inherited: Callable[[list[str]], set[str]]
) -> Config:
    """The config, going on in the input sessions that this gateway had under an earlier name."""
    used = list(dict.fromkeys(m[1] for key in sessions if (m := _SESSION.fullmatch(key))))
    own = [client_id for client_id in used if client_id not in inherited(used)]
    if config.node.name == Node.name and f"hyperweir-{HOST_NAME}" in own:  # dots and all
        config = dataclasses.replace(config, node=dataclasses.replace(config.node, name=HOST_NAME))
    if not used or config.client_id == (own or used)[-1]:
        return config
    if own and not config.mqtt.output.client_id:
        log.info("the inputs go on in the sessions of %s, which hold their queues", own[-1])
        return dataclasses.replace(config, session_id=own[-1])
    if config.client_id not in used:
        log.warning(
            "what the broker has queued for %s-in is not read. If no other gateway reads it, "
            "set mqtt.client_id to %r",
            *(used[-1], used[-1]),
        )
    return config
