"""The client's side of a WebSocket (RFC 6455), as a stream of bytes.

The libraries for this load OpenSSL or gather whole frames, and the budget has room for neither.
"""

import os
import re
import socket
from binascii import b2a_base64
from contextlib import suppress
from importlib import import_module

from hyperweir._mqtt.stream import Stream

_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_MAX_HEADER_BYTES = 1 << 14  # of the server's answer; one without an end is refused
_FRAME_BYTES = 1 << 14  # masked at a time, which needs a copy
_BINARY = 2
_CLOSE = 8
_PING = 9
_PONG = 10
_NORMAL_CLOSURE = (1000).to_bytes(2)


def _accept_key(key: bytes) -> bytes:
    try:
        digest = import_module("_sha1").sha1
    except ImportError:  # a Python that has only OpenSSL's
        digest = import_module("hashlib").sha1
    return b2a_base64(digest(key + _GUID).digest(), newline=False)


def upgrade(sock: socket.socket, host: str, port: int, path: str) -> None:
    """Blocks. Raises OSError unless the server agrees."""
    key = b2a_base64(os.urandom(16), newline=False)
    place = f"[{host}]" if ":" in host else host
    request = (
        f"GET {path} HTTP/1.1\r\nHost: {place}:{port}\r\nUpgrade: websocket\r\n"
        f"Connection: Upgrade\r\nSec-WebSocket-Key: {key.decode()}\r\n"
        "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Protocol: mqtt\r\n\r\n"
    )
    sock.sendall(request.encode())
    answer = b""
    while not answer.endswith(b"\r\n\r\n") and len(answer) < _MAX_HEADER_BYTES:
        if not (byte := sock.recv(1)):  # singly, as a frame may follow
            break
        answer += byte
    status = re.match(rb"HTTP/1\.[01] (\d{3})", answer)
    if not status or status[1] != b"101" or _accept_key(key) not in answer:
        found = f"HTTP status {status[1].decode()}" if status else "no HTTP"
        raise ConnectionError(f"it is no WebSocket for MQTT ({found}); check the port and the path")


def _frame(kind: int, payload: bytes | bytearray) -> bytes:
    mask = os.urandom(4)
    size = len(payload)
    length = bytes([0x80 | size]) if size < 126 else b"\xfe" + size.to_bytes(2)
    masked = int.from_bytes(payload) ^ int.from_bytes((mask * (size // 4 + 1))[:size])
    return bytes([0x80 | kind]) + length + mask + masked.to_bytes(size)


class Frames:
    """A stream that carries its bytes in WebSocket frames."""

    def __init__(self, inner: Stream) -> None:
        self._inner = inner
        self.fileno = inner.fileno
        self._farewell: bytes | None = None  # the status of the server's Close, once it has come
        self._unread = b""  # the start of a frame's header, or of a control frame
        self._payload_left = 0
        self._unwritten = bytearray()
        self._framed = 0  # of the caller's bytes, which count as written once their frame is
        self._pong = b""

    def has_input(self) -> bool:
        return self._farewell is not None or self._inner.has_input()

    def close(self) -> None:
        """Answers the server's Close with its own status (5.5.1), or else begins the closing."""
        status = _NORMAL_CLOSURE if self._farewell is None else self._farewell
        with suppress(OSError):
            self._inner.write(self._unwritten + _frame(_CLOSE, status))
        self._inner.close()

    def _check_open(self) -> None:
        if self._farewell is not None:
            raise ConnectionResetError("the broker closed the WebSocket")

    def read(self) -> bytes:
        self._check_open()
        data = self._unread + self._inner.read()
        at = 0
        pieces = []
        while at < len(data) and self._farewell is None:
            if self._payload_left:
                pieces.append(data[at : at + self._payload_left])
                self._payload_left -= len(pieces[-1])
                at += len(pieces[-1])
            elif (after := self._read_header(data, at)) > at:
                at = after
            else:
                break
        self._unread = data[at:]
        if not pieces:
            self._check_open()
        return b"".join(pieces)

    def _read_header(self, data: bytes, at: int) -> int:
        """Returns where to go on: `at` itself if more is needed."""
        if len(data) < at + 2:
            return at
        kind = data[at] & 15
        size = data[at + 1]
        if size > 127 or (kind >= _CLOSE and size > 125):
            raise ConnectionError("a WebSocket frame is malformed")
        start = at + {126: 4, 127: 10}.get(size, 2)
        if len(data) < start + (size if kind >= _CLOSE else 0):
            return at
        if kind < _CLOSE:
            self._payload_left = int.from_bytes(data[at + 2 : start]) if size > 125 else size
            return start
        if kind == _PING:
            self._pong = _frame(_PONG, data[start : start + size])
            self.write(bytearray())
        elif kind == _CLOSE:
            self._farewell = data[start : start + min(size, 2)]
        return start + size

    def write(self, data: bytearray) -> int:
        """What is not taken must be offered again."""
        self._check_open()
        if not self._unwritten:
            self._unwritten += self._pong
            self._pong = b""
            if data and not self._framed:
                self._framed = min(len(data), _FRAME_BYTES)
                self._unwritten += _frame(_BINARY, data[: self._framed])
        if self._unwritten:
            del self._unwritten[: self._inner.write(self._unwritten)]
        if self._unwritten or not data:
            return 0
        taken = self._framed
        self._framed = 0
        return taken
