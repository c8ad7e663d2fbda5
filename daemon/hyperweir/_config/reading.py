"""The keys of a [[source]] that say how its bytes become records."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass

from hyperweir._config.paths import (
    alternatives,
    check_labelled_paths,
    check_path,
    check_paths,
    check_removable,
    is_of_topic,
)
from hyperweir._errors import OptionError
from hyperweir._schema import (
    boolean,
    choice,
    describe,
    duration,
    one_or_more,
    setting,
    text,
    within,
)

_NEED_NETS = ("each", "ignore_nets", "dedupe_by", "dedupe_ignore", "time", "unwrap", "subtopics")


def _encoding(value: object) -> str:
    name = text(value)
    plain = bytes(range(32, 127)).replace(b"\\", b"") + b"\r\n"
    try:
        if plain.decode(name) == plain.decode():
            return codecs.lookup(name).name
    except (LookupError, UnicodeError):
        pass
    raise ValueError(f'expected one that includes ASCII, such as "latin-1", got {describe(value)}')


def _device_nets(value: object) -> tuple[tuple[str, tuple[str, ...]], ...]:
    if not isinstance(value, Mapping):
        example = '{ "Kitchen *" = "room=kitchen" }'
        raise ValueError(f"expected a table such as {example}, got {describe(value)}")
    return tuple((name, within(name, one_or_more(text), nets)) for name, nets in value.items())


@dataclass(frozen=True)
class Reading:
    """How a source's bytes become records."""

    format: str = setting(choice("auto", "text", "json", "csv", "pairs", "binary"), "auto")
    ids: str = setting(choice("integers", "any"), "integers")
    vertex: tuple[str, ...] = setting(check_paths, ())
    nets: tuple[tuple[str, str], ...] = setting(check_labelled_paths, ())
    columns: tuple[str, ...] = setting(one_or_more(text), ())
    nan: str = setting(choice("refuse", "null"), "refuse")
    each: str | None = setting(check_path, None)
    ignore_nets: tuple[str, ...] = setting(one_or_more(text), ())
    encoding: str = setting(_encoding, "utf-8")
    silence: float | None = setting(duration(0.1, 400 * 86400), None)
    stamp: bool = setting(boolean, True)
    dedupe: float | None = setting(duration(0.001, 400 * 86400), None)
    dedupe_by: tuple[str, ...] = setting(check_paths, ())
    dedupe_ignore: tuple[str, ...] = setting(one_or_more(check_removable), ())
    time: str | None = setting(check_path, None)
    devices: tuple[tuple[str, tuple[str, ...]], ...] = setting(_device_nets, ())
    trust_topic: bool = setting(boolean, False)
    bare: str = setting(choice("read", "ignore"), "read")
    unwrap: tuple[str, ...] = setting(one_or_more(text), ())
    subtopics: tuple[str, ...] = setting(one_or_more(text), ())

    @property
    def is_mapped_by_line(self) -> bool:
        """Whether each line is a reading in a form that is not JSON."""
        return self.format in ("csv", "pairs")

    def _check_binary(self) -> None:
        paths = [*self.vertex, *(path for _, path in self.nets), *self.dedupe_by]
        paths += [*self.dedupe_ignore, *filter(None, [self.time])]
        if not self.nets or not all(is_of_topic(s) for path in paths for s in alternatives(path)):
            raise OptionError("format", '"binary" needs nets, and paths such as topic[1] alone')
        for key in ("each", "unwrap", "nan", "encoding", "bare"):
            if getattr(self, key) != getattr(Reading, key):
                raise OptionError(key, 'does not go with format = "binary"')

    def __post_init__(self) -> None:
        if self.format == "pairs" and not self.nets:
            object.__setattr__(self, "nets", check_labelled_paths({"key": "keys(@)"}))
        if self.format == "binary":
            self._check_binary()
        for key in ("dedupe_by", "dedupe_ignore"):
            if getattr(self, key) and not self.dedupe:
                raise OptionError("dedupe", f"is required with {key}")
        if self.dedupe_by and self.dedupe_ignore:
            raise OptionError("dedupe_ignore", "does not go with dedupe_by; remove dedupe_by")
        if self.devices and not self.vertex:
            raise OptionError("vertex", "is required with devices")
        if (self.format == "csv") != bool(self.columns):
            raise OptionError("columns", 'and format = "csv" go together')
        if len(set(self.columns)) < len(self.columns):
            raise OptionError("columns", "holds a name twice")
        if not self.nets and (self.vertex or self.columns or self.nan != "refuse"):
            raise OptionError("nets", "is required with vertex, columns or nan")
        for key in _NEED_NETS:
            if getattr(self, key) and not self.nets:
                raise OptionError("nets", f"is required with {key}")
        if self.each and (self.is_mapped_by_line or any(map(is_of_topic, alternatives(self.each)))):
            raise OptionError("each", "must be a path into a JSON message")
        if self.nets and self.format == "text":
            raise OptionError("format", 'cannot be "text" with mapped nets; use "json" or "csv"')
