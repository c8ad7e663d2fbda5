"""The config file. docs/configuration.md is its reference."""

from hyperweir._config.loading import DEFAULT_PATH, blaming, load, load_remote, parse
from hyperweir._config.sections import Config, MqttSource, SerialSource, Source

__all__ = [
    "DEFAULT_PATH",
    "Config",
    "MqttSource",
    "SerialSource",
    "Source",
    "blaming",
    "load",
    "load_remote",
    "parse",
]
