"""Reads records from JSON that other tools may have spaced, ordered or encoded anew."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple, cast

from hyperweir._offline.text import Text
from hyperweir._protocol.ids import LINE_HEAD, RecordRange, range_of
from hyperweir._protocol.record import TIME
from hyperweir._protocol.seqs import MAX_SEQ
from hyperweir._protocol.times import micros_of
from hyperweir._receiver.sinks.store import hours

_MAX_PART = 65535
_HEAD_KEYS = ("node", "epoch", "part", "seq", "run")
_MAY_BE_NULL = ("vertex", "payload")  # any other null was put in by a tool that makes a table
_BETWEEN_RECORDS = re.compile(r"[\s\[\],\ufeff]*")
_BETWEEN_TOKENS = re.compile(r"[\s{:,]*")
_LINE_ENDS = re.compile(r"[\r\n]\s*")
# A payload's numbers may be of any length, so only short ones are worked out.
_DECODER = json.JSONDecoder(parse_int=lambda digits: int(digits[:20]), parse_float=float)


class Exported(NamedTuple):
    """One record of a file."""

    ids: RecordRange
    line: bytes | None  # as a receiver would have written it; None for a notice
    received_us: int
    moved_from: int | None


def read(path: str) -> Iterator[tuple[int, Exported | str]]:
    """Each record with its line's number, or why it is refused. Raises InputError at damage."""
    for number, text in _paragraphs(path):
        at = _skip(_BETWEEN_RECORDS, text, 0)
        while at < len(text):
            try:
                fields, end = _DECODER.raw_decode(text, at)
                if not isinstance(fields, dict):
                    raise ValueError
            except (ValueError, RecursionError):
                yield number, "it is not a line that a receiver wrote"
                break
            yield number, _objection(fields) or _exported(fields, text[at:end])
            at = _skip(_BETWEEN_RECORDS, text, end)


def _skip(pattern: re.Pattern[str], text: str, at: int) -> int:
    return cast(re.Match[str], pattern.match(text, at)).end()


def _lines(path: str) -> Iterator[str]:
    for chunk in Text(path):
        yield from (line.decode(errors="surrogateescape") for line in chunk.splitlines(True))


def _paragraphs(path: str) -> Iterator[tuple[int, str]]:
    """Each line with its number, except that an indented object's lines are joined."""
    joined: list[str] = []
    first = size = 0
    closing = ""
    for number, line in enumerate(_lines(path), 1):
        if not joined and line.strip() != "{":
            yield number, line
            continue
        if not joined:
            first = number
            size = 0
            closing = line[: line.index("{")] + "}"
        joined.append(line)
        size += len(line)
        if line.startswith(closing) or size > hours.MAX_LINE_BYTES:
            yield first, "".join(joined)
            joined = []
    if joined:
        yield first, "".join(joined)


def _time_us(value: object) -> int | None:
    with suppress(ValueError, OverflowError):
        if isinstance(value, str) and TIME.fullmatch(value):
            micros = micros_of(datetime.fromisoformat(value.upper()))
            return micros if micros >= 0 else None
    return None


def _is_notice(fields: dict[str, Any]) -> bool:
    """A record that refinement sends for the second time counts as one."""
    has = {key for key in ("to", "from", "repeat") if fields.get(key) is not None}
    return "to" in has or has == {"from"}


def _objection(fields: dict[str, Any]) -> str:
    wanted = [*_HEAD_KEYS, "vertex"]
    if not (_is_notice(fields) or _time_us(fields.get("measured"))):
        wanted.append("received")
    if lacking := [f"`{key}`" for key in wanted if fields.get(key) is None]:
        return f"it lacks {' and '.join(lacking)}"
    for key in ("node", "epoch", "run"):
        if not isinstance(fields[key], str):
            return f"its `{key}` is not text"
    for key, most in (("part", _MAX_PART), ("seq", MAX_SEQ - 1)):
        if type(fields[key]) is not int or not 0 <= fields[key] <= most:
            return f"its `{key}` is not a whole number from 0 to {most}"
    if "received" in wanted and _time_us(fields["received"]) is None:
        return "its `received` is not a time such as 2026-12-19T08:00:00Z"
    return ""


def _members(text: str) -> Iterator[tuple[str, str]]:
    """The keys of an object, each with its value as it is written."""
    at = _skip(_BETWEEN_TOKENS, text, 0)
    while text[at] != "}":
        key, at = _DECODER.raw_decode(text, at)
        start = text.index(":", at) + 1
        start += len(text[start:]) - len(text[start:].lstrip())
        _, end = _DECODER.raw_decode(text, start)
        yield key, _LINE_ENDS.sub("", text[start:end])
        at = _skip(_BETWEEN_TOKENS, text, end)


def _rewritten(text: str) -> str:
    """With the members that say which record it is in front, where a receiver has them."""
    head: dict[str, str] = {}
    rest = []
    for key, value in _members(text):
        if key in _HEAD_KEYS and key not in head:
            head[key] = value
        elif value != "null" or key in _MAY_BE_NULL:
            rest.append(f"{json.dumps(key, ensure_ascii=False)}:{value}")
    return "{" + ",".join([*(f'"{key}":{head[key]}' for key in _HEAD_KEYS), *rest]) + "}"


def _exported(fields: dict[str, Any], text: str) -> Exported | str:
    line = text.encode(errors="surrogateescape") + b"\n"
    head = LINE_HEAD.match(line)
    if not (head and head[5]) or None in fields.values() or "\n" in text:
        line = _rewritten(text).encode(errors="surrogateescape") + b"\n"
    ids = range_of(line)
    if not (ids and ids.run and hours.items_in(line)):
        return "it is not a line that a receiver wrote"
    if _is_notice(fields):
        return Exported(ids, None, 0, None)
    moved_from = fields.get("from")
    is_a_part = isinstance(moved_from, int | float) and 0 <= moved_from <= _MAX_PART
    received_us = _time_us(fields.get("received")) or 0
    return Exported(ids, line, received_us, int(cast(float, moved_from)) if is_a_part else None)
