"""`stats` for other dashboards: Home Assistant's MQTT discovery, and Prometheus's textfile."""

import json
import re
from collections.abc import Iterator
from typing import Any

from hyperweir import __version__
from hyperweir._config import Config
from hyperweir._files import replacing
from hyperweir._mqtt.topics import node_topic

_MEASURED = {"state_class": "measurement"}
_COUNTED = {"state_class": "total_increasing"}
_BYTES = {**_MEASURED, "device_class": "data_size", "unit_of_measurement": "B"}
_SECONDS = {**_MEASURED, "device_class": "duration", "unit_of_measurement": "s"}
_ENTITIES: tuple[tuple[str, str, dict[str, str]], ...] = (
    ("Records in", "rates['in']", {**_MEASURED, "unit_of_measurement": "records/s"}),
    ("Records", "records.accepted", _COUNTED),
    ("Rejected", "records.rejected", _COUNTED),
    ("Backlog", "backlog.records", _MEASURED),
    ("Backlog age", "backlog.age_s", _SECONDS),
    ("Memory", "memory.rss_bytes", _BYTES),
    ("Imbalance", "loads.imbalance * 100", {**_MEASURED, "unit_of_measurement": "%"}),
    ("Cut", "cut.estimate", _MEASURED),
    ("Random cut", "cut.random", _MEASURED),
)

# A metric's name, its type, its place in `stats`, and its help.
_METRICS = (
    ("healthy", "gauge", "healthy", "1 if the gateway has no problem"),
    ("records_accepted_total", "counter", "records.accepted", "Records taken in"),
    ("records_published_total", "counter", "records.published", "Records the broker acknowledged"),
    ("records_repeated_total", "counter", "records.repeated", "Records of a known vertex"),
    ("sessions_lost_total", "counter", "sessions_lost", "Times a broker forgot our session"),
    ("backlog_records", "gauge", "backlog.records", "Records that wait to be sent"),
    ("backlog_age_seconds", "gauge", "backlog.age_s", "Age of the oldest of those"),
    ("spool_bytes", "gauge", "spool.bytes", "Bytes in use in the spool"),
    ("written_bytes_per_day", "gauge", "spool.written_bytes_per_day", "Writes to the disk"),
    ("spool_full", "gauge", "spool.full", "1 while intake waits for room"),
    ("resident_bytes", "gauge", "memory.rss_bytes", "RSS of the daemon"),
    ("budget_bytes", "gauge", "memory.budget_bytes", "ram_budget"),
    ("table_fill_ratio", "gauge", "core.fill", "Share of the core's table in use"),
    ("table_evictions_total", "counter", "core.evictions", "Evictions from the core's table"),
    ("imbalance_ratio", "gauge", "loads.imbalance", "How far the heaviest part is over the mean"),
    ("cut", "gauge", "cut.estimate", "Estimated connectivity-1 cut"),
    ("random_cut", "gauge", "cut.random", "The cut that random parts would give"),
    (
        "recent_peak_ratio",
        "gauge",
        "recent.peak",
        "The most that a part got lately, over its share",
    ),
    ("recent_cut", "gauge", "recent.cut", "The cut of recent records"),
    ("recent_hash_cut", "gauge", "recent.hash_cut", "The cut that a hash would give them"),
    ("moves_total", "counter", "core.moves", "Vertices moved to another part"),
)
_OF_RECEIVERS = (
    ("lag", "receiver_lag_records", "gauge", "Records that the receiver has not confirmed"),
    ("lost", "receiver_lost_total", "counter", "Records that were given up unconfirmed"),
    ("missing", "receiver_missing_records", "gauge", "Confirmed records that it no longer has"),
    ("is_online", "receiver_online", "gauge", "1 if the receiver is online"),
    ("free_bytes", "receiver_free_bytes", "gauge", "Free space on the disk of its store"),
)


def discovery(config: Config) -> dict[str, bytes]:
    """The retained messages that make the gateway a device in Home Assistant."""
    name = config.node.name
    prefix = config.mqtt.output.prefix
    # Only these characters may stand in a discovery topic; the escape keeps names distinct.
    device = "hyperweir_" + re.sub(r"[^A-Za-z0-9-]", lambda match: f"_{ord(match[0]):x}_", name)
    common = {
        "state_topic": node_topic(prefix, name, "stats"),
        "availability_topic": node_topic(prefix, name, "state"),
        "device": {"identifiers": [device], "name": f"hyperweir {name}", "sw_version": __version__},
    }
    entities = [("sensor", title, f"value_json.{path}", more) for title, path, more in _ENTITIES]
    problem = "'OFF' if value_json.healthy else 'ON'"
    entities.append(("binary_sensor", "Problem", problem, {"device_class": "problem"}))
    messages = {}
    for kind, title, expression, more in entities:
        key = title.lower().replace(" ", "_")
        entity = {
            "name": title,
            "unique_id": f"{device}_{key}",
            "value_template": f"{{{{ {expression} }}}}",
        }
        topic = f"{config.monitor.discovery_prefix}/{kind}/{device}/{key}/config"
        messages[topic] = json.dumps({**entity, **common, **more}).encode()
    return messages


def _family(
    name: str, kind: str, help: str, samples: list[tuple[dict[str, str], Any]]
) -> Iterator[str]:
    yield f"# HELP hyperweir_{name} {help}.\n# TYPE hyperweir_{name} {kind}\n"
    for labels, value in samples:
        # Names hold no control characters, so JSON escapes just what Prometheus does.
        pairs = ",".join(f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in labels.items())
        if value is not None:  # what is not known has no sample
            yield f"hyperweir_{name}{{{pairs}}} {value + 0}\n"


def write_textfile(path: str, stats: dict[str, Any]) -> None:
    node = {"node": stats["node"]}
    lines = list[str]()
    for name, kind, place, help in _METRICS:
        section, _, key = place.partition(".")
        lines += _family(name, kind, help, [(node, stats[section][key] if key else stats[section])])
    rejects = [({**node, "reason": reason}, n) for reason, n in stats["rejects"].items()]
    lines += _family("rejected_total", "counter", "Input that was refused", rejects)
    sources = [
        ({**node, "source": name}, s["state"] == "up") for name, s in stats["sources"].items()
    ]
    lines += _family("source_up", "gauge", "1 if the source is being read", sources)
    receivers = {
        name: receiver | {"is_online": receiver["state"] == "online"}
        for name, receiver in stats["receivers"].items()
    }
    for key, name, kind, help in _OF_RECEIVERS:
        values = [({**node, "receiver": n}, receiver[key]) for n, receiver in receivers.items()]
        lines += _family(name, kind, help, values)
    with replacing(path, draft=".new") as file:
        file.write("".join(lines).encode())
