"""Walks through a JSON document that may be larger than memory, and all on one line."""

import json
import re
from collections.abc import Iterator
from typing import Any

from hyperweir._offline.text import Text
from hyperweir_core.files.brackets import values_end

_NOT_BLANK = re.compile(rb"[^ \t\n]")
_KEY = re.compile(rb'("(?:[^"\\]|\\.)*+")[ \t\n]*:')
_MAX_KEY_BYTES = 1 << 16  # a key without an end must not pull in the whole file


class JsonStream:
    """Reads a large JSON document a value at a time."""

    def __init__(self, text: Text) -> None:
        self.line = 1
        self._text = text
        self._data = b""
        self._at = 0

    def _read_more(self) -> bool:
        self._text.check_length(len(self._data) - self._at, "JSON value", self.line)
        piece = self._text.next_piece()
        self._data = self._data[self._at :] + piece
        self._at = 0
        return bool(piece)

    def _take(self, end: int) -> bytes:
        taken = self._data[self._at : end]
        self._at = end
        self.line += taken.count(b"\n")
        return taken

    def peek(self) -> bytes:
        """The next byte that is not white space; empty at the end."""
        while not (found := _NOT_BLANK.search(self._data, self._at)):
            self._take(len(self._data))
            if not self._read_more():
                return b""
        self._take(found.start())
        return found[0]

    def expect(self, choices: bytes) -> bytes:
        if not (found := self.peek()) or found not in choices:
            names = " or ".join(repr(chr(byte)) for byte in choices)
            raise self._text.error(self.line, f"not JSON: expected {names}")
        return self._take(self._at + 1)

    def values(self, only_one: bool) -> tuple[int, bytes]:
        """The line and text of as many values as are at hand. At the end, whatever is left."""
        while (end := values_end(self._data, self._at, only_one)) < 0 and self._read_more():
            pass
        return self.line, self._take(end if end >= 0 else len(self._data))

    def runs(self) -> Iterator[tuple[int, bytes]]:
        """An array, as several shorter ones, each with its line."""
        self.expect(b"[")
        while True:
            line, run = self.values(False)
            yield line, b"[%b]" % run
            if self.expect(b",]") == b"]":
                return

    def keys(self) -> Iterator[str]:
        """Of an object. The caller reads each value."""
        self.expect(b"{")
        while self.peek() != b"}":
            while not (key := _KEY.match(self._data, self._at)):
                if len(self._data) - self._at > _MAX_KEY_BYTES or not self._read_more():
                    raise self._text.error(self.line, "not JSON: expected a key in double quotes")
            self._take(key.end())
            yield self.parse(self.line, key[1])
            if self.peek() != b"}":
                self.expect(b",")
        self.expect(b"}")

    def parse(self, line: int, data: bytes) -> Any:
        try:
            return json.loads(data.decode())
        except json.JSONDecodeError as error:
            line = line + error.lineno - 1
            cause = f"not JSON: {error.msg}"
        except UnicodeDecodeError as error:
            line = line + data.count(b"\n", 0, error.start)
            cause = "it is not UTF-8"
        except (ValueError, RecursionError):
            cause = "the JSON is nested too deep, or holds too long a number"
        raise self._text.error(line, cause)

    def close(self) -> None:
        """Give the text back what has not been used."""
        self._text.put_back(self._data[self._at :])
