"""`hyperweir evaluate`."""

import json
from argparse import ArgumentParser, Namespace

from hyperweir._cli.flags import add_settings, given
from hyperweir._cli.terminal import ProgressBar, facts
from hyperweir._offline.api import evaluate
from hyperweir._offline.progress import shown_by
from hyperweir._offline.reading import FileOptions


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the hypergraph")
    parser.add_argument("assignment", metavar="PARTS", help="its partition file")
    parser.add_argument(
        "-k", "--parts", type=int, metavar="K", help="default: the highest part + 1"
    )
    parser.add_argument("--capacities", metavar="LIST", help="one for each part, such as 4,2,1,1")
    parser.add_argument("--weights", metavar="F", help="as for `partition`")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_settings(parser, FileOptions, "reading")


def run(arguments: Namespace) -> None:
    reading = given(arguments, FileOptions)
    with ProgressBar("reading") as progress, shown_by(progress.of_pass):
        score = evaluate(
            arguments.file,
            arguments.assignment,
            arguments.parts,
            weights=arguments.weights,
            capacities=arguments.capacities,
            **reading,
        )
    print(json.dumps(score) if arguments.json else facts(score))
