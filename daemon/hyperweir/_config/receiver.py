"""The keys of [receiver]. Each is also a flag of `receive` and an argument of `Receiver`."""

import os
from dataclasses import dataclass

from hyperweir._config.sections import check_parts
from hyperweir._mqtt.topics import check_level
from hyperweir._schema import describe, setting


def _path(value: object) -> str | None:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"expected a path, got {describe(value)}")
    return os.fspath(value) or None


@dataclass(frozen=True)
class Settings:
    name: str | None = setting(check_level, None)
    parts: tuple[range, ...] | None = setting(check_parts, None)
    output: str | None = setting(_path, None)
    state: str | None = setting(_path, None)
    table: str | None = setting(_path, None)

    @property
    def state_file(self) -> str | None:
        return self.state or (self.output and f"{self.output}.state")
