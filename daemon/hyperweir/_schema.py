"""Settings declared once, as dataclass fields, for the config file, the flags and the library."""

import dataclasses
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from hyperweir._errors import OptionError, UnknownKey

T = TypeVar("T")
Check = Callable[[Any], Any]

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
_SIZE_UNITS = {
    "": 1,
    "b": 1,
    "kb": 10**3,
    "mb": 10**6,
    "gb": 10**9,
    "tb": 10**12,
    "k": KIB,
    "kib": KIB,
    "m": MIB,
    "mib": MIB,
    "g": GIB,
    "gib": GIB,
    "t": GIB << 10,
    "tib": GIB << 10,
}
_DAY_S = 86400
# A month and a year are as long as they can be, so that `keep` never deletes too early.
_TIME_UNITS = {
    name: seconds
    for names, seconds in {
        "ms": 0.001,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": _DAY_S,
        "w week weeks": 7 * _DAY_S,
        "mo month months": 31 * _DAY_S,
        "y year years": 366 * _DAY_S,
    }.items()
    for name in names.split()
}
TIME_UNITS = "the units are ms, s, min, h, d, w, mo and y"
_TERM = re.compile(r"\s*([0-9]{1,18}(?:\.[0-9]{1,18})?)\s*([a-z]*)\s*")


def setting(check: Check, default: Any = dataclasses.MISSING, help: str = "") -> Any:
    """A field whose value goes through `check`, which converts it or raises ValueError."""
    return dataclasses.field(default=default, metadata={"check": check, "help": help})


def build(kind: type[T], values: object) -> T:
    """Make the dataclass `kind` from a table. A value of None stands for the default."""
    fields = _fields(kind)
    checked = {
        key: within(key, fields[key].metadata["check"], value)
        for key, value in split(values, kind)[0].items()
        if value is not None
    }
    for name, field in fields.items():
        if name not in checked and field.default is dataclasses.MISSING:
            raise OptionError(name, "is required")
    return kind(**checked)


def _fields(kind: type) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind) if field.metadata}


def split(values: object, *kinds: type) -> list[dict[str, Any]]:
    """Deal a table's keys among the dataclasses that share it."""
    if not isinstance(values, Mapping):
        raise ValueError(f"expected a table, got {describe(values)}")
    known = [name for kind in kinds for name in _fields(kind)]
    for key in values:
        if key not in known:
            raise UnknownKey(
                key if key.isprintable() else repr(key), f"unknown key{suggest(key, known)}"
            )
    return [{key: values[key] for key in _fields(kind) if key in values} for kind in kinds]


def within(key: str, check: Check, value: object) -> Any:
    """Run `check`, and name `key` as the place of any error."""
    try:
        return check(value)
    except OptionError as error:
        joint = "" if error.key[:1] in ("", "[") else "."
        raise type(error)(key + joint + error.key, error.cause) from None
    except ValueError as error:
        raise OptionError(key, str(error)) from None


def suggest(word: object, choices: Iterable[str]) -> str:
    from difflib import get_close_matches

    choices = list(choices)
    close = get_close_matches(str(word).lower(), choices, n=1)
    return f"; did you mean {close[0]!r}?" if close else f"; choose from {', '.join(choices)}"


def describe(value: object) -> str:
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list):
        return "a list"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def table(kind: type[T]) -> Check:
    return lambda values: build(kind, values)


def integer(least: int, most: int) -> Check:
    def check(value: Any) -> int:
        if isinstance(value, bool) or not hasattr(value, "__index__"):
            raise ValueError(f"expected an integer, got {describe(value)}")
        if not least <= value <= most:
            raise ValueError(f"must be from {least} to {most}, not {describe(value)}")
        return int(value)

    return check


def choice(*choices: str) -> Check:
    def check(value: object) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{describe(value)} is not a choice{suggest(value, choices)}")
        return value

    return check


def boolean(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, got {describe(value)}")
    return value


def text(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(f"expected a string that is not empty, got {describe(value)}")
    if not value.isprintable():
        raise ValueError(f"{describe(value)} holds a character that cannot be printed")
    return value


def one_or_more(check: Check) -> Check:
    """A list of values, or one alone; gives a tuple."""

    def check_all(values: object) -> tuple[Any, ...]:
        if not isinstance(values, list):
            return (check(values),)
        return tuple(within(f"[{i}]", check, value) for i, value in enumerate(values, 1))

    return check_all


def _bytes(value: object) -> int:
    match = _TERM.fullmatch(str(value).lower())
    if not match or match[2] not in _SIZE_UNITS:
        raise ValueError(f'expected a size such as "64MiB", got {describe(value)}')
    return int(float(match[1]) * _SIZE_UNITS[match[2]])


def _seconds(value: object) -> float:
    """A bare number of seconds, or numbers with their units, such as `1h30m`."""
    text = str(value).lower()[:100]
    terms = list(_TERM.finditer(text))
    is_all_terms = terms and sum(len(term[0]) for term in terms) == len(str(value))
    if is_all_terms and len(terms) == 1 and not terms[0][2]:
        return float(terms[0][1])
    if not is_all_terms or any(term[2] not in _TIME_UNITS for term in terms):
        example = f'a duration such as "10s", got {describe(value)}'
        raise ValueError(f"expected {example}; {TIME_UNITS}")
    return sum(float(term[1]) * _TIME_UNITS[term[2]] for term in terms)


def size(least: int, most: int = 1 << 40) -> Check:
    def check(value: object) -> int:
        count = _bytes(value)
        if not least <= count <= most:
            raise ValueError(
                f"must be from {show_size(least)} to {show_size(most)}, not {show_size(count)}"
            )
        return count

    return check


def duration(min_s: float, max_s: float) -> Check:
    def check(value: object) -> float:
        seconds = _seconds(value)
        if not min_s <= seconds <= max_s:
            raise ValueError(f"must be from {min_s:g}s to {max_s:g}s, not {seconds:g}s")
        return seconds

    return check


def has_capital_m(value: object) -> bool:
    """In a duration it is read as minutes, though it is often meant as months."""
    return bool(re.search(r"[0-9]\s*M(?![A-Za-z])", str(value)))


def show_duration(seconds: float) -> str:
    """In words, such as "1 hour 30 minutes"."""
    words = []
    for unit, name in ((_DAY_S, "day"), (3600, "hour"), (60, "minute"), (1, "second")):
        count, seconds = divmod(seconds, unit) if unit > 1 else (round(seconds, 3), 0)
        if count:
            words.append(f"{count:,g} {name}{'s' * (count != 1)}")
    return " ".join(words) or "0 seconds"


def machine_memory() -> int:
    """All the RAM that this machine has, in bytes."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def show_size(count: int) -> str:
    """A size as a config file would give it, rounded up."""
    for unit, name in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")):
        if count >= unit:
            return f"{-(-count * 10 // unit) / 10:g}{name}"
    return f"{count}B"
