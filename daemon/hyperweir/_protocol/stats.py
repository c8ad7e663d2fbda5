"""What other programs read from a gateway's `stats`."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from hyperweir._errors import ODD_MESSAGE
from hyperweir._mqtt.topics import check_filter

_MAX_FILTERS = 64  # that are believed, whatever a message claims


def own_broker_filters(stats: Mapping[str, Any]) -> list[str]:
    """The filters that its sources read at the broker that it publishes to."""
    with suppress(*ODD_MESSAGE):
        sources = [source for source in stats["sources"].values() if source.get("own_broker")]
        return checked_filters([topic for source in sources for topic in source["topics"]])
    return []


def checked_filters(filters: Any) -> list[str]:
    """Raises ValueError or TypeError over what is no list of filters."""
    return [check_filter(topic) for topic in list(filters)[:_MAX_FILTERS]]
