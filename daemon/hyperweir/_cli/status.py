"""`hyperweir status`. Exits 0 only if every gateway is online, fresh and healthy."""

import json
import shutil
import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from shlex import quote
from typing import Any

from hyperweir._cli.flags import add_broker, remote_settings
from hyperweir._cli.loads import cut_ratio, load_lines, recent_lines
from hyperweir._cli.terminal import printable, table
from hyperweir._client.status import NodeStatus, Watcher
from hyperweir._mqtt.topics import check_level
from hyperweir._schema import duration, show_size, within

_HEADINGS = (
    "gateway",
    "state",
    "in/s",
    "records",
    "backlog",
    "rejected",
    "RSS",
    "imbalance",
    "cut/hash",
)
_ODD_STATS = (KeyError, TypeError, ValueError, AttributeError, ArithmeticError)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("node", nargs="?", metavar="NAME", help="only this gateway")
    parser.add_argument("--watch", action="store_true", help="a live view with load bars")
    parser.add_argument(
        "--json", action="store_true", help="print JSON; with --watch, a line a second"
    )
    parser.add_argument(
        "--wait",
        default="15s",
        metavar="TIME",
        help="for a gateway to report, if none has or one looks stale (15s)",
    )
    add_broker(parser)


def _verdict(node: NodeStatus) -> str:
    if node.state != "online":
        return node.state
    return "stale" if node.stale else "healthy" if node.healthy else "unhealthy"


def _cells(stats: Any) -> list[object]:
    try:
        memory = stats["memory"]
        return [
            f"{stats['rates']['in']:,.0f}",
            stats["records"]["accepted"],
            stats["backlog"]["records"],
            stats["records"]["rejected"],
            f"{show_size(memory['rss_bytes'])}/{show_size(memory['budget_bytes'])}",
            f"{stats['loads']['imbalance']:.1%}",
            cut_ratio(stats),
        ]
    except _ODD_STATS:
        return ["-"] * (len(_HEADINGS) - 2)


def _notes(name: str, node: NodeStatus) -> list[str]:
    notes = []
    if node.age_s is None:
        notes.append("no stats")
    elif node.stale:
        notes.append(f"its stats are stale: the last are {node.age_s:,.0f} s old")
    if node.state == "offline":
        notes.append(
            f"start it, or if it is gone for good, run `hyperweir retire {quote(name)}`; "
            "that drops the input that is queued for it, unless you add --into GATEWAY"
        )
    for key in ("problems", "damage", "notes"):
        listed = node.stats.get(key) if node.stats else None
        notes += listed if isinstance(listed, list) else []
    return [printable(f"{name}: {note}") for note in notes]


def _disagreement(nodes: list[tuple[str, NodeStatus]]) -> list[str]:
    """Gateways under one prefix share their part topics, so they need the same K."""
    by_parts = {}
    for name, node in nodes:
        with suppress(*_ODD_STATS):
            if node.state == "online" and node.stats:
                by_parts[int(node.stats["loads"]["parts"])] = name
    found = ", ".join(f"{name} has {parts}" for parts, name in by_parts.items())
    return [printable(f"the gateways differ in `parts`: {found}")] if len(by_parts) > 1 else []


def _report(watcher: Watcher, with_bars: bool) -> list[str]:
    nodes = sorted(watcher.nodes.items())
    width = shutil.get_terminal_size().columns
    rows = [(name, _verdict(node), *_cells(node.stats)) for name, node in nodes]
    lines = table([_HEADINGS, *rows], left_columns=2).splitlines() if nodes else []
    lines += [note for name, node in nodes for note in _notes(name, node)]
    lines += _disagreement(nodes)
    for name, node in nodes:
        with suppress(*_ODD_STATS):  # release 0.1.0 has none of these
            lines += recent_lines(name, node.stats, None if with_bars else width)
    if with_bars:
        for name, node in nodes:
            with suppress(*_ODD_STATS):
                lines += load_lines(name, node.stats, width)
    return lines


def _as_json(watcher: Watcher) -> str:
    nodes = {
        name: {
            "state": n.state,
            "healthy": n.healthy,
            "stale": n.stale,
            "age_s": n.age_s,
            "stats": n.stats,
        }
        for name, n in sorted(watcher.nodes.items())
    }
    return json.dumps({"healthy": _all_well(watcher), "nodes": nodes})


def _all_well(watcher: Watcher) -> bool:
    return bool(watcher.nodes) and all(node.healthy for node in watcher.nodes.values())


def _watch(watcher: Watcher, as_json: bool) -> None:
    while True:
        lines = [_as_json(watcher)] if as_json else _report(watcher, with_bars=True)
        if not as_json:
            heading = watcher.client.link.error or (
                "Ctrl-C stops" if lines else "no gateway has reported"
            )
            lines = [
                f"{watcher.client.link.broker.url}  {time.strftime('%X')}  {heading}",
                "",
                *lines,
            ]
        if sys.stdout.isatty() and not as_json:
            visible = lines[: shutil.get_terminal_size().lines - 1]
            print(
                "\x1b[H" + "".join(f"{line}\x1b[K\n" for line in visible) + "\x1b[J",
                end="",
                flush=True,
            )
        else:
            print("\n".join(lines), flush=True)
        deadline = time.monotonic() + 1
        while (left_s := deadline - time.monotonic()) > 0:
            watcher.poll(left_s)


def run(arguments: Namespace) -> int:
    broker, prefix, _ = remote_settings(arguments)
    wait_s = within("wait", duration(0, 86400), arguments.wait)
    watcher = Watcher(
        broker, prefix, arguments.node and within("node", check_level, arguments.node)
    )
    try:
        watcher.survey(0 if arguments.watch else wait_s)
        if arguments.watch:
            _watch(watcher, arguments.json)
    except KeyboardInterrupt:
        if arguments.watch:
            return 0
        raise
    finally:
        watcher.client.close()
    if arguments.json or watcher.nodes:
        print(_as_json(watcher) if arguments.json else "\n".join(_report(watcher, with_bars=False)))
    if not watcher.nodes:
        named = f" named {arguments.node!r}" if arguments.node else ""
        print(f"hyperweir: no gateway{named} has reported under {prefix}/node/", file=sys.stderr)
    return 0 if _all_well(watcher) else 1
