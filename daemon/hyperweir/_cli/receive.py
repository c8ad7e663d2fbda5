"""`hyperweir receive`."""

import logging
import math
import os
import signal
import sys
import time
from argparse import ArgumentParser, Namespace

from hyperweir._cli.flags import add_broker, remote_settings
from hyperweir._config.receiver import Settings
from hyperweir._config.sections import check_parts
from hyperweir._errors import OptionError, ServiceError
from hyperweir._mqtt.topics import check_level
from hyperweir._receiver.receiver import next_batches, shut_down
from hyperweir._receiver.station import Station
from hyperweir._remote.watcher import Watcher
from hyperweir._schema import duration, integer, suggest, within

log = logging.getLogger(__name__)

_ENDLESS = 1 << 62


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--node", metavar="NAME", help="take this receiver's parts, in a persistent session"
    )
    parser.add_argument(
        "--parts", metavar="LIST", help="take these parts, such as 0-3,8 (default: all)"
    )
    parser.add_argument("-o", "--output", metavar="F", help="append here, each record exactly once")
    parser.add_argument(
        "--state", metavar="F", help="keep the position here (default: OUTPUT.state)"
    )
    parser.add_argument(
        "--table", metavar="F", help="keep each part's vertices, moves applied, in SQLite"
    )
    parser.add_argument("--count", type=int, metavar="N", help="stop once N records have come")
    parser.add_argument("--idle", metavar="TIME", help="stop when nothing has come for this long")
    add_broker(parser)


def _default_state(prefix: str, node: str) -> str:
    root = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    os.makedirs(f"{root}/hyperweir", exist_ok=True)
    return f"{root}/hyperweir/{prefix.replace('/', '-')}-{within('node', check_level, node)}.state"


def _check_parts(gateways: Watcher, spans: tuple[range, ...]) -> bool:
    """Warn of parts that no gateway has. False until one has said how many it has."""
    try:
        gateways.poll(0)
        counts = [int(n.stats["loads"]["parts"]) for n in gateways.nodes.values() if n.stats]
    except (ServiceError, LookupError, TypeError, ValueError):
        return True
    highest = max(span[-1] for span in spans)
    if counts and highest >= max(counts):
        log.warning(
            "nothing will come for part %d: the gateways have only the parts 0 to %d",
            *(highest, max(counts) - 1),
        )
    return bool(counts)


def run(arguments: Namespace) -> None:
    broker, prefix, nodes = remote_settings(arguments)
    node, state = arguments.node, arguments.state
    spans = within("parts", check_parts, arguments.parts) if arguments.parts else nodes.get(node)
    if node and nodes and spans is None:
        raise OptionError("node", f"[nodes] has no {node!r}{suggest(node, nodes)}")
    if node and not (state or arguments.output):
        state = _default_state(prefix, node)
    idle_s = within("idle", duration(0, 1e9), arguments.idle) if arguments.idle else math.inf
    most = _ENDLESS if arguments.count is None else arguments.count
    within("count", integer(1, _ENDLESS), most)
    # Where a position is kept, the rest of the last messages would never come again.
    keeps_position = node or state or arguments.output or arguments.table
    gateways = Watcher(broker, prefix, None, optional=True) if spans else None
    stop: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: stop.append(received))
    signal.signal(signal.SIGHUP, lambda *_: None)  # a rotated file is noticed anyway
    name = node and within("node", check_level, node)
    settings = Settings(name, spans, arguments.output, state, arguments.table)
    station, handled = Station(broker, prefix, settings), False
    try:
        count, heard_at, announced = 0, time.monotonic(), False
        while not stop and count < most and time.monotonic() - heard_at < idle_s:
            for batch in next_batches(station, 0.2 if announced else 0.02):
                taken = batch.count if keeps_position else min(batch.count, most - count)
                count, heard_at = count + taken, time.monotonic()
                if not station.has_output:
                    sys.stdout.buffer.writelines(batch.lines.splitlines(keepends=True)[:taken])
                    sys.stdout.buffer.flush()
            if gateways and _check_parts(gateways, spans or ()):
                gateways.link.close()
                gateways = None
            if station.subscribed and not announced:
                announced = True
                print(f"hyperweir: subscribed at {broker.url}", file=sys.stderr, flush=True)
        handled = True
    finally:
        shut_down(station, handled)
    if not (announced or stop or count):
        hint = f"; is {node!r} in a gateway's [nodes]?" if node and spans is None else ""
        raise ServiceError(f"never got to subscribe at {broker.url}{hint}")
    print(f"hyperweir: {count} records; {station.duplicates} duplicates dropped", file=sys.stderr)
