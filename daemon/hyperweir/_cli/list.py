"""`hyperweir list`. Exits with 1 unless the answer is proved whole."""

import json
from argparse import ArgumentParser, Namespace

from hyperweir._cli.flags import add_broker, remote_settings
from hyperweir._cli.terminal import printable
from hyperweir._cli.where import add_span
from hyperweir._client.finding import fetch_names
from hyperweir._protocol.questions import Question


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "pattern", nargs="?", default="*", metavar="PATTERN", help="such as 'room=*'"
    )
    parser.add_argument("--vertices", action="store_true", help="the devices, and not the nets")
    parser.add_argument(
        "--json", action="store_true", help="print JSON lines, with the last time and the receivers"
    )
    add_span(parser)
    add_broker(parser)


def run(arguments: Namespace) -> None:
    broker, prefix, _ = remote_settings(arguments)
    question = Question.of(since=arguments.since, until=arguments.until)
    for found in fetch_names(broker, prefix, question, arguments.vertices, arguments.pattern):
        print(json.dumps(found._asdict()) if arguments.json else printable(found.name))
