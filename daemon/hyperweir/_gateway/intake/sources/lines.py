"""Cuts a serial byte stream into whole lines. `7 12 3` looks as valid as `7 12 34`, so a
line counts only if both its start and its end were seen."""

import math
import re
import time
from collections.abc import Callable
from functools import reduce
from operator import xor
from typing import NamedTuple

from hyperweir._gateway.intake.sources import noise

_LINE_END = re.compile(rb"[\r\n]")
# A doubled 0xFF is data; after 0xFF 0x00 comes a byte that arrived damaged.
_MARK = re.compile(rb"\xff(?:(\xff)|\x00(.)|\x00?\Z)", re.DOTALL)
_CHECKED = re.compile(rb"(.*)\*([0-9A-Fa-f]{2})[ \t]*", re.DOTALL)
_NMEA = re.compile(rb"(?:\\([^\\]*)\\)?[$!](.*)", re.DOTALL)  # a tag block, and a sentence


class Fault(NamedTuple):
    """A line that was damaged or cut short."""

    reason: str
    cause: str
    excerpt: bytes


class LineFramer:
    """Gathers bytes into lines, holding at most one unfinished line."""

    def __init__(
        self,
        max_bytes: int,
        checksum: bool,
        parity: bool = False,
        ack: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """With `parity`, the bytes are as the kernel gives them under PARMRK."""
        self.faults: list[Fault] = []  # for the caller to take
        self.unended_since = math.inf  # when the first byte after the last line end came
        self._clock = clock
        self._max_bytes = max_bytes
        self._checksum = checksum
        self._parity = parity
        self._ack = ack
        self._hears_echo = False  # of our own answers, as on RS-485
        self._is_in_banner = False
        self._half_mark = b""
        self._partial = b""
        self._skipping = False  # up to the next line end
        self._first_line_cause = ""

    @property
    def mid_line(self) -> bool:
        return bool(self._partial.strip(b"\0"))

    @property
    def may_answer(self) -> bool:
        """An echo would break into the line under way, or pass for the end of a skipped one."""
        return not (self._hears_echo and (self.mid_line or self._skipping))

    def distrust(self, cause: str) -> None:
        """What comes next may be the end of a line whose start we missed."""
        self._skipping = True
        self._first_line_cause = cause

    def abandon(self, cause: str) -> None:
        """The line in hand will not be completed. Its remainder, if any comes, goes too."""
        if self.mid_line:
            self.faults.append(Fault("fragment", cause, self._partial))
            self._partial = b""
            self._skipping = True

    def time_out(self) -> None:
        """Noise is judged by what follows it, however late that comes."""
        self.drop_noise(b"")
        if not noise.is_all_noise(self._partial, b"{"):
            self.abandon("the line was not finished within line_timeout")

    def end_line(self) -> bytes:
        """The sensor has paused, which is how it ends a line. Gives that line, if it is whole."""
        self.drop_noise(b"")
        return self._frame(b"\n") if self.mid_line or self._skipping else b""

    def drop_noise(self, following: bytes) -> None:
        """Call after a pause. `following` has ended it, and is yet to be fed."""
        if self.mid_line and noise.is_all_noise(self._partial, following):
            self.faults.append(
                Fault("noise", "it is not text, as from a board that boots", self._partial)
            )
            self._partial = b""
            self.unended_since = math.inf

    def feed(self, data: bytes) -> bytes:
        """The lines that `data` completes, each with its line end."""
        if not self._parity:
            return self._frame(data)
        data = self._half_mark + data
        self._half_mark = b""
        lines = []
        at = 0
        for mark in _MARK.finditer(data):
            lines.append(self._frame(data[at : mark.start()] + (mark[1] or b"")))
            at = mark.end()
            if mark[2] and not self._skipping:
                cause = "a byte has the wrong parity; check baud, data_bits and parity"
                self.faults.append(Fault("parity", cause, self._partial))
                self._partial = b""
                self._skipping = True
            elif not (mark[1] or mark[2]):
                self._half_mark = mark[0]
        return b"".join([*lines, self._frame(data[at:])])

    def _note_unended(self, data: bytes) -> None:
        end_at = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        if end_at:
            self.unended_since = math.inf
        if data[end_at:].strip(b" \t\0"):
            self.unended_since = min(self.unended_since, self._clock())

    def _frame(self, data: bytes) -> bytes:
        self._note_unended(data)
        if self._skipping:
            end = _LINE_END.search(data)
            skipped = data[: end.start()] if end else data
            if skipped and self._first_line_cause:
                self.faults.append(Fault("fragment", self._first_line_cause, skipped))
            self._skipping = not end
            self._first_line_cause = ""
            data = data[len(skipped) :]
        end_at = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        lines = b""
        if end_at:
            lines = self._partial + data[:end_at]
            self._partial = b""
        self._partial += data[end_at:]
        if len(self._partial) > self._max_bytes:
            self.faults.append(
                Fault("too_large", "a line is longer than max_record", self._partial)
            )
            self._partial = b""
            self._skipping = True
        has_echo = self._ack and (b"ACK" in lines or b"NAK" in lines)
        if has_echo or self._is_in_banner or noise.may_have_banner(lines):
            each = lines.splitlines(keepends=True)
            lines = b"".join([line for line in each if self._is_the_sensors(line)])
        return self._verified(lines) if self._checksum else lines

    def _is_the_sensors(self, line: bytes) -> bool:
        if not (text := line.strip(b" \r\n\0")):
            return True
        if self._ack and noise.ECHO.fullmatch(text):
            self._hears_echo = True
            return False
        is_banner = noise.is_banner(text, self._is_in_banner)
        if is_banner and not self._is_in_banner:  # all of its lines count as one
            self.faults.append(Fault("noise", "it is the banner of a board that boots", text))
        self._is_in_banner = is_banner
        return not is_banner

    def _verified(self, lines: bytes) -> bytes:
        good = []
        for line in filter(bytes.strip, (line.strip(b"\0") for line in lines.splitlines())):
            text = _sentence_in(line)
            if text is not None:
                good.append(text + b"\n")
            elif _CHECKED.fullmatch(line):
                self.faults.append(Fault("checksum", "the checksum is wrong", line))
            else:
                self.faults.append(Fault("checksum", "the line has no *HH checksum", line))
        return b"".join(good)


def _checked(text: bytes) -> bytes | None:
    """Without its checksum, if that is right."""
    match = _CHECKED.fullmatch(text)
    return match[1] if match and reduce(xor, match[1], 0) == int(match[2], 16) else None


def _sentence_in(line: bytes) -> bytes | None:
    """What the checksum covers, if it is right. NMEA's leaves out a tag block, and `$` or `!`."""
    if nmea := _NMEA.fullmatch(line):
        is_tag_good = nmea[1] is None or _checked(nmea[1]) is not None
        if is_tag_good and (sentence := _checked(nmea[2])) is not None:
            return sentence
    return None if line.startswith(b"$") else _checked(line)
