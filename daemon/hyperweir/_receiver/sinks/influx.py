"""Writes records over HTTP as line protocol, to InfluxDB 1, 2 or 3 or to VictoriaMetrics."""

import http.client
import logging
import re
import time
from array import array
from base64 import b64encode
from collections.abc import Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

from hyperweir._files import read_secret
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.sinks.database import Unavailable, middle_of, one_line
from hyperweir._receiver.sinks.set_aside import SetAside
from hyperweir_core.base.keys import key_of
from hyperweir_core.sinks.points import as_points

log = logging.getLogger(__name__)

_TIMEOUT_S = 60.0  # a request that takes longer is sent again, which is harmless
_MAX_WAIT_S = 3600.0  # of Retry-After; a wrong date must not stop a site for good
_MAX_ANSWER_BYTES = 64 << 10  # that are read of an error
_MAX_RENAMED = 256  # fields; each is compared with every field that is written
_TOO_LARGE = 413
# Version 1 answers a partial write with 400, version 2 with 422, and version 3 with either.
_ABOUT_POINTS = (400, _TOO_LARGE, 422)
_BAD_POINT = re.compile(r"partial write|unable to parse '|parsing failed for write_lp")
_CONFLICT = re.compile(r"type conflict|column type|is type")
_FIELD = re.compile(rb'[ ,]((?:[^\\=]|\\.)+)=("(?:[^"\\]|\\.)*"|[^ ,]+)')
_SERIES = re.compile(rb"(?:[^\\ ]|\\.)*")


class _Answer(NamedTuple):
    """What the server has said to one request."""

    status: int
    text: str

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300


class Influx:
    """A point is the same each time that it is sent, so any request may be repeated."""

    def __init__(self, url: str, token_file: str | None, set_aside: SetAside) -> None:
        self._url = parts = urlsplit(url)
        self.title = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
        self._token_file = token_file
        self._set_aside = set_aside
        self._connection: http.client.HTTPConnection | None = None
        self._renamed = array("Q")
        self._taken = b""  # a point that the server has taken
        self._batches: Sequence[Incoming] = ()
        self._now_us = 0

    def write(self, batches: Sequence[Incoming]) -> None:
        if batches is not self._batches:  # a further try must give the same times
            self._batches = batches
            self._now_us = time.time_ns() // 1000
        if lines := b"".join(batch.readings for batch in batches):
            self._write(lines)

    def check(self) -> None:
        """Only a write can show whether the server would take one."""

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _write(self, lines: bytes) -> None:
        """A refused request is halved until the points to blame are found."""
        points = as_points(lines, self._now_us, self._renamed)
        answer = self._post(points)
        if answer.is_success:
            self._taken = points[points.rfind(b"\n", 0, -1) + 1 :]
        elif cut := middle_of(lines):
            self._write(lines[:cut])
            self._write(lines[cut:])
        elif self._rename_field(points, answer.text):
            self._write(lines)
        elif self._is_the_points_fault(answer):
            self._set_aside.add("influx", self._describe(answer), lines)
        else:
            raise Unavailable(self._describe(answer))

    def _is_the_points_fault(self, answer: _Answer) -> bool:
        """A 400 may also mean that the URL is wrong. Then it is the answer to any request."""
        is_plain = answer.status != 400 or _BAD_POINT.search(answer.text)
        return bool(is_plain) or self._post(self._taken).is_success

    def _rename_field(self, point: bytes, complaint: str) -> bool:
        """A field has one type at the server. One that comes with another gets a second name."""
        series = _SERIES.match(point)
        if not (series and _CONFLICT.search(complaint)) or len(self._renamed) >= _MAX_RENAMED:
            return False
        complaint = complaint.replace('\\"', '"')  # it comes within JSON
        for key, value in _FIELD.findall(point, series.end()):
            name = re.sub(r"\\([,= ])", r"\1", key.decode())
            kind = {b'"': "string", b"t": "boolean", b"f": "boolean"}.get(value[:1], "number")
            renamed = key_of(f"{key.decode()}_{kind}")
            is_named = re.search(f"(field|column) [\"']{re.escape(name)}[\"']", complaint)
            if is_named and not name.endswith(f"_{kind}") and renamed not in self._renamed:
                self._renamed.append(renamed)
                log.warning(
                    "influx: the field %r is written as %r where it is a %s",
                    name,
                    f"{name}_{kind}",
                    kind,
                )
                return True
        return False

    def _post(self, points: bytes) -> _Answer:
        """Raises Unavailable unless the answer is a success, or may be about the points."""
        was_idle = self._connection is not None
        try:
            response = self._request(points)
            text = response.read(_MAX_ANSWER_BYTES).decode(errors="replace")
        except (OSError, ValueError, http.client.HTTPException) as error:
            self.close()
            if was_idle and not isinstance(error, TimeoutError):  # the server may have hung up
                return self._post(points)
            raise Unavailable(one_line(str(error) or repr(error), self._secrets())) from None
        if not response.isclosed():
            self.close()
        answer = _Answer(response.status, text)
        if answer.is_success and "text/html" in response.getheader("Content-Type", "") and text:
            raise Unavailable("it answers with a web page, so this is not the URL to write to")
        if not (answer.is_success or answer.status in _ABOUT_POINTS):
            raise Unavailable(self._describe(answer), _seconds(response.getheader("Retry-After")))
        return answer

    def _request(self, points: bytes) -> http.client.HTTPResponse:
        url = self._url
        if not self._connection:
            is_secure = url.scheme == "https"
            connect = http.client.HTTPSConnection if is_secure else http.client.HTTPConnection
            self._connection = connect(url.hostname or "", url.port, timeout=_TIMEOUT_S)
        headers = {"Content-Type": "text/plain; charset=utf-8"}
        if token := read_secret("influx_token_file", self._token_file):
            if not (token.isascii() and token.isprintable()):
                raise Unavailable(f"{self._token_file} holds something other than a token")
            scheme = "Bearer" if "/api/v3/" in url.path else "Token"
            headers["Authorization"] = f"{scheme} {token.strip()}"
        elif url.username:
            login = unquote(f"{url.username}:{url.password or ''}").encode()
            headers["Authorization"] = f"Basic {b64encode(login).decode()}"
        self._connection.request("POST", f"{url.path}?{url.query}".rstrip("?"), points, headers)
        return self._connection.getresponse()

    def _secrets(self) -> list[str | None]:
        found = [self._url.password, unquote(self._url.password or ""), self._url.query]
        found += parse_qs(self._url.query).get("p", [])
        with suppress(ValueError):
            found.append((read_secret("influx_token_file", self._token_file) or "").strip())
        return found

    def _describe(self, answer: _Answer) -> str:
        return f"HTTP {answer.status} {one_line(answer.text, self._secrets())}".strip()


def _seconds(retry_after: str | None) -> float:
    """The header has a number of seconds, or a date."""
    with suppress(ValueError, OverflowError):
        if retry_after and retry_after.isdecimal():
            return min(int(retry_after), _MAX_WAIT_S)
        if retry_after:
            return min(parsedate_to_datetime(retry_after).timestamp() - time.time(), _MAX_WAIT_S)
    return 0.0
