"""Takes hold of a store's folder."""

import fcntl
import os
import re
from contextlib import suppress

from hyperweir._errors import ServiceError

_FSTAB = "/etc/fstab"


def absent_mount(path: str) -> str:
    """The mount point above `path` that /etc/fstab lists, if nothing is mounted there."""
    with suppress(OSError), open(_FSTAB, errors="surrogateescape") as file:
        for fields in map(str.split, file):
            if len(fields) > 2 and fields[0][0] != "#" and fields[1][0] == "/":
                point = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), fields[1])
                point = os.path.realpath(point)
                is_above = os.path.commonpath([point, os.path.realpath(path)]) == point
                is_bound = "bind" in "".join(fields[3:4])  # which does not show as a mount point
                if is_above and not is_bound and not os.path.ismount(point):
                    return point
    return ""


def lock(root: str) -> int:
    """Make the folder if need be. Returns a descriptor that keeps other writers out."""
    if point := absent_mount(root):
        raise ServiceError(f"{root} is on {point}, which is not mounted")
    os.makedirs(root, exist_ok=True)
    descriptor = os.open(root, os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise ServiceError(f"{root} is in use by another receiver: stop that first") from None
    return descriptor
