"""`hyperweir where`. Exits with 1 if it cannot know of some receiver."""

import json
import sys
from argparse import ArgumentParser, Namespace

from hyperweir._cli.flags import add_broker, remote_settings
from hyperweir._cli.terminal import printable
from hyperweir._client.finding import find_holders
from hyperweir._protocol.questions import Question


def add_question(parser: ArgumentParser) -> None:
    parser.add_argument("nets", nargs="*", metavar="NET", help="such as room=kitchen; any of them")
    parser.add_argument("--vertex", metavar="ID", help="only this device")
    parser.add_argument("--since", metavar="TIME", help="such as 1h, or 2026-12-19T08:00Z")
    parser.add_argument("--until", metavar="TIME", help="up to this time, which is left out")
    add_broker(parser)


def question_of(arguments: Namespace) -> Question:
    return Question.of(arguments.nets, arguments.vertex, arguments.since, arguments.until)


def add_arguments(parser: ArgumentParser) -> None:
    add_question(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(arguments: Namespace) -> int:
    broker, prefix, _ = remote_settings(arguments)
    holders = find_holders(broker, prefix, question_of(arguments))
    lines = [json.dumps(holders._asdict())] if arguments.json else map(printable, holders.receivers)
    sys.stdout.writelines(f"{line}\n" for line in lines)
    for name in holders.unknown:
        cause = "it has no store, was cut off while records came, or has too many ids to list"
        print(printable(f"hyperweir: {name} may hold some too: {cause}"), file=sys.stderr)
    return 1 if holders.unknown else 0
