"""The keys of [receiver]. Each is also a flag of `receive` and an argument of `Receiver`."""

import os
from dataclasses import dataclass

from hyperweir._config.sections import check_parts
from hyperweir._errors import OptionError
from hyperweir._mqtt.broker import Broker, check_url
from hyperweir._mqtt.topics import check_level, check_name
from hyperweir._schema import KIB, TIME_UNITS, boolean, describe, long_duration, setting, size, text

DEFAULT_PATH = "/etc/hyperweir/receiver.toml"
PATH_KEYS = ("output", "state", "table", "store", "republish_password_file", "republish_ca_file")
_DAY_S = 86400
_NEEDS = {
    "store": "name",
    **dict.fromkeys(("keep", "max_size", "answer"), "store"),
    **{
        f"republish_{key}": "republish"
        for key in ("prefix", "username", "password_file", "ca_file")
    },
}


def _path(value: object) -> str | None:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"expected a path, got {describe(value)}")
    return os.fspath(value) or None


def _keep(value: object) -> float:
    seconds = float(long_duration(1, 1e10)(value))
    if seconds < _DAY_S and not any(letter.isalpha() for letter in str(value)):
        raise ValueError(f"{describe(value)} needs a unit, as in {value}d: {TIME_UNITS}")
    return seconds


def _before_topic(value: object) -> str:
    if value != "":
        check_name(text(value) + "x")
    return str(value)


@dataclass(frozen=True)
class ReceiverSettings:
    """The keys of [receiver], after they were checked."""

    name: str | None = setting(check_level, None)
    parts: tuple[range, ...] | None = setting(check_parts, None)
    output: str | None = setting(_path, None)
    state: str | None = setting(_path, None)
    table: str | None = setting(_path, None)
    store: str | None = setting(_path, None)
    keep: float | None = setting(_keep, None)
    max_size: int | None = setting(size(64 * KIB, 1 << 50), None)
    answer: bool = setting(boolean, False)
    republish: str | None = setting(check_url, None)
    republish_prefix: str = setting(_before_topic, "")
    republish_username: str | None = setting(text, None)
    republish_password_file: str | None = setting(_path, None)
    republish_ca_file: str | None = setting(_path, None)

    def __post_init__(self) -> None:
        for key, needed in _NEEDS.items():
            if getattr(self, key) and not getattr(self, needed):
                raise OptionError(needed, f"is required with {key}")
        self.republish_broker()

    def republish_broker(self) -> Broker | None:
        if not self.republish:
            return None
        login = self.republish_username, self.republish_password_file, self.republish_ca_file
        try:
            return Broker(self.republish, *login)
        except OptionError as error:
            raise OptionError(f"republish_{error.key}", error.cause) from None

    @property
    def state_file(self) -> str | None:
        if self.state or self.output:
            return self.state or f"{self.output}.state"
        return self.store and os.path.join(self.store, "state")
