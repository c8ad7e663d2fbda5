"""What two records must have in common for one to be dropped as a copy of the other.

When in doubt, they differ: a copy that passes costs a line, and a wrong drop loses a reading.
"""

from collections.abc import Sequence
from typing import Any

from hyperweir._config.paths import Place, compile_path, is_of_topic, keys_along, topic_levels
from hyperweir._config.reading import Reading
from hyperweir_core.base.keys import key_of


class Likeness:
    """Picks the parts of a message and of its topic that are compared."""

    def __init__(self, reading: Reading) -> None:
        self._compared = [compile_path(path) for path in reading.dedupe_by]
        ignored = reading.dedupe_ignore
        self._ignored = [keys_along(path) for path in ignored if not is_of_topic(path)]
        self._ignored_levels = [levels for path in ignored for levels in topic_levels(path)]
        self._vertex_levels = [levels for path in reading.vertex for levels in topic_levels(path)]
        self._has_vertex = bool(reading.vertex)
        self.needs_message = bool(self._compared or self._ignored)

    def channel(self, topic: str, is_bare: bool) -> int:
        """A number for what the topic says of a reading, such as which relay it is about.

        A bare value has only its topic to say what it is, so all levels count.
        Otherwise the levels before the vertex name a radio, and so does all of a topic that
        does not hold the vertex.
        """
        levels = topic.split("/")
        starts = [levels_of.indices(len(levels))[0] for levels_of in self._vertex_levels]
        first = 0 if is_bare or not self._has_vertex else min(starts, default=len(levels))
        for ignored in self._ignored_levels:
            levels[ignored] = [""] * len(levels[ignored])
        return key_of("/" + "/".join(levels[first:]))

    def compared_part(self, message: Any, place: Place) -> Any:
        """None if the whole payload is compared."""
        if self._compared:
            values = [get(message, place) for get in self._compared]
            # A message that lacks one of the paths is not of the kind that they were chosen for.
            return None if any(value is None for value in values) else values
        for keys in self._ignored:
            message = _without(message, keys)
        return message if self._ignored else None


def _without(value: Any, keys: Sequence[str | int | None]) -> Any:
    """A copy of the value, without what the keys lead to."""
    wanted, *deeper = keys
    if isinstance(value, dict):
        return {
            key: _without(item, deeper) if wanted in (key, None) else item
            for key, item in value.items()
            if deeper or wanted not in (key, None)
        }
    if isinstance(value, list):
        return [
            _without(item, deeper) if wanted in (i, i - len(value), None) else item
            for i, item in enumerate(value)
            if deeper or wanted not in (i, i - len(value), None)
        ]
    return value
