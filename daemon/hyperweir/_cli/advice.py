"""What `check` says of a config that is valid, but probably not what its author wants."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress

from hyperweir._config import Config, SerialSource
from hyperweir._gateway.intake.sources.sharing import ports_matching
from hyperweir._gateway.log import snapshot
from hyperweir._library import container
from hyperweir._library.options import ignored_options
from hyperweir._schema import machine_memory, show_size

_DEFAULT_QUEUE = 1000  # mosquitto's max_queued_messages


def _saved_parts(config: Config) -> int:
    path = os.path.join(config.node.state_dir, snapshot.NAME)
    with suppress(OSError, ValueError, KeyError, TypeError), open(path, "rb") as file:
        return int(container.Reader(file).meta["layout"]["parts"])
    return 0


def _parts_by_owners(config: Config) -> Counter[tuple[str, ...]]:
    """How many parts each group of receivers has. A group is a receiver and its copies."""
    owners = defaultdict[int, tuple[str, ...]](tuple)
    for name, remote in sorted(config.nodes, key=lambda node: len(node[1].part_list())):
        for part in remote.part_list():
            owners[part] += (name,)
    return Counter(owners.values())


def advice(config: Config) -> Iterator[str]:
    parts = config.partition.options.parts
    for key, needed in ignored_options(config.partition.options):
        yield f"{key} is ignored, as it is only for {needed}"
    if config.node.ram_budget > machine_memory():
        yield (
            f"ram_budget is {show_size(config.node.ram_budget)}, and this machine has only "
            f"{show_size(machine_memory())}. The gateway takes nearly all of it at its start"
        )
    groups = _parts_by_owners(config)
    crowded = [names[0] for names, count in groups.items() if count > 1]
    if crowded and len(groups) > 1:
        yield (
            f"receiver {crowded[0]} has several parts. Related records are kept in one part, not "
            "on one machine, so a question will need more receivers: on one recording, 1.4 x the "
            f"cut with two parts each, and 1.9 x with four. Use parts = {len(groups)}, one for "
            "each, and `capacity` for receivers that differ"
        )
    if (before := _saved_parts(config)) > parts:
        yield (
            f"the state is of {before} parts. With fewer, every device's place is forgotten; to "
            "keep the others' places, give a part the capacity 0 instead"
        )
    plain = [name for name, remote in config.nodes if not remote.confirms]
    if plain and config.partition.options.repeat == "gather":
        yield (
            f'under repeat = "gather", subscriber {plain[0]} may get only some of a device\'s '
            'records. If it must see all of them, set repeat = "follow"'
        )
    if parts > _DEFAULT_QUEUE and (plain or not config.nodes):
        yield (
            f"one commit may publish {parts:,} messages at once, and mosquitto by default drops "
            f"what is past {_DEFAULT_QUEUE:,} for a plain subscriber. Set max_queued_messages to "
            f"{10 * parts} or more, as /usr/share/hyperweir/mosquitto.conf does"
        )
    for source in config.source:
        if isinstance(source, SerialSource) and len(ports := ports_matching(source.port.port)) > 1:
            yield (
                f"the port of source {source.name} matches {' and '.join(ports)}. It reads only "
                "the first that is free, so give each port a source of its own"
            )
        if source.reading.dedupe_by:
            yield (
                f"source {source.name} drops a reading that differs only in fields that dedupe_by "
                "does not list. It is safer to list what may differ, in dedupe_ignore"
            )
    if config.shared_filters() and not config.fleet.learn:
        yield (
            "gateways that share an input send one device to different parts, "
            "unless each has learn = true under [fleet]"
        )
