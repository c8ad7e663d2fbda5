"""Reads a line such as `Vrms:231.0, P1:400`, which many sketches and energy monitors print."""

import json
import re

from hyperweir._gateway.intake import payloads

HINT = 'it looks like key:value pairs; set format = "pairs"'
_SEPARATORS = " \t,"
# Blanks may follow the colon, unless the next pair does: `a: b:2` has an empty `a`.
_PAIR = re.compile(r"([^\s,:=]+) *[:=](?: +(?![^\W\d][^\s,:=]*[:=]))?([^\s,]*)[ \t,]*")
_NUMBER = re.compile(r"\+?(-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)")
_NOT_A_NUMBER = re.compile(r"[-+]?(?:nan|inf(?:inity)?)", re.IGNORECASE)
_MEASUREMENT = re.compile(rb"\s*(?:[^{\[]*[\s,])?[A-Za-z_][\w.]* *[:=] *[-+]?[0-9]")


def looks_like_pairs(line: bytes) -> bool:
    return bool(_MEASUREMENT.match(line))


def as_object(line: bytes, allows_nan: bool) -> bytes:
    """The line as a JSON object. Raises ValueError with the cause."""
    try:
        text = line.decode().strip(_SEPARATORS)
    except UnicodeDecodeError:
        raise ValueError("not UTF-8") from None
    if payloads.is_binary(line) or text.startswith(("{", "[")):
        raise ValueError("expected key:value pairs")
    members: dict[str, str] = {}
    at = 0
    while at < len(text):
        if not (pair := _PAIR.match(text, at)):
            raise ValueError(f"expected key:value or key=value at column {at + 1}")
        key, value = pair.groups()
        if key in members:
            raise ValueError(f"a key comes twice, at column {at + 1}")
        members[key] = f"{json.dumps(key)}:{_as_json(value, allows_nan)}"
        at = pair.end()
    return b"{%b}" % ",".join(members.values()).encode()


def _as_json(value: str, allows_nan: bool) -> str:
    """A number keeps its digits. `007` stays text, since it is more likely an id."""
    if number := _NUMBER.fullmatch(value):
        return number[1]
    return "null" if allows_nan and _NOT_A_NUMBER.fullmatch(value) else json.dumps(value)
