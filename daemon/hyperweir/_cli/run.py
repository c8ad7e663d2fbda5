"""`hyperweir run`."""

from argparse import ArgumentParser, Namespace

from hyperweir._cli.flags import add_config
from hyperweir._mqtt.paho_import import import_paho


def add_arguments(parser: ArgumentParser) -> None:
    add_config(parser)


def run(arguments: Namespace) -> None:
    import_paho()
    from hyperweir._gateway import service

    service.run(arguments.config)
