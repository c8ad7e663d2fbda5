"""Keeps other programs off a serial port, and notices those that get at it all the same.

A second reader takes some of the bytes, and what it leaves can look like a valid record.
The kernel refuses a second open to all but root, and does nothing about an earlier one.
"""

import fcntl
import glob
import grp
import math
import os
import struct
import termios
import time
from contextlib import suppress

from hyperweir._patterns import as_glob
from hyperweir_core.base import inotify

_PTY_MAJORS = range(136, 144)
_PTY_MAKER = (os.makedev(5, 2), 0)  # /dev/ptmx
_LOOK_AGAIN_S = 2.0  # closing a descriptor that was inherited gives no event
_EVENT_MASK = struct.Struct("4xI8x")


def ports_matching(pattern: str) -> list[str]:
    """One name for each device. Brackets are a set of characters only if nothing else fits."""
    paths = glob.glob(as_glob(pattern)) or glob.glob(pattern)
    paths = [pattern] if pattern in paths else sorted(paths, reverse=True)
    return sorted({os.path.realpath(path): path for path in paths}.values())


def is_pty(port: str | int) -> bool:
    return os.major(os.stat(port).st_rdev) in _PTY_MAJORS


def holders(path: str) -> list[str]:
    """The other programs that have it open, as far as we may see. A pty's maker is not one."""
    if not (ours := _device(path)):
        return []
    found = []
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError):
            devices = set(map(_device, glob.glob(f"/proc/{pid}/fd/*")))
            is_maker = _PTY_MAKER in devices and is_pty(path)
            if ours in devices and int(pid) != os.getpid() and not is_maker:
                with open(f"/proc/{pid}/comm", errors="replace") as name:
                    found.append(f"{name.read().strip()}, process {pid}")
    return found


def _device(path: str) -> tuple[int, int] | None:
    """What tells it from other devices. Each container numbers its ptys anew."""
    with suppress(OSError):
        # A file elsewhere may be on a server that does not answer.
        if not path.startswith("/proc/") or os.readlink(path).startswith("/dev/"):
            facts = os.stat(path)
            return facts.st_rdev, facts.st_dev if is_pty(path) else 0
    return None


def other_program(path: str) -> str:
    return _first_of(holders(path))


def _first_of(names: list[str]) -> str:
    return f"another program ({names[0]})" if names else "another program"


def why_denied(path: str) -> str:
    """What to do about a port that we may not open."""
    with suppress(OSError, KeyError):
        facts = os.stat(path)
        group = grp.getgrgid(facts.st_gid).gr_name
        if (facts.st_uid, group) == (0, "tty"):
            return (
                "it belongs to root:tty, as when a serial console holds it; turn that off with "
                "raspi-config, or take it out of console= on the kernel's command line, and reboot"
            )
        return f"the daemon's user must be in its group, {group}, which must be allowed to write"
    return "the daemon's user must be in the port's group, usually dialout"


def unlock_ptys(pattern: str) -> None:
    """A pty stays locked after its reader was killed, and only root can undo that."""
    for path in ports_matching(pattern):
        with suppress(OSError):
            if is_pty(path) and not holders(path):
                descriptor = os.open(path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
                try:
                    fcntl.ioctl(descriptor, termios.TIOCNXCL)
                finally:
                    os.close(descriptor)


class Hold:
    """Our hold on an open port. Every read of ours must go through it."""

    def __init__(self, path: str, descriptor: int) -> None:
        self._path = path
        self._descriptor = descriptor
        self._events: int | None = None
        self._was_robbed = False
        with suppress(OSError):  # not every driver has it
            fcntl.ioctl(descriptor, termios.TIOCEXCL)
        with suppress(OSError):  # a user may have only so many watches
            self._events = inotify.watch(path)
        self.clash = ""  # says who else has it open, if anyone has
        self.look_again_at = math.inf
        self._look_for_holders()

    def watched(self) -> list[int]:
        return [] if self._events is None else [self._events]

    def read(self, size: int) -> tuple[bytes, bool]:
        """Also says whether someone else has taken bytes since our last read."""
        self.take_events()
        data = b""
        try:
            data = os.read(self._descriptor, size)
        except BlockingIOError:
            self._note_theft()
        self.take_events(is_our_read=bool(data))
        was_robbed = self._was_robbed
        self._was_robbed = False
        return data, was_robbed

    def take_events(self, is_our_read: bool = False) -> None:
        events = b""
        if self._events is not None:
            with suppress(BlockingIOError):
                events = os.read(self._events, 256 * _EVENT_MASK.size)
        for (mask,) in _EVENT_MASK.iter_unpack(events):
            if mask & inotify.READ and not is_our_read:
                self._note_theft()
            elif mask & inotify.OPENED:
                self.clash = self.clash or other_program(self._path)
            elif mask & inotify.CLOSED:
                self._look_for_holders()
        if time.monotonic() >= self.look_again_at:
            self._look_for_holders()

    def _note_theft(self) -> None:
        self._was_robbed = True
        self.clash = self.clash or other_program(self._path)

    def _look_for_holders(self) -> None:
        """We cannot see every program. So a clash that an event showed lasts until a closing."""
        names = holders(self._path)
        self.clash = _first_of(names) if names else ""
        self.look_again_at = time.monotonic() + _LOOK_AGAIN_S if self.clash else math.inf

    def close(self) -> None:
        with suppress(OSError):
            fcntl.ioctl(self._descriptor, termios.TIOCNXCL)
        if self._events is not None:
            os.close(self._events)
