"""What a sensor's message is before it is mapped: text or bytes, bare or JSON, wrapped or not."""

import json
import re
from binascii import b2a_base64
from collections.abc import Iterator, Sequence
from typing import Any

from hyperweir._gateway.memory_plan import MAX_MAPPED_VALUES
from hyperweir_core.text.jsontext import value_end

BINARY_HINT = 'set format = "binary"'
# No text holds these, apart from the escape that begins a colour in a log line.
_CONTROL = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1a\x1c-\x1f\x7f]|\x1b(?!\[)|\xc2[\x80-\x9f]")
_BEGINS_JSON = re.compile(rb'\{\s*["}]|\[\s*[\[{"\]]')
_NEXT_VALUE = re.compile(rb"[ \t\0]*(?:[\r\n\[{]|\Z)")
# A string is matched too, closed or not, so that nothing inside one is replaced.
_STRING_OR_NAN = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|-?\b(?:nan|inf(?:inity)?)\b', re.IGNORECASE)


def is_binary(data: bytes) -> bool:
    """C firmware ends its text with NULs, and those do not count."""
    text = data.rstrip(b" \t\r\n\0")
    return bool(_CONTROL.search(text)) or (not text and b"\0" in data)


def is_one_value(text: bytes) -> bool:
    try:
        return value_end(text, 0, MAX_MAPPED_VALUES, 1) == len(text)
    except ValueError:
        return False


def without_nan(text: bytes) -> bytes:
    return _STRING_OR_NAN.sub(lambda match: match[1] or b"null", text).rstrip()


def is_bare(text: bytes, allows_nan: bool) -> bool:
    """Whether a message is a value such as 21.5, ON or `[W] low`, and not an object or a list."""
    if text[:1] not in (b"{", b"["):
        return True
    if _BEGINS_JSON.match(text):
        return False
    text = without_nan(text) if allows_nan else text
    try:
        return not _NEXT_VALUE.match(text, value_end(text, 0, len(text), 1))
    except ValueError:
        return True


def as_base64(data: bytes | memoryview) -> bytes:
    return b'"%b"' % b2a_base64(data, newline=False)


def original_member(message: bytes, payload: bytes) -> bytes:
    """What a receiver needs to give the message back, if the record's payload will not do."""
    if payload[:1] == b'"':
        is_same = json.loads(payload).encode(errors="surrogatepass") == message
    else:
        is_same = payload == (message.strip(b"\r\n") if payload[:1] in b"{[" else message)
        is_same &= b"\n" not in payload and b"\r" not in payload
    if is_same:
        return b""
    try:
        return b',"original":%b' % json.dumps(message.decode(), ensure_ascii=False).encode()
    except UnicodeDecodeError:
        return b',"original_base64":%b' % as_base64(message)


class Unwrapper:
    """Finds the readings that a message holds under certain keys. `patterns` are `unwrap`."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns = [pattern.partition(".")[::2] for pattern in patterns]  # a key, a field
        words = (field or key.rstrip("*") for key, field in self._patterns)
        self.may_apply = re.compile(b"|".join(b'"' + re.escape(w.encode()) for w in words)).search

    def readings(self, message: Any, name: str | None = None) -> Iterator[tuple[Any, str | None]]:
        """Each with the last key on the way to it that a `*` has matched."""
        is_wrapper = False
        if isinstance(message, dict):
            for key, inner in message.items():
                if isinstance(inner, dict):
                    for pattern, field in self._patterns:
                        is_wild = pattern.endswith("*")
                        if (key.startswith(pattern[:-1]) if is_wild else key == pattern) and (
                            not field or field in inner
                        ):
                            is_wrapper = True
                            yield from self.readings(inner, key if is_wild else name)
                            break
        if not is_wrapper:
            yield message, name
