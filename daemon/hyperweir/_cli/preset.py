"""`hyperweir preset`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import hyperweir
from hyperweir._cli.terminal import table

_PRESETS = {path.stem: path for path in Path(hyperweir.__file__).parent.glob("presets/*.toml")}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", choices=sorted(_PRESETS), help="default: list them")


def run(arguments: Namespace) -> None:
    if arguments.name:
        print(_PRESETS[arguments.name].read_text(), end="")
    else:
        titles = {name: path.read_text().splitlines()[0][2:] for name, path in _PRESETS.items()}
        print(table(sorted(titles.items()), left_columns=2))
