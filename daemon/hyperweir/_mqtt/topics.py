"""Topic names and filters: checking them, matching them, and hyperweir's own."""

import re
from collections.abc import Callable, Iterable

from hyperweir._schema import text

# Brokers drop a connection that names a longer or deeper topic, so it would retry for ever.
_MAX_BYTES = 1024
_PROBE_LEVEL = "hyperweir-probe"  # stands for each wildcard; mosquitto.acl names it too
_MAX_LEVELS = 64  # brokers hang up over very deep topics
_MOSQUITTO_LEVELS = 200  # its limit, which MQTT itself does not have
_WILDCARDS = {"+": "[^/]*", "#": ".*"}
# Over these a broker may hang up, by section 1.5.4 of MQTT 5.
_UNPUBLISHABLE = re.compile(
    "[\\x00-\\x1f\\x7f-\\x9f\\ud800-\\udfff\\ufdd0-\\ufdef"
    + "".join(f"{chr(plane << 16 | 0xFFFE)}{chr(plane << 16 | 0xFFFF)}" for plane in range(17))
    + "]"
)


def check_filter(value: object) -> str:
    topic = text(value)
    if len(topic.encode()) > _MAX_BYTES or topic.count("/") >= _MAX_LEVELS:
        raise ValueError(f"may have at most {_MAX_BYTES} bytes and {_MAX_LEVELS} levels")
    levels = topic.split("/")
    if levels[0] == "$share" and (len(levels) < 3 or not levels[1] or levels[1] in "+#"):
        raise ValueError("a shared subscription is written $share/GROUP/FILTER")
    for i, level in enumerate(levels, 1):
        if level != "+" and (level, i) != ("#", len(levels)) and ("+" in level or "#" in level):
            raise ValueError("'+' must be a whole level, and '#' the whole last level")
    return topic


def check_exclusion(value: object) -> str:
    """A filter that no broker sees, so that one `#` may also stand for levels in its middle."""
    check_filter(text(value).replace("/#/", "/+/", 1))
    return text(value)


def check_name(value: object) -> str:
    topic = text(value)
    if "+" in topic or "#" in topic or topic[0] == "$" or topic.endswith("/"):
        raise ValueError("may not hold '+' or '#', begin with '$' or end with '/'")
    return check_filter(topic)


def check_level(value: object) -> str:
    level = text(value)
    if len(level) > 100 or any(mark in level for mark in "/+#"):
        raise ValueError("is part of a topic: at most 100 characters, and no '/', '+' or '#'")
    return level


def _levels(topic_filter: str) -> list[str]:
    levels = topic_filter.split("/")
    return levels[2:] if levels[0] == "$share" else levels


def without_share(topic_filter: str) -> str:
    return "/".join(_levels(topic_filter))


def overlap(first: str, second: str) -> bool:
    """Whether some topic matches both filters. A topic is the filter that matches only itself."""
    left = _levels(first)
    right = _levels(second)
    for wild, other in ((left[0], right[0]), (right[0], left[0])):
        if wild in ("+", "#") and other.startswith("$"):
            return False
    for a, b in zip([*left, None], [*right, None], strict=False):
        if "#" in (a, b):
            return True
        if a != b and ("+" not in (a, b) or None in (a, b)):
            return False
    return True


def matcher(filters: Iterable[str]) -> Callable[[str], object]:
    """Tells whether a topic matches any of `filters`, as `overlap` does, but quickly."""

    def pattern(topic_filter: str) -> str:
        levels = _levels(topic_filter)
        text = "/".join(_WILDCARDS.get(level) or re.escape(level) for level in levels)
        if levels[-1] == "#":
            text = text.removesuffix("/.*") + "(?:/.*)?" if len(levels) > 1 else ".*"
        return r"(?!\$)" + text if levels[0] in ("+", "#") else text

    return re.compile("|".join(map(pattern, filters)) or "(?!)", re.DOTALL).fullmatch


def part_topic(prefix: str, part: int | str) -> str:
    return f"{prefix}/part/{part}"


def node_topic(prefix: str, node: str, leaf: str) -> str:
    return f"{prefix}/node/{node}/{leaf}"


def poll_topic(prefix: str) -> str:
    """Any message here asks the gateways for their stats."""
    return node_topic(prefix, "all", "poll")


def order_topic(prefix: str) -> str:
    """Where `retire` and `accept-loss` speak to the gateways."""
    return node_topic(prefix, "all", "order")


def remote_topic(prefix: str, name: str) -> str:
    return f"{prefix}/remote/{name}"


def receiver_client_id(prefix: str, name: str) -> str:
    return f"{prefix}-node-{name}".replace("/", "-")


def report_topic(prefix: str, name: str, leaf: str) -> str:
    """A receiver's `state` or `position`."""
    return f"{remote_topic(prefix, name)}/{leaf}"


def probe_topic(topic_filter: str) -> str:
    """Where a gateway writes, to learn whether it may read what the filter matches."""
    levels = topic_filter.split("/")
    return "/".join(_PROBE_LEVEL if level in ("+", "#") else level for level in levels)


def why_unpublishable(topic: str) -> str:
    """Why a broker may refuse a message on this topic; empty if the topic is valid."""
    if not topic or topic[0] == "$" or "+" in topic or "#" in topic:
        return "is empty, begins with '$', or holds '+' or '#'"
    if _UNPUBLISHABLE.search(topic):
        return "holds a control character or a code point that is no character"
    if len(topic.encode()) > 0xFFFF or topic.count("/") >= _MOSQUITTO_LEVELS:
        return "is too long"
    return ""
