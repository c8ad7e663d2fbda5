"""A thread that keeps one serial port open and read.

The kernel holds 4 KiB, a third of a second at 115200 baud, so this thread never waits for
the disk or the network. Whole lines go into a bounded queue; what does not fit is counted.
"""

import errno
import logging
import math
import os
import select
import termios
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import closing, suppress

import serial

from hyperweir._config import SerialSource
from hyperweir._gateway.intake.rejects import EXCERPT_BYTES
from hyperweir._gateway.intake.sources.lines import Fault, LineFramer
from hyperweir._gateway.intake.sources.sharing import (
    Hold,
    is_pty,
    other_program,
    ports_matching,
    why_denied,
)
from hyperweir._gateway.memory_plan import SERIAL_QUEUE_BYTES
from hyperweir._mqtt.link import Clock
from hyperweir._mqtt.network import wait

log = logging.getLogger(__name__)

_INPUT_FLAGS = 0  # places in what `tcgetattr` gives
_CONTROL_FLAGS = 2
_KERNEL_BYTES = 4096  # all that a tty buffers
_SILENCE_S = 0.2  # after opening, this much shows that no line is under way
_MAX_SILENCE_S = 5.0  # as much as is waited for, where a pause ends a line
_REOPEN_S = 0.5  # between tries; a device that was plugged in is soon read
_FLOW_CONTROLLED_WAIT_S = 5.0  # for room in the queue, while the sender can be held back
_CHECK_SETTINGS_S = 2.0  # at a wrong baud rate, no byte may come to wake us
_PAUSE_S = 0.1  # longer than a USB adapter holds bytes back
_YIELD_S = 0.02  # for another reader to show itself
_MAX_REPLY_BYTES = 1 << 16  # that wait for a device that does not read them
_MAX_FAULTS = 64  # that wait to be reported, so that noise cannot fill our memory


class _Serial(serial.Serial):
    """pyserial's port, except that opening it keeps the waiting input."""

    has_parity = False  # even on a pty, which refuses pyserial's `parity`

    def _reset_input_buffer(self) -> None:
        """Opening would flush unseen; what was waiting shows whether a line is under way."""

    def adjust(self) -> None:
        """Make the settings that pyserial does not offer."""
        settings = termios.tcgetattr(self.fileno())
        # With HUPCL, closing drops DTR, so that the next opening resets an Arduino.
        settings[_CONTROL_FLAGS] &= ~termios.HUPCL
        if self.has_parity:
            settings[_INPUT_FLAGS] |= termios.INPCK | termios.PARMRK
            settings[_INPUT_FLAGS] &= ~termios.IGNPAR
        termios.tcsetattr(self.fileno(), termios.TCSANOW, settings)
        self._settings = termios.tcgetattr(self.fileno())

    def set_back(self) -> bool:
        """Undo what another program has changed, such as the baud rate. True if there was any."""
        if termios.tcgetattr(self.fileno()) == self._settings:
            return False
        self.baudrate = self.baudrate  # pyserial then makes all of its settings again
        self.adjust()
        return True


def _waiting_bytes(descriptor: int, hold: Hold) -> bytes:
    data = b""
    while len(data) < SERIAL_QUEUE_BYTES and wait([(descriptor, select.POLLIN)], 0):
        more, was_robbed = hold.read(_KERNEL_BYTES)
        if was_robbed or not more:
            break
        data += more
    return data


class PortReader(threading.Thread):
    """Reads one port on a thread of its own, into a bounded queue."""

    def __init__(
        self, source: SerialSource, max_line_bytes: int, clock: Clock, wake: Callable[[], None]
    ) -> None:
        super().__init__(name=f"serial {source.name}", daemon=True)
        self.state = "opening"
        self.error = ""
        self.path = ""  # of the port that was tried last
        self._hold: Hold | None = None
        self.unended_since = math.inf  # as in `LineFramer`
        self.dropped_lines = self.dropped_bytes = 0
        self.failure: BaseException | None = None
        self._source = source.name
        self._port = source.port
        self._silence_s = source.reading.silence or math.inf
        self._max_line_bytes = max_line_bytes
        self._clock = clock
        self._wake = wake
        self._reopened = False  # for silence, and nothing has come since
        self._changed = threading.Condition()  # guards the next five
        self._lines = bytearray()
        self._faults: deque[Fault] = deque()
        self._unlisted: Counter[str] = Counter()  # faults past the queue's length, by reason
        self._replies = bytearray()
        self._overflowing = False
        self._stopping = self._closing = False
        self._has_read_all = threading.Event()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)

    def take(self) -> tuple[bytes, list[Fault], Counter[str]]:
        with self._changed:
            taken = bytes(self._lines), list(self._faults), self._unlisted
            self._lines = bytearray()
            self._unlisted = Counter()
            self._overflowing = False
            self._faults.clear()
            self._changed.notify()
        return taken

    @property
    def has_input(self) -> bool:
        return bool(self._lines or self._faults)

    @property
    def clash(self) -> str:
        """Who else has the port open; else empty."""
        hold = self._hold
        return hold.clash if hold and self.state == "up" else ""

    def reply(self, data: bytes) -> None:
        """A reply that does not fit is dropped: the sensor then sends its line again."""
        with self._changed:
            if len(self._replies) < _MAX_REPLY_BYTES:
                self._replies += data
        os.eventfd_write(self._bell, 1)

    def stop(self) -> None:
        """Read what the kernel holds, and then no more. Replies still go out until `close`."""
        with self._changed:
            self._stopping = True
            self._changed.notify()
        os.eventfd_write(self._bell, 1)
        if self.state == "up":
            self._has_read_all.wait(1)

    def close(self) -> None:
        self.stop()
        self._closing = True
        os.eventfd_write(self._bell, 1)
        self.join(2)
        if not self.is_alive():
            os.close(self._bell)

    def run(self) -> None:
        try:
            while not self._stopping:
                self._serve_once()
        except BaseException as error:  # the main loop raises it again
            self.failure = error
            self._wake()

    def _serve_once(self) -> None:
        port = self._port
        has_parity = port.parity != "none"
        framer = LineFramer(self._max_line_bytes, port.checksum, has_parity, port.ack, self._clock)
        self.unended_since = math.inf
        try:
            with self._open() as device, closing(Hold(self.path, device.fileno())) as hold:
                self._hold = hold
                self._read(device, hold, framer)
        except (OSError, termios.error, ValueError) as error:
            framer.abandon("the port went away in the middle of the line")
            self._hand_over(b"", framer, 0)
            self._report(error)
            self._sleep([], _REOPEN_S)

    def _open(self) -> _Serial:
        # The name is looked up each time: after a replug it may lead to another device.
        pattern = self._port.port
        paths = ports_matching(pattern) or [pattern]
        for path in paths[:-1]:
            with suppress(OSError, termios.error):
                return self._open_path(path)
        return self._open_path(paths[-1])

    def _open_path(self, path: str) -> _Serial:
        self.path = path
        port = self._port
        framing = port.baud, port.data_bits, port.parity[0].upper(), port.stop_bits
        try:
            device = _Serial(path, *framing, timeout=0, rtscts=port.rtscts, exclusive=True)
        except termios.error:
            if not is_pty(path):
                raise
            # A pty has no frames, and may refuse all but 8N1.
            device = _Serial(path, port.baud, timeout=0, rtscts=port.rtscts, exclusive=True)
        device.has_parity = port.parity != "none"
        try:
            device.adjust()
        except termios.error:
            device.close()
            raise
        return device

    def _report(self, error: BaseException) -> None:
        number = getattr(error, "errno", None)
        state = "missing" if number == errno.ENOENT else "down"
        cause = os.strerror(number) if number else str(error)
        if number in (errno.EBUSY, errno.EAGAIN):
            state = "busy"
            cause = f"{other_program(self.path)} has it open"
        elif number == errno.EACCES:
            cause += f"; {why_denied(self.path)}"
        if cause != self.error:
            log.warning("%s: %s is %s: %s; retrying", self._source, self._port.port, state, cause)
        self.state = state
        self.error = cause
        self._wake()

    def _sleep(self, watched: list[tuple[int, int]], timeout_s: float) -> int:
        """The poll events of the first descriptor in `watched`."""
        events = dict(wait([(self._bell, select.POLLIN), *watched], timeout_s))
        if events.get(self._bell):
            os.eventfd_read(self._bell)
        return events.get(watched[0][0], 0) if watched else 0

    def _read(self, device: _Serial, hold: Hold, framer: LineFramer) -> None:
        descriptor = device.fileno()
        self._find_line_start(descriptor, hold, framer)
        self.state = "up"
        self.error = ""
        if not self._reopened:
            log.info("%s: reading %s", self._source, self.path)
        self._wake()
        # A sender that can be held back may wait for room; any other overruns the kernel.
        wait_for_room_s = _KERNEL_BYTES * 10 / self._port.baud / 2
        if self._port.rtscts or is_pty(descriptor):
            wait_for_room_s = _FLOW_CONTROLLED_WAIT_S
        heard_at = time.monotonic()
        times_out_at = heard_at + self._port.line_timeout
        while not self._closing:
            reading = not self._has_read_all.is_set()
            if reading and self._stopping:
                lines = framer.feed(_waiting_bytes(descriptor, hold))
                framer.abandon("the gateway stopped in the middle of the line")
                self._hand_over(lines, framer, 0)
                self._has_read_all.set()
                times_out_at = math.inf
                continue
            may_answer = bool(self._replies) and framer.may_answer
            watched = [(descriptor, select.POLLIN * reading | select.POLLOUT * may_answer)]
            watched += [(other, select.POLLIN) for other in hold.watched()]
            # A poll that finds nothing shows silence up to its start, however late it returns.
            now = time.monotonic()
            due_at = min(heard_at + self._silence_s, hold.look_again_at, times_out_at)
            events = self._sleep(watched, min(_CHECK_SETTINGS_S, due_at - now))
            if reading and device.set_back():
                log.warning("%s: another program changed the port's settings", self._source)
                framer.abandon("another program changed the port's settings")
                self._find_line_start(descriptor, hold, framer)
                self._hand_over(b"", framer, 0)
                times_out_at = time.monotonic() + self._port.line_timeout
                continue
            if events & select.POLLOUT:
                self._write_replies(descriptor)
            if events & ~select.POLLOUT:
                has_paused = time.monotonic() - heard_at >= _PAUSE_S + 20 / self._port.baud
                self._hand_over(self._next_lines(hold, framer, has_paused), framer, wait_for_room_s)
                heard_at = time.monotonic()
                times_out_at = heard_at + self._port.line_timeout
                self._reopened = False
                continue
            hold.take_events()
            if now >= times_out_at:
                times_out_at = math.inf
                if self._port.line_end == "pause":
                    self._hand_over(framer.end_line(), framer, wait_for_room_s)
                else:
                    framer.time_out()
                    self._hand_over(b"", framer, 0)
            elif now - heard_at >= self._silence_s:
                self._give_up(framer)
                break
        self._write_replies(descriptor)

    def _give_up(self, framer: LineFramer) -> None:
        framer.abandon("the port fell silent in the middle of the line")
        self._hand_over(b"", framer, 0)
        if not self._reopened:
            log.warning("%s: silent for %g s; opening it again", self._source, self._silence_s)
        self._reopened = True

    def _next_lines(self, hold: Hold, framer: LineFramer, has_paused: bool) -> bytes:
        if hold.clash:
            time.sleep(_YIELD_S)
        data, was_robbed = hold.read(_KERNEL_BYTES)
        if was_robbed:
            cause = "another program has taken some of the line"
            framer.abandon(cause)
            framer.distrust(cause)
        elif not data:
            raise OSError(errno.EIO, "hang-up")
        elif has_paused:
            framer.drop_noise(data)
        return framer.feed(data)

    def _find_line_start(self, descriptor: int, hold: Hold, framer: LineFramer) -> None:
        # What waited from before may have holes, where the kernel's buffer ran over.
        stale = _waiting_bytes(descriptor, hold)
        self.dropped_lines += stale.count(b"\n")
        self.dropped_bytes += len(stale)
        with self._changed:
            self._replies.clear()
        silence_s = _SILENCE_S + 20 / self._port.baud
        if self._port.line_end == "pause":
            silence_s = max(silence_s, min(self._port.line_timeout, _MAX_SILENCE_S))
        if (
            self._port.first_line == "drop"
            or hold.clash
            or stale[-1:] not in (b"", b"\r", b"\n")
            or wait([(descriptor, select.POLLIN)], silence_s)
        ):
            framer.distrust("the first line after opening may have lost its start")

    def _write_replies(self, descriptor: int) -> None:
        with self._changed, suppress(BlockingIOError):
            if self._replies:
                del self._replies[: os.write(descriptor, self._replies)]

    def _hand_over(self, lines: bytes, framer: LineFramer, wait_for_room_s: float) -> None:
        self.unended_since = framer.unended_since
        if not lines and not framer.faults:
            return
        with self._changed:
            if lines and not self._overflowing:
                self._overflowing = not self._changed.wait_for(
                    lambda: len(self._lines) < SERIAL_QUEUE_BYTES or self._stopping, wait_for_room_s
                )
            if lines and self._overflowing:
                count = sum(map(bool, lines.splitlines()))
                self.dropped_lines += count
                self.dropped_bytes += len(lines)
                self._unlisted["overflow"] += count
            else:
                self._lines += lines
            for reason, cause, excerpt in framer.faults:
                if len(self._faults) < _MAX_FAULTS:
                    self._faults.append(Fault(reason, cause, excerpt[:EXCERPT_BYTES]))
                else:
                    self._unlisted[reason] += 1
        framer.faults.clear()
        self._wake()
